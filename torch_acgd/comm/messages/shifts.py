"""Shifts: their buffers, and the rate at which they move.

Worker i sends the message m_i = C(g_i - h_i). All workers take g = h + mean(m_i) as the gradient. Then each moves its
own shift h_i by rate * m_i and the mean shift h by rate * mean(m_i), so that h stays the average of the h_i.
"""

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .layout import ShiftGroup

# Under minibatch noise, the textbook rate 1 / (1 + omega) makes the shifts chase the noise and doubles the error.
PRACTICAL_RATE = 0.05
ROUND_RATE = 0.3  # in rounds of local steps, whose mean gradient has less noise


class ShiftRate(NamedTuple):
    value: float
    practical: bool  # then spikes are damped and stale shifts dropped, as `kernels.flags` describes


def choose_rate(omega: float, from_method: float | None, from_user: float | None = None) -> ShiftRate:
    """The user's rate comes first. A method's own rate is used exactly as its theorem has it."""
    if from_user is None and from_method is not None:
        return ShiftRate(from_method, practical=False)
    wanted = PRACTICAL_RATE if from_user is None else from_user
    return ShiftRate(min(wanted, 1 / (1 + omega)), practical=True)


class Placement(Enum):
    PER_RANK = "Each rank has a whole buffer of its own."
    SHARDED = "There is one buffer, of which each rank holds the segments that it owns."
    REPLICATED = "All ranks hold the same buffer."


class ShiftSpec(NamedTuple):
    name: str
    placement: Placement
    average_of: str = ""  # the per-rank shift whose average this one must equal; a gap is drift


class Shifts:
    """This rank's buffers: one for each of an exchange's `specs` and each of a layout's `groups`."""

    def __init__(self, specs: Sequence[ShiftSpec], groups: Mapping[int, ShiftGroup], rank: int) -> None:
        self.by_group: dict[int, dict[str, Tensor]] = {index: {} for index in groups}
        self.by_name: dict[str, Tensor] = {}  # under their names in a checkpoint
        self.replicated: list[str] = []
        for index, group in groups.items():
            for name, placement, _ in specs:
                size = group.shard_sizes[rank] if placement is Placement.SHARDED else group.size
                self.by_group[index][name] = self.by_name[f"{name}_{index}"] = _zeros(size, group)
                if placement is Placement.REPLICATED:
                    self.replicated.append(f"{name}_{index}")

    @torch.no_grad()
    def load(self, saved: Mapping[str, Tensor] | None) -> None:
        """With None, all shifts start again from zero."""
        for name, buffer in self.by_name.items():
            if saved is None:
                buffer.zero_()
            else:
                buffer.copy_(saved[name])


def _zeros(size: int, group: ShiftGroup) -> Tensor:
    if group.device.type != "cpu":
        return torch.zeros(size, device=group.device, dtype=group.dtype)
    # Unlike torch, NumPy asks for huge pages, and touches none until they are used.
    memory = np.zeros(size * group.dtype.itemsize + 64, np.uint8)
    aligned = memory[-memory.ctypes.data % 64 :][: size * group.dtype.itemsize]
    return torch.from_numpy(aligned.view(f"f{group.dtype.itemsize}"))
