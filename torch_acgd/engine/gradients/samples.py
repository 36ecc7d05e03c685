"""Before any local step is taken, takes the samples of the gradients that `skew` needs."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...comm.communicator import Communicator
from ..skew import Skew, skew_of, stride


class Samples:
    """It follows a few entries of a gradient that has `numel`, on the ranks of `comm`."""

    def __init__(self, numel: int, comm: Communicator) -> None:
        self._stride, self._comm = stride(numel, comm.size), comm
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

    def skew(self) -> Skew:
        """All ranks must call it."""
        if not (keys := sorted(set(self._steps[0]).intersection(*self._steps))):
            return skew_of([])
        own = torch.cat([samples[key] for samples in self._steps for key in keys])
        self._comm.all_gather(everyones := own.new_empty(self._comm.size * len(own)), own)
        return skew_of(everyones.view(self._comm.size, len(self._steps), -1).unbind(1))
