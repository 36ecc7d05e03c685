"""The anchor, which is the model that all ranks share, and the outer step that moves it."""

import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..kernels.formats import round_up
from ..kernels.hashing import checksums
from ..utils.shards import assembled, is_sharded, local_part, own_part
from .flattening import flatten_
from .weights import Weights

_ALIGNMENT = 16
# How many values to take at once. On a CPU the temporaries should stay in the cache. A GPU needs few launches.
_AT_ONCE_ON_CPU, _AT_ONCE_ON_GPU = 1 << 17, 1 << 24


class OuterStep(NamedTuple):
    """For the average progress d: ``anchor += of_progress d + of_velocity v``, and then ``v = decay v + d``."""

    weight: float  # turns the reducer's average over all ranks into d
    of_progress: float
    of_velocity: float
    decay: float

    @classmethod
    def nesterov(cls, lr: float, momentum: float, share: float, weight: float) -> Self:
        """Nesterov's step, for this `share` of a whole round.

        Momentum acts in proportion to the share. So short rounds do not speed a run up, and an empty one is no step.
        """
        decay = momentum**share
        return cls(weight, lr * (1 + momentum), lr * momentum**2 * (1 - decay) / (1 - momentum), decay)


class Anchor:
    """Four flat buffers, with a view for each parameter.

    `points` is the anchor itself, and `velocity` the outer step's momentum. `sent` is this rank's progress in the
    last round. `message` takes it to the reducer, and the average back. If `coarse`, the last three are in bf16, which
    loses nothing beside the error of compression.
    """

    def __init__(self, weights: Weights, flattened: Collection[Tensor], coarse: bool) -> None:
        self._weights, parameters = weights, weights.shards
        self._flattens = [parameter in flattened for parameter in weights.parameters]
        sizes = [round_up(parameter.numel(), _ALIGNMENT) for parameter in parameters]
        self.offsets = [0, *itertools.accumulate(sizes)][:-1]
        doubles = any(parameter.dtype == torch.float64 for parameter in parameters)
        self.points = parameters[0].new_zeros(sum(sizes), dtype=torch.float64 if doubles else torch.float32)
        dtype = torch.bfloat16 if coarse and not doubles else self.points.dtype
        self.velocity = torch.zeros_like(self.points, dtype=dtype)
        self.sent, self.message = self.velocity.clone(), self.velocity.clone()
        self._points, self._velocity = self.views(self.points), self.views(self.velocity)
        self._sent, self._message = self.views(self.sent), self.views(self.message)
        for point, parameter in zip(self._points, parameters, strict=True):
            point.copy_(parameter.detach())

    def views(self, flat: Tensor) -> list[Tensor]:
        """They are contiguous whatever the parameters' memory format, and a scalar becomes a vector."""
        pairs = zip(self.offsets, self._weights.shards, strict=True)
        return [flat[start : start + p.numel()].view(p.shape or (1,)) for start, p in pairs]

    def checksums(self) -> list[int]:
        return checksums(point.view(-1) for point in self._points)

    def differs(self, index: int) -> bool:
        parameter = self._parameter(index)
        return not torch.equal(self._points[index].to(parameter.dtype), parameter)

    def rebase(self, index: int) -> None:
        """Take a parameter as it is now, unless it has overflowed."""
        if (parameter := self._parameter(index)).isfinite().all():
            self._points[index].copy_(parameter)

    def measure(self) -> bool:
        """Write the progress to `sent`, and tell whether it is finite.

        It counts from the anchor as that was rounded into the parameters, or else the rounding would be progress.
        """
        for index, (point, sent) in enumerate(zip(self._points, self._sent, strict=True)):
            parameter = self._parameter(index)
            for rows in self._slices(index):
                sent[rows] = parameter[rows].to(point.dtype) - point[rows].to(parameter.dtype)
        return _is_finite(self.sent)

    def recover(self) -> None:
        """Give up this rank's progress."""
        self.sent.zero_()
        for index, point in enumerate(self._points):
            self._weights.put(index, slice(None), point, shared=True)
        self._weights.clear_spoiled_state()

    def write_message(self) -> None:
        self.message.copy_(self.sent)
        for index in itertools.compress(itertools.count(), self._flattens):
            parameter = self._weights.parameters[index]
            if parameter.numel():
                # Flattening shard by shard would give another result, so each rank flattens the whole matrix.
                point, message = (
                    assembled(parameter, views[index]) for views in (self._points, self._message)
                )
                # An entry is rounded when the parameter is, and again when its progress is stored.
                noise = torch.finfo(parameter.dtype).eps * _root_mean_square(point)
                flatten_(message, (noise + torch.finfo(message.dtype).eps * _root_mean_square(message)) / 2)
                if is_sharded(parameter):
                    self._message[index].copy_(own_part(parameter, message))

    def average_is_finite(self) -> bool:
        return _is_finite(self.message)

    def forget_velocity(self, index: int) -> None:
        self._velocity[index].zero_()

    def point(self, index: int) -> Tensor:
        return self._points[index]

    def step(
        self, index: int, outer: OuterStep, start: Tensor | None, trained_since: bool, ending: bool
    ) -> None:
        """Step one parameter's anchor from `start`, or from where it is, and carry the parameter along.

        Each product and sum is an operation by itself, since fused ones round differently on different processors.
        """
        parameter = self._parameter(index)
        for rows in self._slices(index):
            point, velocity = self._points[index][rows], self._velocity[index][rows]
            progress = self._message[index][rows].to(point.dtype) * outer.weight
            old_velocity = velocity.to(point.dtype)
            new = progress * outer.of_progress
            new += old_velocity * outer.of_velocity
            new += point if start is None else start[rows]
            velocity.copy_(progress.add_(old_velocity * outer.decay))
            target = new.to(parameter.dtype)
            if trained_since:
                since = parameter[rows].to(point.dtype) - point.to(parameter.dtype) - self._sent[index][rows]
                target = since.add_(target).to(parameter.dtype)
            point.copy_(new)
            self._weights.put(index, rows, target, shared=ending)

    def _parameter(self, index: int) -> Tensor:
        return torch.atleast_1d(local_part(self._weights.parameters[index]).detach())

    def _slices(self, index: int) -> Iterator[slice]:
        point = self._points[index]
        values = _AT_ONCE_ON_CPU if point.is_cpu else _AT_ONCE_ON_GPU
        count = max(1, values * len(point) // max(1, point.numel()))
        return (slice(first, first + count) for first in range(0, len(point), count))


def _is_finite(flat: Tensor) -> bool:
    return bool(torch.stack(flat.aminmax()).isfinite().all())


def _root_mean_square(tensor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tensor).float() / tensor.numel() ** 0.5
