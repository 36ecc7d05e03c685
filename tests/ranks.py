"""Real gloo ranks for the tests: a few long-lived processes that run a function together."""

import datetime
import multiprocessing
import os
import pickle
import tempfile
import traceback
import warnings

import pytest
import torch
import torch.distributed as dist

GROUP_TIMEOUT = 60  # leaves room for one rank to compile a kernel on a busy machine


def _serve(connection):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = os.environ.get("GLOO_SOCKET_IFNAME", "lo")
    while True:
        try:
            function, args, kwargs, rank, size, path, timeout, backend = pickle.loads(connection.recv_bytes())
        except EOFError:
            return
        try:
            timeout = datetime.timedelta(seconds=timeout)
            dist.init_process_group(backend, f"file://{path}", timeout, size, rank)
            with warnings.catch_warnings():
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
        self.context.set_forkserver_preload(["torch", "torch._dynamo", "torch_acgd", "numba", "pytest"])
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
            results = [self._result(rank, timeout, may_die) for rank in range(size)]
            if may_die:
                self.close()
            for _, pipe in self.workers[:size]:
                pipe.send_bytes(b"")
        return results

    def _result(self, rank, timeout, may_die):
        pipe = self.workers[rank][1]
        try:
            ok, value = pickle.loads(pipe.recv_bytes()) if pipe.poll(timeout + 60) else (False, "it hangs")
        except EOFError:
            ok, value = (True, None) if rank in may_die else (False, "it died")
        if not ok:
            self.close()
            pytest.fail(f"Rank {rank}: {value}", pytrace=False)
        return value

    def close(self):
        """End the processes. The next run starts new ones."""
        for process, pipe in self.workers:
            process.kill()
            process.join()
            pipe.close()
        self.workers = []
