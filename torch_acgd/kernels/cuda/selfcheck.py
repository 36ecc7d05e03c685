"""Compares a back end with the reference, on the device itself. Only this makes the host wait."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .. import split_jobs
from ..flags import DEAD_LINE, OK, OVERFLOW, STALE, ZERO
from ..formats import BLOCK, Balanced, Raw, Rotated, ceil_div, round_up
from ..hashing import derive
from ..plan import Codec, Combining, Encoding, JoinedPlan, PackedSegment, Plan, Role, payload_bytes
from ..zeros import WORD

# The first has several tiles and patches. The last two have no shifts, and the very last is not compressed.
_SHAPES = ((33, 35), (5,), (2, 130), (3,), (4,))
_RAW: Any = SimpleNamespace(format=Raw(), nbytes=Raw().nbytes)
_UNWRITTEN = 0xA5
# An encoder may add up a block in another order. That moves a scale by a rounding error, and at times puts an
# entry on the other side of a threshold, which moves its block's scale by up to a percent or so.
_MOST_WRONG_CODES, _SCALE_TOLERANCE = 0.002, 0.02


class Disagreement(Exception):
    """A back end's result is not the reference's."""


def spaced_plan(
    codec: Codec, dtype: torch.dtype, shapes: Sequence[int | tuple[int, ...]], joined: bool = False
) -> Plan:
    """Segments at odd offsets, with gaps between them where a stray write would show.

    If it is `joined`, the last segment but one has no shifts, and the last is not compressed.
    """
    first_peaks = ceil_div(len(shapes), 8)
    segments, value, payload = [], 1, 8 * (first_peaks + 2 * len(shapes))
    for index, shape in enumerate(shapes):
        numel, width = (shape, shape) if isinstance(shape, int) else (math.prod(shape), shape[-1])
        offsets = (value, value + 2 * index + 1, payload, index)
        words = (first_peaks + index, first_peaks + len(shapes) + index, value // WORD + 2 * index + 1)
        segments.append(PackedSegment(numel, *offsets, derive(index), width, *words))
        value += numel + 3
        is_raw = joined and index == len(shapes) - 1
        payload += round_up(payload_bytes(_RAW if is_raw else codec, dtype, numel, width), 8) + 8
    if not joined:
        return Plan(codec, dtype, segments)
    parts = (
        Plan(codec, dtype, segments[:-2]),
        Plan(codec, dtype, segments[-2:-1]),
        Plan(_RAW, dtype, segments[-1:]),
    )
    return JoinedPlan(dict(zip(Role, parts, strict=True)))


def same_bits(a: Tensor, b: Tensor) -> bool:
    """Any NaN counts as any other."""
    return bool((((a == b) & (a.signbit() == b.signbit())) | (a.isnan() & b.isnan())).all())


def compare_encode(encode: Callable[[Encoding], None], job: Encoding) -> None:
    """Run `job` by `encode`, and raise unless the message is the reference's, but for rounding."""
    expected = job.wire.clone()
    places = None if job.places is None else job.places.clone()
    split_jobs.encode(job._replace(wire=expected, places=places))
    encode(job)
    if places is not None and job.places is not None and not torch.equal(job.places, places):
        raise Disagreement("encode found other zeros than the reference")
    found, expected = job.wire.to("cpu", copy=True), expected.cpu()
    for plan, ours, theirs in (
        (p, *rows) for p in job.plan.parts.values() for rows in zip(found, expected, strict=True)
    ):
        for segment, nbytes in zip(plan.segments, plan.nbytes, strict=True):
            a, b = (row.narrow(0, segment.payload, nbytes) for row in (ours, theirs))
            if not _payloads_agree(
                plan, segment, a.clone(), b.clone(), bool(theirs[segment.flag] >= OVERFLOW)
            ):
                raise Disagreement("encode wrote another payload than the reference")
            a.copy_(b)
            if job.guarded_rate:
                a, b = (row.narrow(0, 8 * segment.peaks, 8).view(torch.float32) for row in (ours, theirs))
                if not same_bits(a, b):
                    raise Disagreement("encode found other peaks than the reference")
                a.copy_(b)
    if not torch.equal(found, expected):
        raise Disagreement(
            "encode wrote other flags or checksums than the reference, or outside its payloads"
        )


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
    outputs = ("out", "mean", "own", "flags", "checksums")
    expected = {name: t.clone() for name in outputs if (t := getattr(job, name)) is not None}
    split_jobs.combine(job._replace(**expected))
    combine(job)
    for name, tensor in expected.items():
        if not same_bits(getattr(job, name), tensor):
            raise Disagreement(f"combine gave other bits than the reference for {name!r}")


@torch.no_grad()
def run(backend: ModuleType, codec: Codec, dtype: torch.dtype, device: torch.device) -> None:
    """Raise unless both passes agree with the reference, with every option and with none."""
    plan, rows = spaced_plan(codec, dtype, _SHAPES, joined=True), 2
    generator = torch.Generator("cpu").manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    values, shifts = noise(rows, plan.value_end + 8), noise(rows, plan.shift_end + 8)
    large, short, wide, *_ = plan.segments
    for index, size in enumerate((0.0, torch.finfo(dtype).max ** 0.8, 1e-30)):
        values.narrow(1, large.value + index * BLOCK, BLOCK).mul_(size)
    values[1, short.value] = torch.nan
    values[0, wide.value + wide.width : wide.value + wide.numel] = 0  # a dead line
    seed, is_balanced = derive(1), isinstance(codec.format, Balanced)
    places = values.new_zeros((rows, plan.places_end + 1), dtype=torch.int64) if is_balanced else None
    values, scale = values.to(dtype), torch.full((1,), 3.0, dtype=torch.float32, device=device)
    wire = torch.full((rows, round_up(plan.payload_end + 8, 8)), _UNWRITTEN, dtype=torch.uint8, device=device)
    out, mean = torch.zeros_like(values[0]), noise(plan.shift_end + 8)
    sums = torch.arange(plan.flagged, device=device) << 40
    flags = wire.new_tensor([OK + 7, STALE + 2, DEAD_LINE, ZERO])

    compare_encode(backend.encode, Encoding(plan, 1, 0, values[1:], wire[:1], relayed=flags, checksums=sums))
    compare_combine(backend.combine, Combining(plan, 1, 0, wire[:1], out))
    compare_encode(backend.encode, Encoding(plan, seed, 5, values, wire, shifts, scale, 0.3, places=places))
    job = Combining(plan, seed, 5, wire, out, mean, shifts[:1], own_row=1, rate=0.3, scale=scale, flags=flags)
    if places is not None:
        job = job._replace(places=places[0], checksums=sums)
    compare_combine(backend.combine, job)
    compare_combine(backend.combine, job._replace(agrees=True, guarded=True))
