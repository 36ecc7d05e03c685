"""Compares a back end with the reference, on the device itself. Only this makes the host wait."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import torch
from torch import Tensor

from .. import piecewise
from ..flags import OK, OVERFLOW, SPARSE, STALE, ZERO
from ..formats import BLOCK, Balanced, Raw, Rotated, ceil_div
from ..hashing import derive
from ..plan import Codec, Combining, Encoding, PackedSegment, Plan, payload_bytes

_SHAPES = ((33, 35), (5,))  # the first has more than one tile of values, of rows and of columns
_UNWRITTEN = 0xA5
# An encoder may add up a block in another order. That moves a scale by a rounding error, and at times puts an
# entry on the other side of a threshold, which moves its block's scale by up to a percent or so.
_MOST_WRONG_CODES, _SCALE_TOLERANCE = 0.002, 0.02


class Disagreement(Exception):
    """A back end's result is not the reference's."""


def spaced_plan(codec: Codec, dtype: torch.dtype, shapes: Sequence[int | tuple[int, ...]]) -> Plan:
    """Segments at odd offsets, with gaps between them where a stray write would show."""
    segments, value, payload = [], 1, ceil_div(len(shapes), 8) * 8
    for index, shape in enumerate(shapes):
        numel, width = (shape, shape) if isinstance(shape, int) else (math.prod(shape), shape[-1])
        segments.append(
            PackedSegment(numel, value, value + 2 * index + 1, payload, index, derive(index), width)
        )
        value += numel + 3
        payload += ceil_div(payload_bytes(codec, dtype, numel, width), 8) * 8 + 8
    return Plan(codec, dtype, segments)


def same_bits(a: Tensor, b: Tensor) -> bool:
    """Any NaN counts as any other."""
    return bool((((a == b) & (a.signbit() == b.signbit())) | (a.isnan() & b.isnan())).all())


def compare_encode(encode: Callable[[Encoding], None], job: Encoding) -> None:
    """Run `job` by `encode`, and raise unless the message is the reference's, but for rounding."""
    plan, expected = job.plan, job.wire.clone()
    findings = {name: t.clone() for name in ("peaks", "nonzeros") if (t := getattr(job, name)) is not None}
    piecewise.encode(job._replace(wire=expected, **findings))
    encode(job)
    for name, tensor in findings.items():
        if not same_bits(getattr(job, name), tensor):
            raise Disagreement(f"encode found other {name} than the reference")
    found, expected = job.wire.to("cpu", copy=True), expected.cpu()
    for segment, nbytes in zip(plan.segments, plan.nbytes, strict=True):
        for ours, theirs in zip(found, expected, strict=True):
            a, b = (row.narrow(0, segment.payload, nbytes) for row in (ours, theirs))
            overflow = bool(theirs[segment.flag] == OVERFLOW)
            if not _payloads_agree(plan, segment, a.clone(), b.clone(), overflow):
                raise Disagreement("encode wrote another payload than the reference")
            a.copy_(b)
    if not torch.equal(found, expected):
        raise Disagreement("encode wrote other flags than the reference, or outside its payloads")


def _payloads_agree(plan: Plan, segment: PackedSegment, a: Tensor, b: Tensor, overflow: bool) -> bool:
    if isinstance(plan.codec.format, Raw):
        return same_bits(a.view(plan.dtype), b.view(plan.dtype))
    if isinstance(plan.codec.format, Balanced):
        end = Rotated(plan.codec.format.bits).nbytes(segment.numel, plan.dtype)
        if not torch.equal(a[end:], b[end:]):
            return False
        a, b = a[:end], b[:end]
    blocks = ceil_div(segment.numel, BLOCK)
    our_codes, their_codes = (payload[: -4 * blocks].view(blocks, -1) for payload in (a, b))
    ours, theirs = (payload[-4 * blocks :].view(torch.float32) for payload in (a, b))
    meaningless = (theirs == 0) | (theirs.isnan() & overflow)  # the codes of a block of zeros or of NaNs
    wrong = ((our_codes != their_codes) & ~meaningless.unsqueeze(1)).sum(1)
    tolerance = torch.where(wrong > 0, _SCALE_TOLERANCE, 1e-5)
    close = ((ours - theirs).abs() <= tolerance * theirs) | (ours.isnan() & theirs.isnan())
    return bool(close.all()) and int(wrong.sum()) <= 1 + _MOST_WRONG_CODES * segment.numel


def compare_combine(combine: Callable[[Combining], None], job: Combining) -> None:
    """Run `job` by `combine`, and raise unless every bit is the reference's."""
    expected = {name: t.clone() for name in ("out", "mean", "own") if (t := getattr(job, name)) is not None}
    piecewise.combine(job._replace(**expected))
    combine(job)
    for name, tensor in expected.items():
        if not same_bits(getattr(job, name), tensor):
            raise Disagreement(f"combine gave other bits than the reference for {name!r}")


@torch.no_grad()
def run(backend: ModuleType, codec: Codec, dtype: torch.dtype, device: torch.device) -> None:
    """Raise unless both passes agree with the reference, with every option and with none."""
    plan, rows, base = spaced_plan(codec, dtype, _SHAPES), 3, derive(1)
    generator = torch.Generator("cpu").manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    values, shifts = noise(rows, plan.value_end + 8), noise(rows, plan.shift_end + 8)
    first, last = plan.segments
    for index, size in enumerate((0.0, torch.finfo(dtype).max ** 0.8, 1e-30)):
        values.narrow(1, first.value + index * BLOCK, BLOCK).mul_(size)
    values[1, last.value] = torch.nan
    values, scale = values.to(dtype), torch.full((1,), 3.0, dtype=torch.float32, device=device)
    wire = torch.full((rows, plan.payload_end + 8), _UNWRITTEN, dtype=torch.uint8, device=device)
    out, mean = torch.zeros_like(values[0]), noise(plan.shift_end + 8)

    compare_encode(backend.encode, Encoding(plan, 1, 0, values[:1], wire[:1]))
    compare_combine(backend.combine, Combining(plan, 1, 0, wire[:1], out))
    peaks = shifts.new_zeros((rows, len(_SHAPES), 3))
    nonzeros = shifts.new_zeros((rows, len(_SHAPES)), dtype=torch.long)
    compare_encode(backend.encode, Encoding(plan, base, 5, values, wire, shifts, scale, peaks, nonzeros))
    for flags in ((OK + 7, OVERFLOW), (STALE + 2, ZERO), (SPARSE, OK)):
        job = Combining(plan, base, 5, wire, out, mean.clone(), shifts[:1].clone(), own_row=1, rate=0.3)
        compare_combine(backend.combine, job._replace(scale=scale, flags=wire.new_tensor(flags)))
