"""The anchor, which is the model that all ranks share, and how this rank's weights follow it."""

import enum
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...comm.communicator import Communicator
from ...kernels.formats import round_up
from ...kernels.hashing import checksums
from ...utils.shards import assembled, is_sharded, own_part
from ...utils.tensors import values_at_once
from .flattening import flatten_
from .outer_step import OuterStep
from .weights import Weights, difference

_ALIGNMENT = 16


class Landing(enum.Enum):
    """What becomes of a parameter when its anchor moves."""

    LATER = enum.auto()  # it stays as it is until `land`
    KEEPING_STEPS = enum.auto()  # it becomes the anchor, plus its steps since the round was sent
    AT_ANCHOR = enum.auto()
    FINAL = enum.auto()  # it becomes the anchor, and so do its evaluation weights and master copy


class Anchor:
    """Four flat buffers, with a view for each parameter.

    `points` is the anchor itself, and `velocity` the outer step's momentum. `sent` is this rank's progress in the
    last round, or after a `Landing.LATER` the postponed outer update. `message` takes the progress to the peers, and
    the average back. If `coarse`, the last three are in bf16, which loses nothing beside the error of compression.
    """

    def __init__(self, weights: Weights, coarse: bool) -> None:
        self._weights, parameters = weights, weights.shards
        sizes = [round_up(parameter.numel(), _ALIGNMENT) for parameter in parameters]
        self.offsets = (0, *itertools.accumulate(sizes[:-1]))
        doubles = any(parameter.dtype == torch.float64 for parameter in parameters)
        self.points = parameters[0].new_zeros(sum(sizes), dtype=torch.float64 if doubles else torch.float32)
        dtype = torch.bfloat16 if coarse and not doubles else self.points.dtype
        self.velocity = torch.zeros_like(self.points, dtype=dtype)
        self.sent, self.message = self.velocity.clone(), self.velocity.clone()
        self.point_views, self.velocity_views = self.views(self.points), self.views(self.velocity)
        self.sent_views, self.message_views = self.views(self.sent), self.views(self.message)
        for point, parameter in zip(self.point_views, parameters, strict=True):
            point.copy_(parameter.detach())

    def views(self, flat: Tensor) -> list[Tensor]:
        """They are contiguous whatever the parameters' memory format, and a scalar becomes a vector."""
        pairs = zip(self.offsets, self._weights.shards, strict=True)
        return [flat[start : start + p.numel()].view(p.shape or (1,)) for start, p in pairs]

    def checksums(self) -> list[int]:
        return checksums(point.view(-1) for point in self.point_views)

    # Sending.

    def rebase(self, index: int) -> bool:
        """Take a parameter as it is now, unless it holds a NaN. It tells whether it did."""
        if sound := not (held := self._weights.held(index)).isnan().any():
            self.point_views[index].copy_(held)
        return sound

    def measure(self) -> bool:
        """Write the progress to `sent`, and tell whether it is finite."""
        for index, sent in enumerate(self.sent_views):
            held = self._weights.held(index)
            for rows in self.slices(index):
                sent[rows] = self.progress_at(index, rows, held[rows])
        return _is_finite(self.sent)

    def recover(self) -> None:
        """Give up this rank's progress."""
        self.sent.zero_()
        for index, point in enumerate(self.point_views):
            self._weights.put(index, slice(None), point, shared=True)
        self._weights.clear_spoiled_state()

    def write_message(self, hidden: Sequence[int], flatness: float, within: Communicator | None) -> None:
        """The progress, with that of the `hidden` matrices flattened. The ranks `within` a worker share that work."""
        self.message.copy_(self.sent)
        parameters, (rank, size) = self._weights.parameters, (within.rank, within.size) if within else (0, 1)
        by_size = sorted((i for i in hidden if parameters[i].numel()), key=lambda i: parameters[i].numel())
        for indices in (by_size[first : first + size] for first in range(0, len(by_size), size)):
            # Flattening shard by shard would give another result, so one rank flattens each whole matrix.
            points, messages = (
                [assembled(parameters[index], views[index]) for index in indices]
                for views in (self.point_views, self.message_views)
            )
            if rank < len(indices):
                # An entry is rounded when the parameter is, and again when its progress is stored.
                noise = torch.finfo(parameters[indices[rank]].dtype).eps * _root_mean_square(points[rank])
                noise += torch.finfo(self.message.dtype).eps * _root_mean_square(messages[rank])
                flatten_(messages[rank], flatness, noise / 2)
            for owner, (index, message) in enumerate(zip(indices, messages, strict=True)):
                if within:
                    within.broadcast(message, owner)
                if is_sharded(parameters[index]):
                    self.message_views[index].copy_(own_part(parameters[index], message))

    def as_sent(self, index: int) -> Tensor:
        """A parameter as it was when the round was sent."""
        point = self.point_views[index]
        return point.to(self._weights.held(index).dtype).to(point.dtype) + self.sent_views[index]

    # Moving.

    def average_is_finite(self) -> bool:
        return _is_finite(self.message)

    def forget_velocity(self, index: int) -> None:
        self.velocity_views[index].zero_()

    def step(
        self, index: int, outer: OuterStep, landing: Landing, bounds: tuple[float, float] | None = None
    ) -> None:
        """Each product and sum is an operation by itself, since processors round fused ones differently."""
        for rows in self.slices(index):
            point, velocity = self.point_views[index][rows], self.velocity_views[index][rows]
            weight = outer.weight[rows] if isinstance(outer.weight, Tensor) else outer.weight
            progress = self.message_views[index][rows].to(point.dtype) * weight
            old_velocity = velocity.to(point.dtype)
            new = progress * outer.of_progress
            new += old_velocity * outer.of_velocity
            new += point
            velocity.copy_(progress.add_(old_velocity * outer.decay))
            if outer.unmoved is not None:
                new = torch.where(outer.unmoved[rows], point, new)
                velocity.masked_fill_(outer.unmoved[rows], 0)
            if bounds:  # they apply to the parameter, which may be coarser than its anchor
                rounded = new.to(self._weights.held(index).dtype)
                new = torch.where(rounded.clamp(*bounds) == rounded, new, new.clamp(*bounds))
            self._move(index, rows, new, landing)

    def replace(self, index: int, values: Tensor, landing: Landing) -> None:
        self.forget_velocity(index)
        for rows in self.slices(index):
            self._move(index, rows, values[rows].to(self.points.dtype), landing)

    def _move(self, index: int, rows: slice, new: Tensor, landing: Landing) -> None:
        point, sent = self.point_views[index][rows], self.sent_views[index][rows]
        held = self._weights.held(index)[rows]
        if landing is Landing.KEEPING_STEPS:
            self.move_keeping_steps(index, rows, new)
        elif landing is Landing.LATER:
            target, start = new.to(held.dtype).to(point.dtype), point.to(held.dtype)
            moved = _moved_rows(self.progress_at(index, rows, held), sent)
            sent.copy_(torch.where(moved, difference(target, start).sub_(sent), difference(target, held)))
        else:
            self._weights.put(index, rows, new.to(held.dtype), shared=landing is Landing.FINAL)
        point.copy_(new)

    def move_keeping_steps(self, index: int, rows: slice, target: Tensor) -> None:
        """Move some rows of a parameter to `target`, plus their steps since the round was sent."""
        point, sent = self.point_views[index][rows], self.sent_views[index][rows]
        held = self._weights.held(index)[rows]
        progress = self.progress_at(index, rows, held)
        moved = _moved_rows(progress, sent)
        since_sent = progress.sub_(sent).mul_(moved.to(point.dtype))
        self._weights.put(index, rows, since_sent.add_(target.to(held.dtype)).to(held.dtype), shared=False)

    def progress_at(self, index: int, rows: slice, values: Tensor) -> Tensor:
        """The progress that some rows of a parameter would have with these values.

        It counts from the anchor as that was rounded into the parameters, or else the rounding would be progress.
        """
        point, dtype = self.point_views[index][rows], self._weights.parameters[index].dtype
        return difference(values.to(dtype).to(point.dtype), point.to(dtype))

    def land(self, index: int) -> None:
        """Apply the postponed outer update."""
        for rows in self.slices(index):
            held, update = self._weights.held(index)[rows], self.sent_views[index][rows]
            point, own = self.point_views[index][rows].to(held.dtype), held.to(self.points.dtype)
            moved = _moved_rows(difference(point.to(own.dtype), own), update)
            self._weights.put(
                index, rows, torch.where(moved, (own + update).to(held.dtype), point), shared=False
            )

    def slices(self, index: int) -> Iterator[slice]:
        """Of a parameter's rows, each with as many as should be worked on at once."""
        point = self.point_views[index]
        count = max(1, values_at_once(point) * len(point) // max(1, point.numel()))
        return (slice(first, first + count) for first in range(0, len(point), count))


def _moved_rows(exact: Tensor, stored: Tensor) -> Tensor:
    """A mask of the rows in which `stored` is no longer the rounded `exact`. A vector counts as one row.

    The other rows must land exactly on the anchor. Otherwise the rounding would count as progress, and the outer
    momentum would go on moving a layer that no longer trains.
    """
    within_a_row = tuple(range(1, exact.dim())) or (0,)
    return (exact.to(stored.dtype) - stored).abs_().amax(within_a_row, keepdim=True) != 0


def _is_finite(flat: Tensor) -> bool:
    return bool(torch.stack(flat.aminmax()).isfinite().all())


def _root_mean_square(tensor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tensor).float() / tensor.numel() ** 0.5
