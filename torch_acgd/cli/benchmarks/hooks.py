"""The ways to exchange gradients that are compared, by name."""

from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks, default_hooks, powerSGD_hook
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from ... import compressors, register
from ...comm.communicator import Communicator
from ...engine.state import RankState
from ...optim.unwrap import Optimizers

NO_COMMUNICATION, DEFAULT, REPLICAS = "no communication", "default", "replicas"
PEERS = ("fp32", "fp16", "powersgd")


def _powersgd(state: powerSGD_hook.PowerSGDState, bucket: dist.GradBucket) -> Future[Tensor]:
    """Wait for each bucket. torch's PowerSGD blocks inside callbacks, so on gloo several in flight deadlock."""
    future = powerSGD_hook.powerSGD_hook(state, bucket)
    if not Communicator().runs_on(bucket.buffer().device):
        future.wait()
    return future


def powersgd_state(rank: int = 4) -> powerSGD_hook.PowerSGDState:
    """It starts to compress in the third step."""
    return powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2)


def check_name(name: str) -> None:
    if name == "auto":
        raise ValueError("--methods cannot hold 'auto'. Use --suite auto to time the automatic setting.")
    if name not in (NO_COMMUNICATION, DEFAULT, *PEERS):
        compressors.get(name)


def wrap(
    model: nn.Module,
    name: str,
    optimizer: Optimizers = None,
    bucket_mb: int | None = None,
    are_equal: bool = False,
    rank: int = 4,
    **settings: Any,
) -> tuple[DistributedDataParallel, RankState | None]:
    """Wrap `model` in DDP with one of torch's hooks, or with ours if `name` is DEFAULT or a compressor's.

    The `rank` is PowerSGD's.
    """
    ddp = DistributedDataParallel(model, bucket_cap_mb=bucket_mb, init_sync=not are_equal)
    if name == NO_COMMUNICATION:
        ddp.register_comm_hook(None, debugging_hooks.noop_hook)
    elif name == "fp16":
        ddp.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif name == "powersgd":
        ddp.register_comm_hook(powersgd_state(rank), _powersgd)
    elif name != "fp32":
        return ddp, register(ddp, optimizer, compressor=None if name == DEFAULT else name, **settings)
    return ddp, None
