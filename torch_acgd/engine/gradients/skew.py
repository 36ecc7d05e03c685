"""Tells from the gradients whether the ranks' data differ in kind, before any local step is taken.

Where the data are alike, a rank's deviation from the mean gradient is fresh noise at each step. Where they differ, it
keeps its direction, and local steps would add it up. The *skew* is its correlation from step to step.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...comm.communicator import Communicator

_ENTRIES = 1024
_ROUNDING = 1e-4  # of a square in fp32, with room to spare


class SkewMeter:
    """It follows a few entries of a gradient that has `numel`, on the ranks of `comm`."""

    def __init__(self, numel: int, comm: Communicator) -> None:
        self._stride, self._comm = numel // _ENTRIES | 1, comm
        self._steps: list[dict[tuple[int, int], Tensor]] = []  # the samples, by each tensor's index and size

    def begin_step(self) -> None:
        self._steps.append({})

    def add_bucket(self, values: Tensor, starts: Mapping[int, int]) -> None:
        """It holds a tensor at each of the `starts`, by their index. DDP reorders them after its first steps."""
        if starts:
            indices = sorted(starts, key=starts.__getitem__)
            parts = values.tensor_split([starts[index] for index in indices[1:]])
            samples = [part[:: self._stride] for part in parts]
            copies = torch.cat(samples).to(self._comm.device, torch.float32).split(list(map(len, samples)))
            self._steps[-1].update(zip(zip(indices, map(len, parts), strict=True), copies, strict=True))

    def read(self) -> float:
        """It is about 0 for like data, and at most 1. All ranks must call it."""
        keys = sorted(set(self._steps[0]).intersection(*self._steps))
        if not keys:
            return 0.0
        own = torch.stack([torch.cat([samples[key] for key in keys]) for samples in self._steps])
        steps, ranks = len(own), self._comm.size
        self._comm.all_reduce(sums := torch.cat([own, own.square().sum(0, True), own.sum(0, True).square()]))
        together, squares, squared_sums = sums[:-2], sums[-2], sums[-1]
        of_single_steps = squares - together.square().sum(0) / ranks
        of_their_sum = squared_sums - together.sum(0).square() / ranks
        usable = of_single_steps > _ROUNDING * squares  # it also leaves out zeros and overflows
        correlations = (of_their_sum / of_single_steps - 1)[usable] / (steps - 1)
        return correlations.mean().item() if len(correlations) else 0.0
