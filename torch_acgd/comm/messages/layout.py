"""How tensors are cut into segments, and where each segment's shifts lie.

A layout follows from the tensors and the world size, never from DDP's buckets. Those change after the first step
and after a restart, and the results must not. Saved shifts depend on the offsets and salts chosen here.

Nor does a layout depend on the compressor. `fit` cuts its segments further for the compressors in use.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...compressors import Compressor, none
from ...kernels.bands import Band, bands
from ...kernels.formats import Balanced, ceil_div, round_up
from ...kernels.hashing import derive
from ...kernels.plan import payload_bytes
from ...kernels.zeros import WORD
from ...utils.dtypes import working_dtype

UNCOMPRESSED = none()
UNKNOWN_PARAMETER = -1
_SHARD_MULTIPLE = 4096  # so that shards fill the kernels' tiles
_SHIFT_ALIGNMENT = 16


class Part(NamedTuple):
    """Where a parameter's gradient lies in a segment. It may begin before the segment, and end after it."""

    parameter: int  # its index among the trainable ones
    start: int
    numel: int
    width: int  # of its rows
    compressor: Compressor | None = None  # from `overrides`

    def inside(self, segment_numel: int) -> tuple[int, int]:
        """The first entry that lies in the segment, and the one after the last. They are equal if none does."""
        first = max(0, -self.start)
        return first, max(first, min(self.numel, segment_numel - self.start))


class Segment(NamedTuple):
    """A tensor, the shard of it that one rank owns, or a band of either. Each segment is compressed by itself."""

    numel: int
    salt: int  # gives it random numbers of its own
    compressor: Compressor | None = None  # set by `fit`
    offset: int = 0  # in its tensor or, once that is in a bucket, in the bucket
    shift_group: int = 0  # the index of its `ShiftGroup`
    shift_offset: int = 0  # in a shift that covers the whole group
    shard_offset: int = 0  # in a sharded shift, on the owner
    owner: int = 0  # the rank that averages it, if the exchange is sharded
    shifted: bool = True  # whether it has shifts
    width: int = 0  # of its rows, if its compressor needs that
    parts: tuple[Part, ...] = ()
    reply: Compressor | None = None  # takes the place of `compressor` in an exchange's second stage
    places_offset: int = 0  # of the places of its zeros, in words; set by `with_places`

    def narrow(self, start: int, numel: int) -> Self:
        """A stretch of it, which keeps its place in the shifts."""
        return self._replace(
            numel=numel,
            offset=self.offset + start,
            shift_offset=self.shift_offset + start,
            shard_offset=self.shard_offset + start,
            parts=tuple(part._replace(start=part.start - start) for part in self.parts),
        )

    def nbytes(self, dtype: torch.dtype) -> int:
        return payload_bytes(self.compressor or UNCOMPRESSED, dtype, self.numel, self.width)


class TensorSpec(NamedTuple):
    """What a layout needs to know of a tensor that is to be averaged."""

    numel: int
    dtype: torch.dtype
    device: torch.device
    parts: tuple[Part, ...]  # the parameters that it holds
    shifted: bool = True  # whether it can have shifts
    held: bool = True  # if not, another rank of the node sends it, and it only counts in omega and the report

    @classmethod
    def of(cls, tensor: Tensor, parameter: int, width: int) -> Self:
        """For a tensor that holds one parameter, in rows of `width`."""
        return cls(tensor.numel(), tensor.dtype, tensor.device, (Part(parameter, 0, tensor.numel(), width),))


Segments = Sequence[Segment]


@dataclass
class ShiftGroup:
    """Tensors whose shifts share one flat buffer."""

    device: torch.device
    dtype: torch.dtype
    size: int
    shard_sizes: list[int]  # for each owner


class Layout(NamedTuple):
    segments: list[list[Segment]]  # for each tensor
    groups: dict[int, ShiftGroup]


def cut_tensors(specs: Sequence[TensorSpec], owners: int) -> Layout:
    """Cut each tensor into at most `owners` segments. One without shifts stays whole."""
    layout = Layout([], {})
    group_indices: dict[tuple[torch.device, torch.dtype], int] = {}
    first_owner = 0  # rotates, so that small tensors do not pile up on one rank
    for index, (numel, dtype, device, parts, has_shifts, _) in enumerate(specs):
        place = (device, working_dtype(dtype))
        key = group_indices.setdefault(place, len(group_indices))
        group = layout.groups.setdefault(key, ShiftGroup(*place, size=0, shard_sizes=[0] * owners))
        whole = Segment(numel, 0, shift_group=key, shift_offset=group.size, shifted=has_shifts, parts=parts)
        blocks = ceil_div(numel, _SHARD_MULTIPLE)
        shards = min(owners if has_shifts else 1, blocks)
        layout.segments.append([])
        for shard in range(shards):
            start, end = (min(numel, blocks * i // shards * _SHARD_MULTIPLE) for i in (shard, shard + 1))
            owner = (first_owner + shard) % owners
            segment = whole.narrow(start, end - start)._replace(salt=derive(index, shard), owner=owner)
            segment = segment._replace(shard_offset=group.shard_sizes[owner])
            layout.segments[index].append(segment)
            if has_shifts:
                group.shard_sizes[owner] += round_up(segment.numel, _SHIFT_ALIGNMENT)
        if has_shifts:
            group.size += round_up(numel, _SHIFT_ALIGNMENT)
        first_owner += 1 if shards == owners else shards
    return layout


def needs_shape(compressor: Compressor) -> bool:
    return isinstance(compressor.format, Balanced)


def fit(segment: Segment, compressor: Compressor, dtype: torch.dtype) -> list[Segment]:
    """The segment as it is sent: whole if `compressor` serves all of it as a flat vector, or else in pieces."""
    if not needs_shape(compressor) and all(part.compressor is None for part in segment.parts):
        return [segment._replace(compressor=compressor)]
    pieces = []
    for part in segment.parts:
        chosen, (low, high) = part.compressor or compressor, part.inside(segment.numel)
        alone = segment._replace(compressor=chosen, parts=(part,))
        for band in bands(low, high, part.width) if needs_shape(chosen) else [Band(low, high - low, 0)]:
            start = part.start + band.start
            piece = alone.narrow(start, band.numel)._replace(
                salt=derive(segment.salt, start), width=band.width
            )
            # A block and the scales can outweigh a few values.
            saves_nothing = needs_shape(chosen) and piece.nbytes(dtype) >= piece.numel * dtype.itemsize
            pieces.append(piece._replace(compressor=UNCOMPRESSED) if saves_nothing else piece)
    return [piece for piece in pieces if piece.numel]


def keeps_zeros(segment: Segment) -> bool:
    """Whether its message has a checksum, by which the zeros that all ranks share arrive as zeros."""
    return segment.compressor is not None and needs_shape(segment.compressor)


def with_places(segments: Segments) -> list[Segment]:
    """A bucket's segments as they are sent, each with its own room for the places of its zeros."""
    sizes = [ceil_div(segment.numel, WORD) * keeps_zeros(segment) for segment in segments]
    offsets = itertools.accumulate(sizes, initial=0)
    return [
        segment._replace(places_offset=offset) for segment, offset in zip(segments, offsets, strict=False)
    ]


def group_by_owner(segments: Segments, world_size: int) -> list[list[Segment]]:
    groups: list[list[Segment]] = [[] for _ in range(world_size)]
    for segment in segments:
        groups[segment.owner].append(segment)
    return groups
