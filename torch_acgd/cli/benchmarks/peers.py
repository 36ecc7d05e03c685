"""Other packages' ways to communicate less: torchft's DiLoCo, and pytorch-optimizer's DeMo. Neither uses DDP."""

import importlib
import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from ...comm.communicator import Communicator
from . import network

DILOCO, DEMO = "torchft DiLoCo", "DeMo"
_HOST, _TIMEOUT = "127.0.0.1", timedelta(seconds=120)


def check_installed(methods: Collection[str] = (DILOCO, DEMO)) -> None:
    """Import the peers' packages now, so that a missing one is reported before anything has run."""
    for method, module in ((DILOCO, "torchft"), (DEMO, "pytorch_optimizer"), (DEMO, "einops")):
        if method in methods:
            importlib.import_module(module)


def demo(model: nn.Module, lr: float | None, top_k: int = 32) -> Optimizer:
    """DeMo sends `top_k` frequencies of each block of 64 by 64 at every step, and steps by the sign."""
    from pytorch_optimizer import DeMo

    return DeMo(model.parameters(), lr or 1e-3, compression_top_k=top_k)


@contextmanager
def diloco(
    model: nn.Module,
    optimizer: Optimizer,
    local_steps: int,
    outer_lr: float = 0.7,
    outer_momentum: float = 0.9,
    delay: int = 0,
) -> Iterator[None]:
    """Run DiLoCo with each rank as a replica group, and the Lighthouse on rank 0. The models must start equal."""
    if not network.in_own_namespace():
        raise OSError(
            f"torchft's servers listen on every interface, so they need a namespace. {network.REQUIREMENTS}"
        )
    os.environ.setdefault("RUST_LOG", "error")  # its servers would log every round
    from torchft import Manager, ProcessGroupGloo
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    rank, ranks = dist.get_rank(), dist.get_world_size()
    with ExitStack() as stack:
        port = None
        if rank == 0:
            lighthouse = LighthouseServer(f"{_HOST}:0", min_replicas=ranks, heartbeat_timeout_ms=120_000)
            stack.callback(lighthouse.shutdown)
            port = lighthouse.address().rpartition(":")[2]
        store = dist.TCPStore(_HOST, 0, is_master=True, wait_for_workers=False)
        manager = Manager(
            ProcessGroupGloo(timeout=_TIMEOUT),
            load_state_dict=model.load_state_dict,
            state_dict=model.state_dict,
            min_replica_size=ranks,
            use_async_quorum=False,
            timeout=_TIMEOUT,
            rank=0,
            world_size=1,
            store_addr=_HOST,
            store_port=store.port,
            lighthouse_addr=f"http://{_HOST}:{Communicator().all_gather_objects(port)[0]}",
            replica_id=f"replica_{rank}",
            hostname=_HOST,
            heartbeat_interval=timedelta(seconds=10),  # so that heartbeats hardly count among its bytes
            init_sync=False,
        )
        stack.callback(manager.shutdown)
        outer = torch.optim.SGD(model.parameters(), outer_lr, outer_momentum, nesterov=outer_momentum > 0)
        with DiLoCo(manager, [model], optimizer, outer, sync_every=local_steps, fragment_sync_delay=delay):
            yield
        dist.barrier()
