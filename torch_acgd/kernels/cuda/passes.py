"""The kernels. They follow `piecewise` operation by operation, a tile at a time.

Only the format (`BITS`, with 0 for raw values, and `BALANCED`) and the gradient's dtype choose a binary. Numbers have
fixed types, nothing is specialized on a value or an address, and a missing tensor is a switch read at run time. So
nothing compiles in mid-training, and the binary that passed the self-check is the one that runs.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

from .. import formats, plan
from ..flags import FURTHER_HALVINGS, OK, OVERFLOW, SPARSE, STALE, ZERO
from . import tiles
from .balanced import load_scales, locate_codes, reciprocal, scale_code, scales_of_entries
from .floats import load_field, load_values, store_field, store_values
from .randomness import message_key
from .rotated import decode_rotated, encode_rotated

_BLOCK = tl.constexpr(formats.BLOCK)
_ROWS = tl.constexpr(tiles.TILE_BLOCKS)
_LIMIT = tl.constexpr(formats.LIMIT[torch.float32])
_NAN_BITS = tl.constexpr(0x7FC00000)  # Triton checks that a global still equals itself, which a NaN does not
_NUMEL, _VALUE, _SHIFT = map(tl.constexpr, (plan.NUMEL, plan.VALUE, plan.SHIFT))
_PAYLOAD, _FLAG, _SALT, _WIDTH = map(tl.constexpr, (plan.PAYLOAD, plan.FLAG, plan.SALT, plan.WIDTH))
_ZERO, _OK, _SPARSE, _STALE, _OVERFLOW = map(tl.constexpr, (ZERO, OK, SPARSE, STALE, OVERFLOW))
_FURTHER = tl.constexpr(2.0**-FURTHER_HALVINGS)
_LINES, _TRACE = tl.constexpr(tiles.TILE_LINES), tl.constexpr(formats.TRACE)
_FIRST_TILE = tl.constexpr(tiles.FIRST_TILE)


def _unspecialized(kernel: Callable[..., None]) -> Any:
    names = [name for name in inspect.signature(kernel).parameters if not name.isupper()]
    return triton.jit(kernel, do_not_specialize=names)


@triton.jit
def _open(table: tl.tensor, segments: tl.tensor, tile: tl.tensor) -> tuple[tl.tensor, ...]:
    """A tile's segment and its size, the tile's start in it, its entries' offsets from there, and which exist."""
    segment = table + tl.load(segments + tile) * (_FIRST_TILE + 1)
    numel, start = tl.load(segment + _NUMEL), (tile - tl.load(segment + _FIRST_TILE)) * (_ROWS * _BLOCK)
    lane = tl.arange(0, _ROWS)[:, None] * _BLOCK + tl.arange(0, _BLOCK)[None, :]
    return segment, numel, start, lane, lane < tl.minimum(numel - start, _ROWS * _BLOCK).to(tl.int32)


@triton.jit
def _raise_peak(peak: tl.tensor, x: tl.tensor) -> None:
    """Magnitudes sort as their bits do, so `peak` is taken for an integer."""
    tl.atomic_max(peak, tl.max(x.to(tl.int32, bitcast=True) & 0x7FFFFFFF), sem="relaxed")


@triton.jit
def _load_inputs(
    values: tl.tensor,
    shifts: tl.tensor,
    has_shifts: tl.tensor,
    scale: tl.tensor,
    has_scale: tl.tensor,
    inside: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The gradient without its loss scale, and the shift. What does not exist is zero."""
    x = load_values(values, inside)
    if has_scale != 0:
        x = tl.where(inside, x * tl.div_rn(1.0, tl.load(scale)), 0.0)
    return x, tl.load(shifts, inside & (has_shifts != 0), other=0.0)


@_unspecialized
def survey(
    table: tl.tensor,
    segments: tl.tensor,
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
    COLUMNS: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """A program writes the codes of a few rows of a `balanced` band or, once those are known, of a few `COLUMNS`.

    It adds up whole lines by itself. Atomic additions would come in any order, and runs would not repeat.
    """
    program = tl.program_id(0).to(tl.int64)
    worker, tile = program // count, program % count
    segment = table + tl.load(segments + tile) * (_FIRST_TILE + 1)
    numel, width = tl.load(segment + _NUMEL), tl.load(segment + _WIDTH)
    values += worker * values_stride + tl.load(segment + _VALUE)
    shifts += worker * shifts_stride + tl.load(segment + _SHIFT)
    rows, columns = locate_codes(
        wire + worker * wire_stride + tl.load(segment + _PAYLOAD), numel, width, BITS
    )
    height, lines = numel // width, (tile - tl.load(segment + _FIRST_TILE)) * _LINES + tl.arange(0, _LINES)

    squares, nonzero = tl.zeros((_LINES, _LINES), tl.float32), tl.zeros((_LINES, _LINES), tl.int32)
    for start in range(0, height if COLUMNS else width, _LINES):
        if COLUMNS:
            row, column = start + tl.arange(0, _LINES), lines
        else:
            row, column = lines, start + tl.arange(0, _LINES)
        at, inside = (
            row[:, None] * width + column[None, :],
            (row < height)[:, None] & (column < width)[None, :],
        )
        x, shift = _load_inputs(values + at, shifts + at, has_shifts, scale, has_scale, inside)
        x -= shift
        if COLUMNS:
            x *= reciprocal(load_scales(rows + row, row < height))[:, None]
            squares += tl.where(x == 0, 0.0, x * x + _TRACE)
        else:
            squares += x * x
            nonzero |= x.to(tl.int32, bitcast=True) & 0x7FFFFFFF
    if COLUMNS:
        energy = tl.sum(squares, 0)
        tl.store(columns + lines, scale_code(energy, energy == 0), mask=lines < width)
    else:
        energy = tl.div_rn(tl.sum(squares, 1), width.to(tl.float32))
        tl.store(rows + lines, scale_code(energy, tl.max(nonzero, 1) == 0), mask=lines < height)


@_unspecialized
def encode(
    table: tl.tensor,
    segments: tl.tensor,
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
    seed: tl.int64,
    peaks: tl.tensor,
    nonzeros: tl.tensor,
    segment_count: tl.int64,
    has_peaks: tl.int32,
    BITS: tl.constexpr,
    BALANCED: tl.constexpr,
) -> None:
    """A program encodes one tile of one row. It sets its segment's flag on an overflow, but never clears it."""
    program = tl.program_id(0).to(tl.int64)
    row = program // count
    segment, numel, start, lane, inside = _open(table, segments, program % count)
    values_at = values + row * values_stride + tl.load(segment + _VALUE) + start + lane
    shifts_at = shifts + row * shifts_stride + tl.load(segment + _SHIFT) + start + lane
    gradient, shift = _load_inputs(values_at, shifts_at, has_shifts, scale, has_scale, inside)
    x = gradient - shift
    if has_peaks != 0:
        index = row * segment_count + tl.load(segments + program % count)
        _raise_peak(peaks + 3 * index, gradient)
        _raise_peak(peaks + 3 * index + 1, shift)
        _raise_peak(peaks + 3 * index + 2, x)
        tl.atomic_add(nonzeros + index, tl.sum(tl.where(gradient == 0, 0, 1)).to(tl.int64), sem="relaxed")

    message = wire + row * wire_stride
    overflow = tl.max(tl.where(tl.abs(x) < _LIMIT, 0, _OVERFLOW))
    tl.store(message + tl.load(segment + _FLAG), overflow.to(tl.uint8), mask=overflow != 0)
    payload = message + tl.load(segment + _PAYLOAD)
    if BITS == 0:
        store_field(payload, start + lane, x, inside, values.dtype.element_ty)
    else:
        if BALANCED:
            width = tl.load(segment + _WIDTH)
            by_row, by_column = scales_of_entries(payload, numel, width, start, lane, inside, BITS)
            x = x * reciprocal(by_row) * reciprocal(by_column)
        encode_rotated(x, payload, numel, start, message_key(seed, tl.load(segment + _SALT), row), BITS)


@triton.jit
def _halved(times: tl.tensor) -> tl.tensor:
    return ((127 - times) << 23).to(tl.float32, bitcast=True)


@triton.jit
def _factors(flag: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """`flags.factors`: for the rate, the shifts and the result."""
    number = tl.minimum(tl.maximum(flag, _OK), _OVERFLOW)
    stale = (number >= _STALE) & (number < _OVERFLOW)
    result = tl.where(number == _OVERFLOW - 1, 0.0, _halved(number - _STALE))
    rate = tl.where(number >= _SPARSE, 0.0, _halved(number - _OK))
    kept = tl.where(stale, result * _FURTHER, tl.where(number == _SPARSE, 0.0, 1.0))
    return rate, kept, tl.where(stale, result, 1.0)


@triton.jit
def _move(
    at: tl.tensor, kept: tl.tensor, step: tl.tensor, skipped: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """Multiply a shift by `kept` and add `step`. Returns the shift as it was."""
    shift = tl.load(at, mask=inside)
    tl.store(at, shift * kept + tl.where(skipped, 0.0, step), mask=inside)
    return shift


@_unspecialized
def combine(
    table: tl.tensor,
    segments: tl.tensor,
    seed: tl.int64,
    wire: tl.tensor,
    wire_stride: tl.int64,
    rows: tl.int64,
    weight: tl.float32,
    rate: tl.float32,
    out: tl.tensor,
    has_out: tl.int32,
    mean: tl.tensor,
    has_mean: tl.int32,
    own: tl.tensor,
    own_stride: tl.int64,
    own_row: tl.int64,
    own_rows: tl.int64,
    scale: tl.tensor,
    has_scale: tl.int32,
    flags: tl.tensor,
    has_flags: tl.int32,
    BITS: tl.constexpr,
    BALANCED: tl.constexpr,
) -> None:
    """A program decodes one tile of every row, and adds them in order. `weight` is 1 / `rows`."""
    tile = tl.program_id(0).to(tl.int64)
    segment, numel, start, lane, inside = _open(table, segments, tile)
    shift, salt = tl.load(segment + _SHIFT) + start, tl.load(segment + _SALT)
    flag = tl.load(flags + tl.load(segments + tile), mask=has_flags != 0, other=_OK).to(tl.int32)
    skipped = (flag == _ZERO) | (flag >= _OVERFLOW)
    rate_factor, kept, result_factor = _factors(flag)
    damped_rate = rate_factor * rate

    payload = wire + tl.load(segment + _PAYLOAD)
    total = tl.zeros(lane.shape, tl.float32)
    for i in range(rows):
        row = tl.cast(i, tl.int64)
        if BITS == 0:
            message = load_field(payload + row * wire_stride, start + lane, inside, out.dtype.element_ty)
        else:
            key = message_key(seed, salt, row)
            message = decode_rotated(payload + row * wire_stride, numel, start, key, BITS)
            if BALANCED:
                width, at = tl.load(segment + _WIDTH), payload + row * wire_stride
                by_row, by_column = scales_of_entries(at, numel, width, start, lane, inside, BITS)
                message = message * by_column * by_row
        if (row >= own_row) & (row - own_row < own_rows):
            own_at = own + (row - own_row) * own_stride + shift + lane
            _move(own_at, kept, message * damped_rate, skipped, inside)
        total = tl.where(row == 0, message, total + message)  # 0 + m would lose the sign of a zero

    result = total * weight
    if has_mean != 0:
        result = _move(mean + shift + lane, kept, result * damped_rate, skipped, inside) + result
    if has_out != 0:
        if has_scale != 0:
            result_factor *= tl.load(scale)
        result *= result_factor
        instead = tl.where(flag == _ZERO, 0, _NAN_BITS).to(tl.int32).to(tl.float32, bitcast=True)
        result = tl.where(skipped, instead, result)
        store_values(out + tl.load(segment + _VALUE) + start + lane, result, inside)
