"""What must be made alike before the ranks exchange at every step again. Equal gradients must give equal steps."""

from collections.abc import Sequence

import torch
from torch.optim import Optimizer

from ...comm.peers.fixed_group import Channel
from ..stats import Meter
from . import saved_optimizers


def take_first_workers_state(
    optimizers: Sequence[Optimizer], scaler: torch.amp.GradScaler | None, channel: Channel, meter: Meter
) -> None:
    """All ranks must call it. They take the state of the first worker's optimizers and scaler."""
    comm = channel.topology.receivers
    mine = None if comm.rank else ([*map(saved_optimizers.save, optimizers)], scaler and scaler.state_dict())
    (states, scale), nbytes = comm.broadcast_object(mine)
    if comm.rank == 0:
        meter.count(nbytes * (comm.size - 1), elements=0)
        return
    with torch.inference_mode(False):
        for optimizer, state in zip(optimizers, states, strict=True):
            saved_optimizers.restore(optimizer, state, all_ranks=[])
    if scaler:
        scaler.load_state_dict(scale)
