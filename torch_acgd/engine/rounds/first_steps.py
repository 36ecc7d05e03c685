"""Under "auto", how far the run's first steps have moved the weights.

Training from scratch moves the weights furthest at its very start. Rounds that begin later, or that are short at first,
would take it for a fine-tune, and their longer outer steps would make it overfit. So for the flatness, the first steps
count as if they had been one round.
"""

import torch
from torch import Tensor, nn

from ...comm.topology import Topology
from ...utils.shards import local_part
from ..settings import SHORT_ROUND
from .flattening import measured_matrices
from .outer_step import flatness_of

_STRIDE = 97  # of the sample of the weights


class FirstSteps:
    """`flatness` is what those steps call for."""

    def __init__(self, model: nn.Module, topology: Topology) -> None:
        self._matrices, self._shards = measured_matrices(model), topology.shards
        self.load(flatness=0)

    def load(self, flatness: int) -> None:
        self.flatness, self._start = flatness, None

    def begin(self, steps: int) -> None:
        """The run is about to train, and has had so many steps."""
        self._start: Tensor | None = self._sample() if steps < SHORT_ROUND else None

    def look(self, steps: int) -> int:
        """The flatness after so many steps of the run. Under HSDP, all shards must call it."""
        if self._start is not None:
            now = self._sample()
            squares = torch.stack([(now - self._start).square().sum(), now.square().sum()])
            if self._shards:
                self._shards.all_reduce(squares := squares.to(self._shards.device))
            self.flatness = max(self.flatness, flatness_of(*squares.sqrt().tolist()))
            if steps >= SHORT_ROUND:
                self._start = None
        return self.flatness

    def _sample(self) -> Tensor:
        parts = [local_part(matrix).detach().flatten()[::_STRIDE].float() for matrix in self._matrices]
        return torch.cat(parts) if parts else torch.zeros(0)
