"""Real gloo ranks for the tests: a few long-lived processes that run a function together."""

import datetime
import multiprocessing
import os
import pickle
import tempfile
import traceback
import warnings
from multiprocessing.connection import wait
from unittest import mock

import pytest
import torch
import torch.distributed as dist

GROUP_TIMEOUT = 60  # leaves room for one rank to compile a kernel on a busy machine


def _serve(connection):
    torch.set_num_threads(1)
    while True:
        try:
            function, args, kwargs, rank, size, path, timeout, backend = pickle.loads(connection.recv_bytes())
        except EOFError:
            return
        try:
            timeout = datetime.timedelta(seconds=timeout)
            dist.init_process_group(backend, f"file://{path}", timeout, size, rank)
            with warnings.catch_warnings(), mock.patch.dict(os.environ):
                reply = (True, function(rank, *args, **kwargs))
        except BaseException:
            reply = (False, traceback.format_exc())
        connection.send_bytes(pickle.dumps(reply))
        connection.recv_bytes()  # nobody leaves the group while another still uses it
        if dist.is_initialized():
            dist.destroy_process_group()


class Ranks:
    def __init__(self):
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(
            ["torch", "torch._dynamo", "torch_acgd", "numba", "pytest", "lightning"]
        )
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
