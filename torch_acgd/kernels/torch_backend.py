"""The two passes in plain torch, a segment at a time: for any device, and for a user's own compressor."""

import torch
from torch import Tensor

from ..utils.dtypes import working_dtype
from . import reference, zeros
from .flags import OK, OVERFLOW, ZERO, factors, judge_lines
from .formats import LIMIT, Balanced, Raw, ceil_div
from .hashing import message_seed
from .plan import Combining, Encoding, Findings, PackedSegment

TAKES_WHOLE_JOBS = False


def narrow(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert to `dtype`. A finite value stays finite: compression noise must not cause an overflow."""
    if x.dtype == dtype:
        return x
    top = torch.finfo(dtype).max
    return torch.where(x.isinf(), x, x.clamp(-top, top)).to(dtype)


def encode(job: Encoding, findings: Findings | None = None) -> None:
    plan = job.plan
    fmt, real = plan.codec.format, working_dtype(plan.dtype)
    for row, wire in enumerate(job.wire):
        for index, (segment, nbytes) in enumerate(zip(plan.segments, plan.nbytes, strict=True)):
            x = gradient = job.values[row].narrow(0, segment.value, segment.numel).to(real)
            if job.places is not None:
                places = zeros.places_of(x)
                job.places[row].narrow(0, segment.places, len(places)).copy_(places)
                wire.narrow(0, 8 * segment.checksum, 8).copy_(
                    zeros.checksum(places).view(1).view(torch.uint8)
                )
            if job.scale is not None:
                x = x * job.scale.to(real).reciprocal()
            if job.shifts is not None:
                shift = job.shifts[row].narrow(0, segment.shift, segment.numel)
                if findings is not None:
                    findings.peaks[row, index] = torch.stack([x, shift, x - shift]).abs().amax(1)
                if findings is not None and isinstance(fmt, Balanced):
                    lines = (each.view(-1, segment.width or segment.numel) for each in (gradient, shift))
                    findings.lines[row, index] = judge_lines(*lines)
                x = x - shift
            in_range = x.abs().max() < LIMIT[real]
            wire[segment.flag].copy_(torch.where(in_range, OK, OVERFLOW))
            seed = message_seed(job.seed, segment.salt, job.rank + row)
            if fmt is None:
                # The flag reports an overflow, so a user's function need not cope with one.
                payload = plan.codec.encode(torch.where(in_range, x, 0), seed)
            else:
                x = narrow(x, plan.dtype) if isinstance(fmt, Raw) else x
                payload = reference.encode(fmt, x, seed, segment.width)
            wire.narrow(0, segment.payload, nbytes).copy_(payload)


def combine(job: Combining) -> None:
    plan = job.plan
    fmt, real = plan.codec.format, working_dtype(plan.dtype)
    for index, (segment, nbytes) in enumerate(zip(plan.segments, plan.nbytes, strict=True)):
        flag = job.wire.new_full((), OK) if job.flags is None else job.flags[index]
        zero, overflow, factor = flag == ZERO, flag >= OVERFLOW, factors(flag)
        rate = factor.rate.to(real) * job.rate
        total = job.wire.new_empty(0)
        for row, wire in enumerate(job.wire):
            payload = wire.narrow(0, segment.payload, nbytes)
            if payload.storage_offset() % 8:
                payload = payload.clone()
            seed = message_seed(job.seed, segment.salt, job.rank + row)
            if fmt is None:
                message = plan.codec.decode(payload, segment.numel, seed, real)
            else:
                message = reference.decode(fmt, payload, segment.numel, seed, plan.dtype, segment.width)
            if job.own is not None and 0 <= row - job.own_row < len(job.own):
                own = job.own[row - job.own_row].narrow(0, segment.shift, segment.numel)
                own.mul_(factor.shift).add_(torch.where(zero | overflow, 0, message * rate))
            total = total + message if row else message
        result = average = total * (1 / len(job.wire))
        if job.mean is not None:
            mean = job.mean.narrow(0, segment.shift, segment.numel)
            result = mean + average
            mean.mul_(factor.shift).add_(torch.where(zero | overflow, 0, average * rate))
        if job.out is not None:
            result = result * (factor.result if job.scale is None else factor.result * job.scale.to(real))
            if job.places is not None:
                zero = zero | _shared_zeros(job.wire, job.places, segment)
            result = narrow(torch.where(overflow, torch.nan, torch.where(zero, 0, result)), plan.dtype)
            job.out.narrow(0, segment.value, segment.numel).copy_(result)


def _shared_zeros(wire: Tensor, places: Tensor, segment: PackedSegment) -> Tensor:
    checksums = wire.narrow(1, 8 * segment.checksum, 8).flatten().clone().view(torch.int64)
    own = places.narrow(0, segment.places, ceil_div(segment.numel, zeros.WORD))
    return zeros.as_mask(own, segment.numel) & (zeros.agreed(checksums) & ~zeros.OFFER != 0)
