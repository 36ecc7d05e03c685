"""Hands a job to its kernel, on the tensors' device and its current stream, without waiting for either."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..flags import growth_offset
from ..formats import Balanced, Rotated, ceil_div
from ..hashing import message_seed
from ..plan import Combining, Encoding, Role, to_device
from ..updates import Operands, Update
from . import flags, passes, stepping, survey
from .tiles import tiles_of

IS_ROCM = torch.version.hip is not None
_THREAD_REGISTERS, _BLOCK_REGISTERS = 255, 65536


def encode(job: Encoding) -> None:
    plan, wire, shifts, fmt = job.plan, job.wire, job.shifts, _format(job)
    tiles, rows, count = tiles_of(plan, wire.device), len(wire), len(plan.segments)
    guarded = plan.parts.get(Role.SHIFTED) if job.guarded_rate and shifts is not None else None
    findings = wire.new_empty(rows * count * flags.FINDINGS.value if guarded else 0, dtype=torch.int64)
    buffers = (
        *(tiles.table, count, job.values, job.values.stride(0), wire, wire.stride(0)),
        *(_or_empty(shifts, wire), _stride(shifts), int(shifts is not None)),
        *_optional(_in_fp32(job.scale, wire), wire),
        *(findings, int(guarded is not None)),
        *_optional(job.relayed, wire, torch.uint8),
        int(job.places is not None),
    )
    warps = survey.WARPS if fmt["BALANCED"] else 1
    checksums = _optional(job.checksums, wire, torch.int64)
    _run(survey.survey, rows * count, wire, *buffers, *checksums, num_warps=warps, **fmt)
    seed = message_seed(job.seed, 0, job.rank)
    places = _or_empty(job.places, wire, torch.int64), _stride(job.places)
    _run(passes.encode, rows * tiles.count, wire, *buffers, *places, tiles.segments, tiles.count, seed, **fmt)
    if guarded:
        shifted = len(guarded.segments)
        arguments = (
            tiles.table,
            count,
            wire,
            wire.stride(0),
            findings,
            shifted,
            growth_offset(job.guarded_rate),
        )
        _run(flags.refine, rows * shifted, wire, *arguments)


def combine(job: Combining) -> None:
    wire, own = job.wire, job.own
    tiles = tiles_of(job.plan, wire.device)
    _run(
        passes.combine,
        tiles.count,
        wire,
        *(tiles.table, tiles.segments, message_seed(job.seed, 0, job.rank)),
        *(wire, wire.stride(0), len(wire), 1 / len(wire), float(job.rate)),
        *_optional(job.out, wire, job.plan.dtype),
        *_optional(job.mean, wire),
        *(_or_empty(own, wire), _stride(own), job.own_row, 0 if own is None else len(own)),
        *_optional(_in_fp32(job.scale, wire), wire),
        *_optional(job.flags, wire, torch.uint8),
        *(int(job.agrees), int(job.guarded), int(job.as_relayed)),
        *_optional(job.places, wire, torch.int64),
        *_optional(job.checksums, wire, torch.int64),
        **_format(job),
    )


def step(update: Update, parameters: Sequence[Operands], lr: Tensor | None) -> None:
    """An `lr` on the device multiplies the rates. The table is uploaded each time, since gradients move in memory."""
    rows, tiles, like = [], 0, parameters[0].g
    for operands in parameters:
        numel = operands.x.numel()
        rows.append([tiles, numel, *(0 if tensor is None else tensor.data_ptr() for tensor in operands)])
        tiles += ceil_div(numel, stepping.TILE.value)
    table = to_device(torch.tensor(rows, dtype=torch.int64, device="cpu"), like.device)
    arguments = (table, len(rows), like.new_empty(0), *_optional(_in_fp32(lr, like), like))
    _run(stepping.step, tiles, like, *arguments, *map(float, update), num_warps=stepping.WARPS)


def _format(job: Encoding | Combining) -> dict[str, Any]:
    fmt = job.plan.codec.format
    return {
        "BITS": fmt.bits if isinstance(fmt, Rotated | Balanced) else 0,
        "BALANCED": isinstance(fmt, Balanced),
    }


def _run(kernel: Any, programs: int, where: Tensor, *args: Any, num_warps: int = 1, **constants: Any) -> None:
    """With one warp to a tile, the butterflies need no shared memory and no barrier.

    A fused multiply-add rounds once where the reference rounds twice, and replicas would drift apart. Without
    `maxnreg`, NVIDIA's assembler may spill a register to fit more warps.
    """
    limit = {} if IS_ROCM else {"maxnreg": min(_THREAD_REGISTERS, _BLOCK_REGISTERS // (32 * num_warps))}
    with torch.cuda.device_of(where):  # the thread's current device, which Triton takes, may be any
        kernel[(programs,)](*args, num_warps=num_warps, enable_fp_fusion=False, **limit, **constants)


def _in_fp32(number: Tensor | None, like: Tensor) -> Tensor | None:
    return None if number is None else number.to(like.device, torch.float32, non_blocking=True)


def _or_empty(tensor: Tensor | None, like: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """A missing tensor still needs a pointer of the right type. The kernels never follow it."""
    return like.new_empty(0, dtype=dtype) if tensor is None else tensor


def _optional(tensor: Tensor | None, like: Tensor, dtype: torch.dtype = torch.float32) -> tuple[Tensor, int]:
    return _or_empty(tensor, like, dtype), int(tensor is not None)


def _stride(rows: Tensor | None) -> int:
    return 0 if rows is None else rows.stride(0)
