"""Hands a job to its kernel, on the tensors' device and its current stream, without waiting for either."""

from typing import Any

import torch
from torch import Tensor

from ..flags import OK
from ..formats import Balanced, Rotated
from ..hashing import message_seed
from ..plan import Combining, Encoding
from . import passes
from .tiles import by_columns, by_rows, tiles_of

# With one warp to a tile, the butterflies need no shared memory and no barrier.
# A fused multiply-add rounds once where the reference rounds twice, and replicas would drift apart.
_OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}


def encode(job: Encoding) -> None:
    wire, shifts = job.wire, job.shifts
    buffers = (
        *(job.values, job.values.stride(0), wire, wire.stride(0)),
        *(_or_empty(shifts, wire), _stride(shifts), int(shifts is not None)),
        *_optional(_scale(job), wire),
    )
    for cut in (by_rows, by_columns) if _is_balanced(job) else ():
        tiles = tiles_of(job.plan, wire.device, cut)
        arguments = (tiles.table, tiles.segments, tiles.count, *buffers)
        _run(passes.survey, tiles.count * len(wire), job, *arguments, COLUMNS=cut is by_columns, num_warps=4)
    tiles = tiles_of(job.plan, wire.device)
    # A segment's tiles share its flag and run in any order, so none of them can clear it.
    wire.index_fill_(1, tiles.flags, OK)
    _run(
        passes.encode,
        tiles.count * len(wire),
        job,
        *(tiles.table, tiles.segments, tiles.count, *buffers, message_seed(job.seed, 0, job.rank)),
        *(_or_empty(job.peaks, wire).view(torch.int32), _or_empty(job.nonzeros, wire, torch.int64)),
        *(len(job.plan.segments), int(shifts is not None and job.peaks is not None)),
        BALANCED=_is_balanced(job),
    )


def combine(job: Combining) -> None:
    wire, own = job.wire, job.own
    tiles = tiles_of(job.plan, wire.device)
    _run(
        passes.combine,
        tiles.count,
        job,
        *(tiles.table, tiles.segments, message_seed(job.seed, 0, job.rank)),
        *(wire, wire.stride(0), len(wire), 1 / len(wire), float(job.rate)),
        *_optional(job.out, wire, job.plan.dtype),
        *_optional(job.mean, wire),
        *(_or_empty(own, wire), _stride(own), job.own_row, 0 if own is None else len(own)),
        *_optional(_scale(job), wire),
        *_optional(job.flags, wire, torch.uint8),
        BALANCED=_is_balanced(job),
    )


def _is_balanced(job: Encoding | Combining) -> bool:
    return isinstance(job.plan.codec.format, Balanced)


def _run(kernel: Any, programs: int, job: Encoding | Combining, *args: Any, **more: Any) -> None:
    fmt = job.plan.codec.format
    bits = fmt.bits if isinstance(fmt, Rotated | Balanced) else 0
    # Triton launches on the thread's current device, which in a callback's thread may be any.
    with torch.cuda.device_of(job.wire):
        kernel[(programs,)](*args, BITS=bits, **(_OPTIONS | more))


def _scale(job: Encoding | Combining) -> Tensor | None:
    return None if job.scale is None else job.scale.to(job.wire.device, torch.float32, non_blocking=True)


def _or_empty(tensor: Tensor | None, like: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """A missing tensor still needs a pointer of the right type. The kernels never follow it."""
    return like.new_empty(0, dtype=dtype) if tensor is None else tensor


def _optional(tensor: Tensor | None, like: Tensor, dtype: torch.dtype = torch.float32) -> tuple[Tensor, int]:
    return _or_empty(tensor, like, dtype), int(tensor is not None)


def _stride(rows: Tensor | None) -> int:
    return 0 if rows is None else rows.stride(0)
