"""Under "auto", how far the run's first steps have moved the weights.

Training from scratch moves the weights furthest at its very start. Rounds that begin later, or that are short at first,
would take it for a fine-tune, and their longer outer steps would make it overfit. So for the flatness, the first ten
steps count as if they had been one round.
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
        self.flatness = flatness
        self._start: Tensor | None = None

    def begin(self, steps: int) -> None:
        """The run is about to train, and has had so many steps."""
        self._start = self._sample() if steps < SHORT_ROUND else None

    def after_step(self, steps: int) -> None:
        """The run has had so many. Under HSDP, all shards must call it."""
        if self._start is None or steps < SHORT_ROUND:
            return
        now, start, self._start = self._sample(), self._start, None
        squares = torch.stack([(now - start).square().sum(), now.square().sum()])
        if self._shards:
            self._shards.all_reduce(squares := squares.to(self._shards.device))
        self.flatness = flatness_of(*squares.sqrt().tolist())

    def _sample(self) -> Tensor:
        parts = [local_part(matrix).detach().flatten()[::_STRIDE].float() for matrix in self._matrices]
        return torch.cat(parts) if parts else torch.zeros(0)
