"""The kernel before `encode`. It presets the flags, checksums and findings, and finds the scales of `balanced`."""

import triton
import triton.language as tl

from .. import formats
from .balanced import load_codes, locate_codes, reciprocal, scale_code
from .common import (
    COLUMNS,
    FLAG,
    NUMEL,
    PAYLOAD,
    ROLE,
    SHIFT,
    SHIFTED,
    UNCOMPRESSED,
    VALUE,
    WIDTH,
    load_inputs,
    unspecialized,
)
from .flags import FINDINGS, HAS_DEAD_LINE, NO_ZERO_LINE, OK, ZERO_LINE, start_findings
from .zeros import checksum_at

WARPS = 16  # a program walks a whole band, so it needs many loads in flight
_HEIGHT, _BREADTH = tl.constexpr(32), tl.constexpr(128)  # of the patch that it reads at a time
_TRACE = tl.constexpr(formats.TRACE)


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
    OF_COLUMNS: tl.constexpr,
) -> tl.tensor:
    """Write the codes of a band's rows or, once those are known, of its columns. Returns `flags.judge_lines`.

    It adds up whole lines by itself. Atomic additions would come in any order, and runs would not repeat.
    """
    along: tl.constexpr = 0 if OF_COLUMNS else 1
    first, found = tl.zeros((), tl.int64), tl.zeros((), tl.int32)
    while first < (width if OF_COLUMNS else height):
        squares, start = tl.zeros((_HEIGHT, _BREADTH), tl.float32), tl.zeros((), tl.int64)
        in_gradient = tl.zeros((_HEIGHT, _BREADTH), tl.int32)  # all the bits that have been set
        in_difference = in_gradient
        while start < (height if OF_COLUMNS else width):
            row = (start if OF_COLUMNS else first) + tl.arange(0, _HEIGHT)
            column = (first if OF_COLUMNS else start) + tl.arange(0, _BREADTH)
            at = row[:, None] * width + column[None, :]
            inside = (row < height)[:, None] & (column < width)[None, :]
            x, shift = load_inputs(values + at, shifts + at, shifted, scale, scaled, inside)
            in_gradient |= x.to(tl.int32, bitcast=True)
            x -= shift
            if OF_COLUMNS:
                x *= reciprocal(load_codes(row_codes + row, row < height))[:, None]
                squares += tl.where(x == 0, 0.0, x * x + _TRACE)
            else:
                squares += x * x
                in_difference |= x.to(tl.int32, bitcast=True)
            start += _HEIGHT if OF_COLUMNS else _BREADTH
        if OF_COLUMNS:
            lines, energy = first + tl.arange(0, _BREADTH), tl.sum(squares, 0)
            is_zero = energy == 0
            tl.store(column_codes + lines, scale_code(energy, is_zero), mask=lines < width)
        else:
            lines, energy = first + tl.arange(0, _HEIGHT), tl.div_rn(tl.sum(squares, 1), width.to(tl.float32))
            is_zero = tl.max(in_difference & 0x7FFFFFFF, 1) == 0
            tl.store(row_codes + lines, scale_code(energy, is_zero), mask=lines < height)
        if shifted:
            zero_line = (tl.max(in_gradient & 0x7FFFFFFF, along) == 0) & (
                lines < (width if OF_COLUMNS else height)
            )
            news = tl.where(zero_line, tl.where(is_zero, ZERO_LINE, HAS_DEAD_LINE), NO_ZERO_LINE)
            found = tl.maximum(found, tl.max(news))
        first += _BREADTH if OF_COLUMNS else _HEIGHT
    return found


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
    has_places: tl.int32,
    checksums: tl.tensor,
    has_checksums: tl.int32,
    BITS: tl.constexpr,
    BALANCED: tl.constexpr,
) -> None:
    """A program takes one segment of one row."""
    program = tl.program_id(0).to(tl.int64)
    worker, index = program // count, program % count
    segment, message = table + index * COLUMNS, wire + worker * wire_stride
    role, found = tl.load(segment + ROLE), tl.zeros((), tl.int32)
    flag = tl.load(relayed + index, mask=(has_relayed != 0) & (role != UNCOMPRESSED), other=OK)
    tl.store(message + tl.load(segment + FLAG), flag)
    checksum = tl.load(checksums + index, mask=(has_checksums != 0) & (role != UNCOMPRESSED), other=0)
    tl.store(
        checksum_at(message, segment),
        checksum,
        mask=((has_places | has_checksums) != 0) & (role != UNCOMPRESSED),
    )
    if BALANCED:  # noqa: SIM102 (this is decided when compiling, and the next line at run time)
        if role != UNCOMPRESSED:
            numel, width = tl.load(segment + NUMEL), tl.load(segment + WIDTH)
            band = values + worker * values_stride + tl.load(segment + VALUE)
            shift = shifts + worker * shifts_stride + tl.load(segment + SHIFT)
            shifted, scaled, height = (has_shifts != 0) & (role == SHIFTED), has_scale != 0, numel // width
            rows, columns = locate_codes(message + tl.load(segment + PAYLOAD), numel, width, BITS)
            found = _survey_lines(band, shift, shifted, scale, scaled, height, width, rows, columns, False)
            tl.debug_barrier()  # every warp reads the rows' codes that the others wrote
            more = _survey_lines(band, shift, shifted, scale, scaled, height, width, rows, columns, True)
            found = tl.maximum(found, more)
    if has_findings != 0:
        start_findings(findings + program * FINDINGS, found)
