"""How tensors are cut into segments, and where each segment's shifts lie.

A layout follows from the tensors and the world size, never from DDP's buckets. Those change after the first step
and after a restart, and the results must not. Saved shifts depend on the offsets and salts chosen here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .compressors import Compressor, none
from .kernels.formats import ceil_div, round_up, working_dtype
from .kernels.hashing import derive

UNCOMPRESSED = none()
_SHARD_MULTIPLE = 4096  # so that shards fill the kernels' tiles
_SHIFT_ALIGNMENT = 16


class Segment(NamedTuple):
    """A tensor, or the shard of it that one rank owns. Each segment is compressed by itself."""

    numel: int
    salt: int  # gives it random numbers of its own
    compressor: Compressor | None  # None stands for the reducer's, which "auto" may change
    offset: int = 0  # in its tensor or, once that is in a bucket, in the bucket
    shift_group: int = 0  # the index of its `ShiftGroup`
    shift_offset: int = 0  # in a shift that covers the whole group
    shard_offset: int = 0  # in a sharded shift, on the owner
    owner: int = 0  # the rank that averages it, if the exchange is sharded


Segments = Sequence[Segment]
Choices = Sequence[Compressor | None]  # for each tensor, as in `Segment.compressor`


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


def cut_tensors(tensors: Sequence[Tensor], choices: Choices, owners: int) -> Layout:
    """Cut each tensor into at most `owners` segments. An uncompressed one stays whole, and has no shifts."""
    layout = Layout([], {})
    group_indices: dict[tuple[torch.device, torch.dtype], int] = {}
    first_owner = 0  # rotates, so that small tensors do not pile up on one rank
    for index, (tensor, compressor) in enumerate(zip(tensors, choices, strict=True)):
        place = (tensor.device, working_dtype(tensor.dtype))
        key = group_indices.setdefault(place, len(group_indices))
        group = layout.groups.setdefault(key, ShiftGroup(*place, size=0, shard_sizes=[0] * owners))
        numel, has_shifts = tensor.numel(), compressor != UNCOMPRESSED
        blocks = ceil_div(numel, _SHARD_MULTIPLE)
        shards = min(owners if has_shifts else 1, blocks)
        layout.segments.append([])
        for shard in range(shards):
            start, end = (min(numel, blocks * i // shards * _SHARD_MULTIPLE) for i in (shard, shard + 1))
            owner = (first_owner + shard) % owners
            segment = Segment(end - start, derive(index, shard), compressor, start, key, owner=owner)
            segment = segment._replace(shift_offset=group.size + start, shard_offset=group.shard_sizes[owner])
            layout.segments[index].append(segment)
            if has_shifts:
                group.shard_sizes[owner] += round_up(segment.numel, _SHIFT_ALIGNMENT)
        if has_shifts:
            group.size += round_up(numel, _SHIFT_ALIGNMENT)
        first_owner += 1 if shards == owners else shards
    return layout
