"""The two kernels. They follow `piecewise` operation by operation, a tile at a time.

Only the format (`BITS`, with 0 for raw values) and the gradient's dtype choose a binary. Numbers have fixed
types, nothing is specialized on a value or an address, and a missing tensor is a switch read at run time. So
nothing compiles in mid-training, and the binary that passed the self-check is the one that runs.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

from .. import formats, plan
from ..flags import OK, OVERFLOW, ZERO
from . import tiles
from .floats import load_field, load_values, store_field, store_values
from .randomness import message_key
from .rotated import decode_rotated, encode_rotated

_BLOCK = tl.constexpr(formats.BLOCK)
_ROWS = tl.constexpr(tiles.TILE_BLOCKS)
_LIMIT = tl.constexpr(formats.LIMIT[torch.float32])
_NAN_BITS = tl.constexpr(0x7FC00000)  # Triton checks that a global still equals itself, which a NaN does not
_NUMEL, _VALUE, _SHIFT = map(tl.constexpr, (plan.NUMEL, plan.VALUE, plan.SHIFT))
_PAYLOAD, _FLAG, _SALT = map(tl.constexpr, (plan.PAYLOAD, plan.FLAG, plan.SALT))
_ZERO, _OK, _OVERFLOW = map(tl.constexpr, (ZERO, OK, OVERFLOW))
_FIRST_TILE = tl.constexpr(tiles.FIRST_TILE)


def _unspecialized(kernel: Callable[..., None]) -> Any:
    names = [name for name in inspect.signature(kernel).parameters if name != "BITS"]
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


@_unspecialized
def encode(
    table: tl.tensor,
    segments: tl.tensor,
    count: tl.int64,
    seed: tl.int64,
    values: tl.tensor,
    values_stride: tl.int64,
    wire: tl.tensor,
    wire_stride: tl.int64,
    shifts: tl.tensor,
    shifts_stride: tl.int64,
    has_shifts: tl.int32,
    scale: tl.tensor,
    has_scale: tl.int32,
    peaks: tl.tensor,
    peaks_stride: tl.int64,
    BITS: tl.constexpr,
) -> None:
    """A program encodes one tile of one row. It sets its segment's flag on an overflow, but never clears it."""
    program = tl.program_id(0).to(tl.int64)
    row = program // count
    segment, numel, start, lane, inside = _open(table, segments, program % count)
    x = load_values(values + row * values_stride + tl.load(segment + _VALUE) + start + lane, inside)
    if has_scale != 0:
        x = tl.where(inside, x * tl.div_rn(1.0, tl.load(scale)), 0.0)
    if has_shifts != 0:
        shift_at = shifts + row * shifts_stride + tl.load(segment + _SHIFT) + start + lane
        shift = tl.load(shift_at, inside, other=0.0)
        if peaks_stride != 0:
            peak = peaks + row * peaks_stride + 2 * tl.load(segments + program % count)
            _raise_peak(peak, x)
            _raise_peak(peak + 1, shift)
        x -= shift

    message = wire + row * wire_stride
    overflow = tl.max(tl.where(tl.abs(x) < _LIMIT, 0, _OVERFLOW))
    tl.store(message + tl.load(segment + _FLAG), overflow.to(tl.uint8), mask=overflow != 0)
    payload = message + tl.load(segment + _PAYLOAD)
    if BITS == 0:
        store_field(payload, start + lane, x, inside, values.dtype.element_ty)
    else:
        encode_rotated(x, payload, numel, start, message_key(seed, tl.load(segment + _SALT), row), BITS)


@triton.jit
def _move(at: tl.tensor, step: tl.tensor, skipped: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """Add `step` to a shift, and return the shift as it was."""
    shift = tl.load(at, mask=inside)
    tl.store(at, shift + tl.where(skipped, 0.0, step), mask=inside)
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
) -> None:
    """A program decodes one tile of every row, and adds them in order. `weight` is 1 / `rows`."""
    tile = tl.program_id(0).to(tl.int64)
    segment, numel, start, lane, inside = _open(table, segments, tile)
    shift, salt = tl.load(segment + _SHIFT) + start, tl.load(segment + _SALT)
    flag = tl.load(flags + tl.load(segments + tile), mask=has_flags != 0, other=_OK).to(tl.int32)
    skipped = (flag == _ZERO) | (flag >= _OVERFLOW)
    damped_rate = ((127 - tl.where(skipped, 0, flag - _OK)) << 23).to(tl.float32, bitcast=True) * rate

    payload = wire + tl.load(segment + _PAYLOAD)
    total = tl.zeros(lane.shape, tl.float32)
    for i in range(rows):
        row = tl.cast(i, tl.int64)
        if BITS == 0:
            message = load_field(payload + row * wire_stride, start + lane, inside, out.dtype.element_ty)
        else:
            key = message_key(seed, salt, row)
            message = decode_rotated(payload + row * wire_stride, numel, start, key, BITS)
        if (row >= own_row) & (row - own_row < own_rows):
            _move(own + (row - own_row) * own_stride + shift + lane, message * damped_rate, skipped, inside)
        total = tl.where(row == 0, message, total + message)  # 0 + m would lose the sign of a zero

    result = total * weight
    if has_mean != 0:
        result = _move(mean + shift + lane, result * damped_rate, skipped, inside) + result
    if has_out != 0:
        if has_scale != 0:
            result *= tl.load(scale)
        instead = tl.where(flag == _ZERO, 0, _NAN_BITS).to(tl.int32).to(tl.float32, bitcast=True)
        result = tl.where(skipped, instead, result)
        store_values(out + tl.load(segment + _VALUE) + start + lane, result, inside)
