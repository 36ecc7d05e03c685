"""Tells from the gradients whether the ranks' data differ in kind, before any local step is taken.

Where the data are alike, a rank's deviation from the mean gradient is fresh noise at each step. Where they differ, it
keeps its direction, and local steps would add it up. The *skew* is its correlation from step to step.
"""

import torch
from torch import Tensor, nn

from ...comm.communicator import Communicator

_ENTRIES = 1024


class SkewMeter:
    """It follows a few entries of a gradient that has `numel`, on the ranks of `comm`."""

    def __init__(self, numel: int, comm: Communicator) -> None:
        self._stride, self._comm = numel // _ENTRIES | 1, comm
        self._steps: list[list[Tensor]] = []

    def begin_step(self) -> None:
        self._steps.append([torch.zeros(0, dtype=torch.float64, device=self._comm.device)])

    def add_bucket(self, values: Tensor) -> None:
        if not values.is_sparse:
            self._steps[-1].append(values[:: self._stride].to(self._comm.device, torch.float64, copy=True))

    def read(self) -> float:
        """The skew since the last call. It is about 0 for like data, and at most 1. All ranks must call it."""
        rows = (torch.cat(buckets) for buckets in self._steps)
        own = torch.stack([nn.functional.pad(row, (0, 2 * _ENTRIES - len(row))) for row in rows])
        self._steps, steps, ranks = [], len(own), self._comm.size
        self._comm.all_reduce(sums := torch.cat([own, own.square().sum(0, True), own.sum(0, True).square()]))
        together, squares, squared_sums = sums[:-2], sums[-2], sums[-1]
        of_single_steps = squares - together.square().sum(0) / ranks
        of_their_sum = squared_sums - together.sum(0).square() / ranks
        usable = of_single_steps > 1e-6 * squares  # it leaves out zeros, overflows and mere rounding
        correlations = (of_their_sum / of_single_steps - 1)[usable] / (steps - 1)
        return correlations.mean().item() if len(correlations) else 0.0
