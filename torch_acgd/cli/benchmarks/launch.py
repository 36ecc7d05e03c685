"""Runs a function on local gloo ranks."""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
import torch.multiprocessing

from . import network

Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def under_torchrun() -> bool:
    return "LOCAL_RANK" in os.environ


def launch(function: Callable[..., Result], ranks: int, *args: Any, isolated: bool = False) -> Result:
    """Return rank 0's ``function(*args)``. If `isolated`, the ranks get a network namespace to themselves."""
    prefix = network.namespace_prefix() if isolated else []
    if prefix is None:
        raise OSError(network.REQUIREMENTS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job").write_bytes(pickle.dumps((function, ranks, args)))
        environment = {**os.environ, "GLOO_SOCKET_IFNAME": network.LOOPBACK}
        command = [*prefix, sys.executable, "-m", __name__, name]
        if subprocess.run(command, env=environment, stdout=2).returncode:
            raise OSError("A rank failed. Its message is above.")
        return pickle.loads((folder / "result").read_bytes())


def _rank(rank: int, folder: Path, function: Callable[..., Any], ranks: int, args: tuple[Any, ...]) -> None:
    torch.set_num_threads(max(1, min(4, cores() // ranks)))
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=ranks)
    # Some benchmarks make the data differ, and all of them synchronize.
    warnings.filterwarnings("ignore", "torch_acgd: the ranks' data differ")
    result = function(*args)
    if rank == 0:
        (folder / "result").write_bytes(pickle.dumps(result))
    dist.barrier()
    dist.destroy_process_group()


def _main(folder: Path) -> None:
    torch.set_num_threads(1)  # a fork must not inherit a pool of threads
    function, ranks, args = pickle.loads((folder / "job").read_bytes())
    torch.optim.SGD([torch.zeros(1)])  # the first optimizer imports a lot, so do that before forking
    method = "fork" if sys.platform == "linux" else "spawn"
    torch.multiprocessing.start_processes(_rank, (folder, function, ranks, args), ranks, start_method=method)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
