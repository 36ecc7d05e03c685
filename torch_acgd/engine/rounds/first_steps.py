"""The flatness that a run's first steps call for, where those are not taken in a round.

Training from scratch moves the weights furthest at its very start. Rounds that begin later would take it for a
fine-tune, and their longer steps would make it overfit.
"""

import math

import torch
from torch import Tensor, nn

from ...comm.communicator import Communicator
from ...utils.shards import local_part
from .flattening import measured_matrices
from .outer_step import flatness_of

_STRIDE = 97


class FirstSteps:
    """Build it before the first step. It keeps a sample of the hidden matrices."""

    def __init__(self, model: nn.Module) -> None:
        self._matrices = measured_matrices(model)
        self._start = self._sample()

    def _sample(self) -> Tensor:
        parts = [local_part(matrix).detach().flatten()[::_STRIDE].float() for matrix in self._matrices]
        return torch.cat(parts) if parts else torch.zeros(0)

    def flatness(self, everyone: Communicator) -> int:
        """As if the steps so far had been a round. All ranks must call it."""
        now = self._sample()
        rows = everyone.all_gather_numbers([each.square().sum().item() for each in (now - self._start, now)])
        moved, size = (math.sqrt(sum(column)) for column in zip(*rows, strict=True))
        return flatness_of(moved, size)
