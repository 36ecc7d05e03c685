"""The two passes in plain torch, a piece at a time: for any device, and for a user's own compressor."""

import torch
from torch import Tensor

from . import reference
from .formats import LIMIT, Raw, working_dtype
from .hashing import message_seed
from .plan import Combining, Encoding
from .verdicts import OVERFLOW, PLAIN, SILENT, pace


def narrow(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert to `dtype`. A finite value stays finite: compression noise must not cause an overflow."""
    if x.dtype == dtype:
        return x
    top = torch.finfo(dtype).max
    return torch.where(x.isinf(), x, x.clamp(-top, top)).to(dtype)


def encode(job: Encoding) -> None:
    plan = job.plan
    fmt, real = plan.codec.format, working_dtype(plan.dtype)
    for row, wire in enumerate(job.wire):
        for index, (piece, nbytes) in enumerate(zip(plan.pieces, plan.nbytes, strict=True)):
            x = job.values[row].narrow(0, piece.value, piece.numel).to(real)
            if job.scale is not None:
                x = x * job.scale.to(real).reciprocal()
            if job.shifts is not None:
                shift = job.shifts[row].narrow(0, piece.shift, piece.numel)
                if job.peaks is not None:
                    job.peaks[row, index] = torch.stack([x.abs().max(), shift.abs().max()])
                x = x - shift
            sound = x.abs().max() < LIMIT[real]
            wire[piece.flag].copy_(torch.where(sound, PLAIN, OVERFLOW))
            seed = message_seed(job.base, piece.salt, job.rank + row)
            if fmt is None:
                # The flag reports an overflow, so a user's function need not cope with one.
                payload = plan.codec.encode(torch.where(sound, x, 0), seed)
            else:
                payload = reference.encode(fmt, narrow(x, plan.dtype) if isinstance(fmt, Raw) else x, seed)
            wire.narrow(0, piece.payload, nbytes).copy_(payload)


def combine(job: Combining) -> None:
    plan = job.plan
    fmt, real = plan.codec.format, working_dtype(plan.dtype)
    for index, (piece, nbytes) in enumerate(zip(plan.pieces, plan.nbytes, strict=True)):
        verdict = job.wire.new_full((), PLAIN) if job.verdicts is None else job.verdicts[index]
        silent, overflow, rate = verdict == SILENT, verdict >= OVERFLOW, pace(verdict).to(real) * job.rate
        total = job.wire.new_empty(0)
        for row, wire in enumerate(job.wire):
            payload = wire.narrow(0, piece.payload, nbytes)
            if payload.storage_offset() % 8:
                payload = payload.clone()
            seed = message_seed(job.base, piece.salt, job.rank + row)
            if fmt is None:
                message = plan.codec.decode(payload, piece.numel, seed, real)
            else:
                message = reference.decode(fmt, payload, piece.numel, seed, plan.dtype)
            if job.own is not None and 0 <= row - job.own_row < len(job.own):
                own = job.own[row - job.own_row].narrow(0, piece.shift, piece.numel)
                own += torch.where(silent | overflow, 0, message * rate)
            total = total + message if row else message
        result = average = total * (1 / len(job.wire))
        if job.mean is not None:
            mean = job.mean.narrow(0, piece.shift, piece.numel)
            result = mean + average
            mean += torch.where(silent | overflow, 0, average * rate)
        if job.out is not None:
            result = result if job.scale is None else result * job.scale.to(real)
            result = narrow(torch.where(overflow, torch.nan, torch.where(silent, 0, result)), plan.dtype)
            job.out.narrow(0, piece.value, piece.numel).copy_(result)
