"""What the CUDA tests share. They need only pytest, and so use nothing of conftest.py.

`scripts/gpu-check --rehearse` runs them on the CPU, with gloo for NCCL and the interpreter for the Triton kernels.
"""

import functools
import os
import warnings
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from ranks import Ranks

from torch_acgd.cli.benchmarks.devices import must_share, take_gpu
from torch_acgd.cli.benchmarks.network import LOOPBACK
from torch_acgd.comm.communicator import Communicator

KIND = os.environ.get("TORCH_ACGD_TEST_DEVICE", "cuda")
DEVICES = torch.cuda.device_count() if KIND == "cuda" else 2
MOST_RANKS = 4
needs_gpu = pytest.mark.skipif(not DEVICES, reason="needs a GPU")
_ranks = Ranks("spawn")  # a forked process cannot start CUDA if an import has already asked for the devices


def device_of(index):
    return torch.device("cuda", index) if KIND == "cuda" else torch.device("cpu")


def _on_device(rank, backend, body, *args):
    warnings.filterwarnings("error", "torch_acgd.*Triton")  # a fallback would hide what is under test
    torch.manual_seed(0)
    if KIND == "cuda":  # NCCL reads its settings once in a process, so all sizes of a group get the same
        return body(rank, take_gpu(rank, MOST_RANKS), *args)
    with mock.patch.object(Communicator, "runs_on", return_value=backend == "nccl"):
        return body(rank, torch.device("cpu"), *args)


def _run(size, backend, body, *args, timeout=120):
    real = backend if KIND == "cuda" else "gloo"
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME=LOOPBACK):
        return _ranks(size, _on_device, backend, body, *args, backend=real, timeout=timeout)


def _add(rank, device):
    dist.all_reduce(total := torch.ones(1, device=device))
    return total.item()


@functools.cache
def _why_nccl_cannot_share():
    try:
        _run(MOST_RANKS, "nccl", _add, timeout=20)
    except pytest.fail.Exception as error:
        return str(error).strip().splitlines()[-1]
    return None


def on_ranks(group, body, *args):
    """Run ``body(rank, device, *args)`` in a group such as "nccl-2". Ranks share GPUs if there are too few."""
    backend, size = group.split("-")
    if backend == "nccl" and must_share(int(size)) and (reason := _why_nccl_cannot_share()):
        pytest.skip(f"NCCL cannot share a GPU here: {reason}")
    return _run(int(size), backend, body, *args)


def in_groups(*groups):
    return pytest.mark.parametrize("group", groups)


@contextmanager
def no_host_waits(device):
    set_mode = torch.cuda.set_sync_debug_mode if device.type == "cuda" else lambda mode: None
    set_mode("error")
    try:
        yield
    finally:
        set_mode("default")
