"""The two passes. They follow `split_jobs` and `torch_backend` operation by operation, a tile at a time.

A stage launches `survey`, which presets the flags and finds the scales; `encode`; `refine`, which judges this rank's
flags; and after its collective `combine`, which agrees on the flags, decodes, and moves the shifts.
"""

import torch
import triton
import triton.language as tl

from .. import formats
from . import tiles
from .balanced import codes_of_entries, reciprocal, scale_of
from .common import (
    COLUMNS,
    FIRST_TILE,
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
from .flags import FINDINGS, OK, OVERFLOW, RELAY_OVERFLOWED, ZERO, add_findings, agree, factors
from .floats import load_field, store_field, store_values
from .randomness import message_key
from .rotated import decode_rotated, encode_rotated
from .zeros import OFFER, agreed, load_zeros, note_zeros

_BLOCK = tl.constexpr(formats.BLOCK)
_ROWS = tl.constexpr(tiles.TILE_BLOCKS)
_LIMIT = tl.constexpr(formats.LIMIT[torch.float32])
_NAN_BITS = tl.constexpr(0x7FC00000)  # Triton checks that a global still equals itself, which a NaN does not


@triton.jit
def _open(table: tl.tensor, index: tl.tensor, tile: tl.tensor) -> tuple[tl.tensor, ...]:
    """A tile's segment and its size, the tile's start in it, its entries' offsets from there, and which exist."""
    segment = table + index * COLUMNS
    numel, start = tl.load(segment + NUMEL), (tile - tl.load(segment + FIRST_TILE)) * (_ROWS * _BLOCK)
    lane = tl.arange(0, _ROWS)[:, None] * _BLOCK + tl.arange(0, _BLOCK)[None, :]
    return segment, numel, start, lane, lane < tl.minimum(numel - start, _ROWS * _BLOCK).to(tl.int32)


@unspecialized
def encode(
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
    places: tl.tensor,
    places_stride: tl.int64,
    segments: tl.tensor,
    tile_count: tl.int64,
    seed: tl.int64,
    BITS: tl.constexpr,
    BALANCED: tl.constexpr,
) -> None:
    """A program encodes one tile of one row. It raises its segment's flag on an overflow, which `survey` preset."""
    program = tl.program_id(0).to(tl.int64)
    row, tile = program // tile_count, program % tile_count
    index = tl.load(segments + tile)
    segment, numel, start, lane, inside = _open(table, index, tile)
    role = tl.load(segment + ROLE)
    shifted, compressed = (has_shifts != 0) & (role == SHIFTED), role != UNCOMPRESSED
    values_at = values + row * values_stride + tl.load(segment + VALUE) + start + lane
    shifts_at = shifts + row * shifts_stride + tl.load(segment + SHIFT) + start + lane
    gradient, shift = load_inputs(values_at, shifts_at, shifted, scale, (has_scale != 0) & compressed, inside)
    x = gradient - shift
    if shifted & (has_findings != 0):
        add_findings(findings + (row * count + index) * FINDINGS, gradient, shift, x)

    message = wire + row * wire_stride
    if tl.max(tl.where(tl.abs(x) < _LIMIT, 0, 1)) != 0:
        relays = (has_relayed != 0) & compressed
        flag = tl.where(
            relays, tl.load(relayed + index, mask=relays).to(tl.int32) | RELAY_OVERFLOWED, OVERFLOW
        )
        tl.store(message + tl.load(segment + FLAG), flag.to(tl.uint8))
    payload = message + tl.load(segment + PAYLOAD)
    if BITS == 0:
        store_field(payload, start + lane, x, inside, values.dtype.element_ty)
    elif compressed:
        if BALANCED:
            width = tl.load(segment + WIDTH)
            if has_places != 0:
                note_zeros(
                    (gradient == 0) & inside, places + row * places_stride, message, segment, numel, start
                )
            by_row, by_column = codes_of_entries(payload, numel, width, start, lane, inside, BITS)
            x = x * reciprocal(by_row) * reciprocal(by_column)
        encode_rotated(x, payload, numel, start, message_key(seed, tl.load(segment + SALT), row), BITS)
    else:
        store_field(payload, start + lane, x, inside, values.dtype.element_ty)


@triton.jit
def _move(
    at: tl.tensor, kept: tl.tensor, step: tl.tensor, skipped: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """Multiply a shift by `kept` and add `step`. Returns the shift as it was."""
    shift = tl.load(at, mask=inside)
    tl.store(at, shift * kept + tl.where(skipped, 0.0, step), mask=inside)
    return shift


@unspecialized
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
    agrees: tl.int32,
    guarded: tl.int32,
    as_relayed: tl.int32,
    places: tl.tensor,
    has_places: tl.int32,
    checksums: tl.tensor,
    has_checksums: tl.int32,
    BITS: tl.constexpr,
    BALANCED: tl.constexpr,
) -> None:
    """A program decodes one tile of every row, and adds them in order. `weight` is 1 / `rows`."""
    tile = tl.program_id(0).to(tl.int64)
    index = tl.load(segments + tile)
    segment, numel, start, lane, inside = _open(table, index, tile)
    shift, salt, role = tl.load(segment + SHIFT) + start, tl.load(segment + SALT), tl.load(segment + ROLE)
    shifted, compressed = role == SHIFTED, role != UNCOMPRESSED
    if compressed & (agrees != 0):  # each tile works the flag out for itself, and the first one reports it
        flag = agree(segment, wire, wire_stride, rows, shifted & (guarded != 0))
        tl.store(flags + index, flag.to(tl.uint8), mask=start == 0)
    else:
        flag = tl.load(flags + index, mask=compressed & (has_flags != 0), other=OK).to(tl.int32)
    flag = tl.where(as_relayed != 0, flag % RELAY_OVERFLOWED, flag)
    skipped = (flag == ZERO) | (flag >= OVERFLOW)
    rate_factor, kept, result_factor = factors(flag)
    damped_rate = rate_factor * rate

    first_byte = start * (out.dtype.element_ty.primitive_bitwidth // 8)  # 64 bits for each entry would spill
    row, total = tl.zeros((), tl.int64), tl.zeros(lane.shape, tl.float32)
    while row < rows:
        payload = wire + row * wire_stride + tl.load(segment + PAYLOAD)
        if BITS == 0:
            message = load_field(payload + first_byte, lane, inside, out.dtype.element_ty)
        elif compressed:
            message = decode_rotated(payload, numel, start, message_key(seed, salt, row), BITS)
            if BALANCED:
                width = tl.load(segment + WIDTH)
                by_row, by_column = codes_of_entries(payload, numel, width, start, lane, inside, BITS)
                message = message * scale_of(by_column) * scale_of(by_row)
        else:
            message = load_field(payload + first_byte, lane, inside, out.dtype.element_ty)
        if shifted & (row >= own_row) & (row - own_row < own_rows):
            own_at = own + (row - own_row) * own_stride + shift + lane
            _move(own_at, kept, message * damped_rate, skipped, inside)
        total = tl.where(row == 0, message, total + message)  # 0 + m would lose the sign of a zero
        row += 1

    result = total * weight
    if shifted & (has_mean != 0):
        result = _move(mean + shift + lane, kept, result * damped_rate, skipped, inside) + result
    if has_out != 0:
        if compressed & (has_scale != 0):
            result_factor *= tl.load(scale)
        result *= result_factor
        if compressed & (has_places != 0):
            checksum = agreed(wire, wire_stride, rows, segment)
            tl.store(checksums + index, checksum, mask=(has_checksums != 0) & (start == 0))
            if (checksum | OFFER) != OFFER:
                result = tl.where(load_zeros(places, segment, start, lane, inside), 0.0, result)
        instead = tl.where(flag == ZERO, 0, _NAN_BITS).to(tl.int32).to(tl.float32, bitcast=True)
        result = tl.where(skipped, instead, result)
        store_values(out + tl.load(segment + VALUE) + start + lane, result, inside)
