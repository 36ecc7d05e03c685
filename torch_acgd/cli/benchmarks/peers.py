"""torchft's DiLoCo and Streaming DiLoCo, as peers in the benchmarks. They do not use DDP."""

import importlib
import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from ...comm.communicator import Communicator
from . import network

DILOCO, STREAMING_DILOCO = "torchft DiLoCo", "torchft Streaming DiLoCo"
FRAGMENTS = 2  # of the model, which Streaming DiLoCo sends in turn
_OWN_SHARE = 0.5  # of a rank's own weights, when it merges a fragment with the shared ones
_HOST, _TIMEOUT = "127.0.0.1", timedelta(seconds=120)


def check_installed(methods: Collection[str]) -> None:
    """Import torchft now if it is needed, so that its absence is reported before anything has run."""
    if DILOCO in methods or STREAMING_DILOCO in methods:
        importlib.import_module("torchft")


def _fragments(model: nn.Module) -> list[nn.Module]:
    """Each has about as many values as the others."""
    fragments = [nn.ParameterList() for _ in range(FRAGMENTS)]
    for parameter in sorted(model.parameters(), key=torch.numel, reverse=True):
        min(fragments, key=lambda fragment: sum(map(torch.numel, fragment))).append(parameter)
    return list(fragments)


@contextmanager
def diloco(
    model: nn.Module,
    optimizer: Optimizer,
    local_steps: int,
    streaming: bool,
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
        fragments, own_share = (_fragments(model), _OWN_SHARE) if streaming else ([model], 0.0)
        outer: list[Optimizer] = [
            torch.optim.SGD(each.parameters(), outer_lr, outer_momentum, nesterov=outer_momentum > 0)
            for each in fragments
        ]
        options: dict[str, Any] = {"fragment_sync_delay": delay, "fragment_update_alpha": own_share}
        with DiLoCo(manager, fragments, optimizer, outer, local_steps, use_bucketization=True, **options):
            yield
        dist.barrier()
