"""The rules of `kernels.flags`, in Triton.

Between the kernels of one encoding, each row and segment has `FINDINGS` integers: the bits of its three peaks, and
`kernels.flags.judge_lines`.
"""

import triton
import triton.language as tl

from .. import flags
from .common import COLUMNS, FLAG, PEAKS, unspecialized
from .floats import load_field, store_field

ZERO, OK, DEAD_LINE, STALE = map(tl.constexpr, (flags.ZERO, flags.OK, flags.DEAD_LINE, flags.STALE))
OVERFLOW, RELAY_OVERFLOWED = tl.constexpr(flags.OVERFLOW), tl.constexpr(flags.RELAY_OVERFLOWED)
NO_ZERO_LINE, ZERO_LINE, HAS_DEAD_LINE = map(
    tl.constexpr, (flags.NO_ZERO_LINE, flags.ZERO_LINE, flags.HAS_DEAD_LINE)
)
_FIRST_HALVINGS = tl.constexpr(flags.FIRST_HALVINGS)
_FURTHER = tl.constexpr(2.0**-flags.FURTHER_HALVINGS)
_MOST_HALVINGS = tl.constexpr(flags.MOST_HALVINGS)
_STALE_RATIO, _USEFUL_RATIO = tl.constexpr(flags.STALE_RATIO), tl.constexpr(flags.USEFUL_RATIO)
_GRADIENT, _SHIFT, _DIFFERENCE, _LINES, FINDINGS = map(tl.constexpr, range(5))


@triton.jit
def start_findings(findings: tl.tensor, lines: tl.tensor) -> None:
    for field in tl.static_range(_LINES):
        tl.store(findings + field, 0)
    tl.store(findings + _LINES, lines.to(tl.int64))


@triton.jit
def _raise_peak(peak: tl.tensor, x: tl.tensor) -> None:
    """Magnitudes sort as their bits do."""
    tl.atomic_max(peak, tl.max(x.to(tl.int32, bitcast=True) & 0x7FFFFFFF).to(tl.int64), sem="relaxed")


@triton.jit
def add_findings(findings: tl.tensor, gradient: tl.tensor, shift: tl.tensor, difference: tl.tensor) -> None:
    _raise_peak(findings + _GRADIENT, gradient)
    _raise_peak(findings + _SHIFT, shift)
    _raise_peak(findings + _DIFFERENCE, difference)


@triton.jit
def _load_peak(peak: tl.tensor) -> tl.tensor:
    return tl.load(peak).to(tl.int32).to(tl.float32, bitcast=True)


@triton.jit
def _exponent(x: tl.tensor) -> tl.tensor:
    """That of `frexp`, plus a constant. A tiny number is scaled up first, since it may be subnormal."""
    tiny = x < 1e-30
    return (tl.where(tiny, x * 4294967296.0, x).to(tl.int32, bitcast=True) >> 23) - tl.where(tiny, 32, 0)


@unspecialized
def refine(
    table: tl.tensor,
    count: tl.int64,
    wire: tl.tensor,
    wire_stride: tl.int64,
    findings: tl.tensor,
    shifted_count: tl.int64,
    growth_offset: tl.int32,
) -> None:
    """`kernels.flags.refine`. A program takes one row of one of the first `shifted_count` segments."""
    program = tl.program_id(0).to(tl.int64)
    row, index = program // shifted_count, program % shifted_count
    segment, message = table + index * COLUMNS, wire + row * wire_stride
    findings += (row * count + index) * FINDINGS
    gradient, shift = _load_peak(findings + _GRADIENT), _load_peak(findings + _SHIFT)
    difference = _load_peak(findings + _DIFFERENCE)

    growth = _exponent(gradient) - _exponent(shift) + growth_offset
    lines = tl.load(findings + _LINES)
    at_first = tl.where(lines == NO_ZERO_LINE, 0, _FIRST_HALVINGS)
    flag = tl.where(shift == 0, at_first, tl.minimum(tl.maximum(growth, 0), _MOST_HALVINGS)) + OK
    dead = (lines == HAS_DEAD_LINE) & (difference > gradient * _USEFUL_RATIO)
    flag = tl.where(gradient == 0, ZERO, tl.where(dead, DEAD_LINE, flag))
    flag_at = message + tl.load(segment + FLAG)
    tl.store(flag_at, flag.to(tl.uint8), mask=tl.load(flag_at) == OK)
    pair = tl.arange(0, 2)
    peaks = tl.where(pair == 0, gradient, difference)
    store_field(message + 8 * tl.load(segment + PEAKS), pair, peaks, pair < 2, tl.float32)


@triton.jit
def agree(
    segment: tl.tensor, wire: tl.tensor, wire_stride: tl.tensor, rows: tl.tensor, guarded: tl.tensor
) -> tl.tensor:
    """The largest of the messages' flags for a segment, after `kernels.flags.mark_stale` if it is `guarded`."""
    flag_at, peaks_at, pair = (
        wire + tl.load(segment + FLAG),
        wire + 8 * tl.load(segment + PEAKS),
        tl.arange(0, 2),
    )
    row, flag, peaks = tl.zeros((), tl.int64), tl.zeros((), tl.int32), tl.zeros((2,), tl.int32)
    while row < rows:
        flag = tl.maximum(flag, tl.load(flag_at + row * wire_stride).to(tl.int32))
        found = load_field(peaks_at + row * wire_stride, pair, (pair < 2) & guarded, tl.float32)
        peaks = tl.maximum(peaks, found.to(tl.int32, bitcast=True) & 0x7FFFFFFF)
        row += 1
    gradient = tl.max(tl.where(pair == 0, peaks, 0)).to(tl.float32, bitcast=True)
    difference = tl.max(tl.where(pair == 1, peaks, 0)).to(tl.float32, bitcast=True)
    halvings = (tl.div_rn(difference, gradient).to(tl.int32, bitcast=True) >> 23) - (127 + 1)
    stale = tl.minimum(tl.maximum(halvings, 0) + STALE, OVERFLOW - 1)
    return tl.where((difference > gradient * _STALE_RATIO) & (flag != ZERO), tl.maximum(flag, stale), flag)


@triton.jit
def _halved(times: tl.tensor) -> tl.tensor:
    return ((127 - times) << 23).to(tl.float32, bitcast=True)


@triton.jit
def factors(flag: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """`kernels.flags.factors`: for the rate, the shifts and the result."""
    number = tl.minimum(tl.maximum(flag, OK), OVERFLOW)
    stale = (number >= STALE) & (number < OVERFLOW)
    result = tl.where(number == OVERFLOW - 1, 0.0, _halved(number - STALE))
    rate = tl.where(number >= DEAD_LINE, 0.0, _halved(number - OK))
    kept = tl.where(stale, result * _FURTHER, tl.where(number == DEAD_LINE, 0.0, 1.0))
    return rate, kept, tl.where(stale, result, 1.0)
