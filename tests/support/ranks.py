"""Real gloo ranks for the tests: a few long-lived processes that run a function together."""

import contextlib
import datetime
import io
import logging
import multiprocessing
import os
import pickle
import runpy
import socket
import sys
import tempfile
import traceback
import warnings
from multiprocessing.connection import wait
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor.debug import _clear_sharding_prop_cache

GROUP_TIMEOUT = 60  # leaves room for one rank to compile a kernel on a busy machine
# Ranks are forked from a process that has imported these, so a new rank starts at once.
PRELOADED = ["torch._dynamo", "torch.distributed.checkpoint.state_dict", "torch.distributed.fsdp", "pytest"]
PRELOADED += ["torch_acgd.lightning", "torch_acgd.kernels.cpu", "torch_acgd.logistic", "torchvision"]


def _serve(connection):
    torch.set_num_threads(1)
    while True:
        try:
            function, args, kwargs, rank, size, path, timeout, backend = pickle.loads(connection.recv_bytes())
        except EOFError:
            return
        try:
            timeout = datetime.timedelta(seconds=timeout)
            if backend:
                dist.init_process_group(backend, f"file://{path}", timeout, size, rank)
            with warnings.catch_warnings(), mock.patch.dict(os.environ):
                reply = (True, function(rank, *args, **kwargs))
        except BaseException:
            reply = (False, traceback.format_exc())
        connection.send_bytes(pickle.dumps(reply))
        connection.recv_bytes()  # nobody leaves the group while another still uses it
        if dist.is_initialized():
            dist.destroy_process_group()
            _clear_sharding_prop_cache()  # or a later test's tensors could get a mesh whose groups are gone


def _run_script(rank, size, port, folder, words):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.chdir(folder)
    torch.manual_seed(0)
    sys.argv = words
    output = io.StringIO()
    logging.getLogger("lightning.pytorch").addHandler(logging.StreamHandler(output))
    with contextlib.redirect_stdout(output):
        runpy.run_path(words[0], run_name="__main__")
    return output.getvalue()


def time_out_after(seconds):
    """Shorten the group's timeout, once the ranks are past the slow start of a test that expects one to expire."""
    dist.barrier()
    dist.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=seconds))


class Ranks:
    def __init__(self, start_method="forkserver"):
        self.context = multiprocessing.get_context(start_method)
        self.context.set_forkserver_preload(PRELOADED)
        self.workers = []

    def __call__(self, size, function, *args, timeout=GROUP_TIMEOUT, backend="gloo", may_die=(), **kwargs):
        """Run ``function(rank, *args, **kwargs)`` on `size` ranks, and return the list of results."""
        while len(self.workers) < size:
            ours, theirs = self.context.Pipe()
            process = self.context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            self.workers.append((process, ours))
        with tempfile.TemporaryDirectory() as folder:
            for rank, (_, pipe) in enumerate(self.workers[:size]):
                pipe.send_bytes(
                    pickle.dumps((function, args, kwargs, rank, size, f"{folder}/store", timeout, backend))
                )
            results = self._results(size, timeout, may_die)
            if may_die:
                self.close()
            for _, pipe in self.workers[:size]:
                pipe.send_bytes(b"")
        return results

    def script(self, folder, *words):
        """Run a script in `folder` on two ranks, with the environment that torchrun gives. Returns rank 0's output."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.close()  # earlier tests leave their traces in a process too, such as Accelerate's shared state
        try:
            return self(2, _run_script, 2, port, folder, [str(word) for word in words], backend=None)[0]
        finally:
            self.close()  # a script leaves its traces in a process

    def _results(self, size, timeout, may_die):
        waiting, results = {pipe: rank for rank, (_, pipe) in enumerate(self.workers[:size])}, [None] * size
        while waiting:
            ready = wait(list(waiting), timeout + 60)
            rank = waiting.pop(ready[0] if ready else next(iter(waiting)))
            try:
                ok, results[rank] = pickle.loads(ready[0].recv_bytes()) if ready else (False, "it hangs")
            except (EOFError, ConnectionResetError):
                ok, results[rank] = rank in may_die, "it died"
            if not ok:
                self.close()
                pytest.fail(f"Rank {rank}: {results[rank]}", pytrace=False)
        return results

    def close(self):
        """End the processes. The next run starts new ones."""
        for process, pipe in self.workers:
            process.kill()
            process.join()
            pipe.close()
        self.workers = []
