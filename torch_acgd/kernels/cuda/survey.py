"""The kernel that comes before `encode`. It presets the flags and findings, and finds the scales of `balanced`."""

import triton
import triton.language as tl

from .. import flags, formats
from .balanced import load_scales, locate_codes, reciprocal, scale_code
from .common import (
    COLUMNS,
    FLAG,
    NUMEL,
    PAYLOAD,
    ROLE,
    SALT,
    SHIFT,
    SHIFTED,
    UNCOMPRESSED,
    VALUE,
    WIDTH,
    load_inputs,
    unspecialized,
)
from .judging import FINDINGS, OK, start_findings

WARPS = 16  # a program walks a whole band, so it needs many loads in flight
_HEIGHT, _BREADTH = tl.constexpr(32), tl.constexpr(128)  # of the patch that it reads at a time
_TRACE = tl.constexpr(formats.TRACE)
_STALE_LINE_RATIO, _CHECK_LINES_EVERY = map(tl.constexpr, (flags.STALE_LINE_RATIO, flags.CHECK_LINES_EVERY))


@triton.jit
def _survey_lines(
    values: tl.tensor,
    shifts: tl.tensor,
    shifted: tl.tensor,
    scale: tl.tensor,
    scaled: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    row_codes: tl.tensor,
    column_codes: tl.tensor,
    checks_lines: tl.tensor,
    OF_COLUMNS: tl.constexpr,
) -> tl.tensor:
    """Write the codes of a band's rows or, once those are known, of its columns. Returns 1 if one is a stale line.

    It adds up whole lines by itself. Atomic additions would come in any order, and runs would not repeat.
    """
    along: tl.constexpr = 0 if OF_COLUMNS else 1
    first, stale = tl.zeros((), tl.int64), tl.zeros((), tl.int32)
    while first < (width if OF_COLUMNS else height):
        squares, nonzero = tl.zeros((_HEIGHT, _BREADTH), tl.float32), tl.zeros((_HEIGHT, _BREADTH), tl.int32)
        top_gradient, top_shift, start = squares, squares, tl.zeros((), tl.int64)
        while start < (height if OF_COLUMNS else width):
            row = (start if OF_COLUMNS else first) + tl.arange(0, _HEIGHT)
            column = (first if OF_COLUMNS else start) + tl.arange(0, _BREADTH)
            at = row[:, None] * width + column[None, :]
            inside = (row < height)[:, None] & (column < width)[None, :]
            x, shift = load_inputs(values + at, shifts + at, shifted, scale, scaled, inside)
            top_gradient, top_shift = (
                tl.maximum(top_gradient, tl.abs(x)),
                tl.maximum(top_shift, tl.abs(shift)),
            )
            x -= shift
            if OF_COLUMNS:
                x *= reciprocal(load_scales(row_codes + row, row < height))[:, None]
                squares += tl.where(x == 0, 0.0, x * x + _TRACE)
            else:
                squares += x * x
                nonzero |= x.to(tl.int32, bitcast=True) & 0x7FFFFFFF
            start += _HEIGHT if OF_COLUMNS else _BREADTH
        if OF_COLUMNS:
            lines, energy = first + tl.arange(0, _BREADTH), tl.sum(squares, 0)
            tl.store(column_codes + lines, scale_code(energy, energy == 0), mask=lines < width)
        else:
            lines, energy = first + tl.arange(0, _HEIGHT), tl.div_rn(tl.sum(squares, 1), width.to(tl.float32))
            tl.store(row_codes + lines, scale_code(energy, tl.max(nonzero, 1) == 0), mask=lines < height)
        if checks_lines:
            dwarfed = tl.max(top_shift, along) > tl.max(top_gradient, along) * _STALE_LINE_RATIO
            stale |= tl.max(dwarfed.to(tl.int32))
        first += _BREADTH if OF_COLUMNS else _HEIGHT
    return stale


@unspecialized
def survey(
    table: tl.tensor,
    count: tl.int64,
    values: tl.tensor,
    values_stride: tl.int64,
    wire: tl.tensor,
    wire_stride: tl.int64,
    shifts: tl.tensor,
    shifts_stride: tl.int64,
    has_shifts: tl.int32,
    scale: tl.tensor,
    has_scale: tl.int32,
    findings: tl.tensor,
    has_findings: tl.int32,
    relayed: tl.tensor,
    has_relayed: tl.int32,
    turn: tl.int64,
    BITS: tl.constexpr,
    BALANCED: tl.constexpr,
) -> None:
    """A program takes one segment of one row. The bands whose salts match the `turn` are checked for stale lines."""
    program = tl.program_id(0).to(tl.int64)
    worker, index = program // count, program % count
    segment, message = table + index * COLUMNS, wire + worker * wire_stride
    role, stale = tl.load(segment + ROLE), tl.zeros((), tl.int32)
    flag = tl.load(relayed + index, mask=(has_relayed != 0) & (role != UNCOMPRESSED), other=OK)
    tl.store(message + tl.load(segment + FLAG), flag)
    if BALANCED:  # noqa: SIM102 (this is decided when compiling, and the next line at run time)
        if role != UNCOMPRESSED:
            numel, width = tl.load(segment + NUMEL), tl.load(segment + WIDTH)
            band = values + worker * values_stride + tl.load(segment + VALUE)
            shift = shifts + worker * shifts_stride + tl.load(segment + SHIFT)
            shifted, scaled, height = (has_shifts != 0) & (role == SHIFTED), has_scale != 0, numel // width
            rows, columns = locate_codes(message + tl.load(segment + PAYLOAD), numel, width, BITS)
            due = (has_findings != 0) & (height > 1) & (tl.load(segment + SALT) % _CHECK_LINES_EVERY == turn)
            stale = _survey_lines(
                band, shift, shifted, scale, scaled, height, width, rows, columns, due, False
            )
            tl.debug_barrier()  # every warp reads the rows' codes that the others wrote
            stale |= _survey_lines(
                band, shift, shifted, scale, scaled, height, width, rows, columns, due, True
            )
    if has_findings != 0:
        start_findings(findings + program * FINDINGS, stale)
