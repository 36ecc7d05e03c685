"""One tile of the `rotated` format. A tile is a matrix with a block in each row."""

import torch
import triton
import triton.language as tl

from .. import formats
from . import tiles
from .floats import INFINITY, load_field, store_field
from .randomness import words

_BLOCK = tl.constexpr(formats.BLOCK)
_ROWS = tl.constexpr(tiles.TILE_BLOCKS)
_NEGLIGIBLE = tl.constexpr(formats.NEGLIGIBLE[torch.float32])
_TILT, _GAIN = tl.constexpr(formats.TILT), tl.constexpr(formats.GAIN)
# By the number of bits.
_LEVELS = tl.constexpr(tuple(formats.LEVELS.get(bits, ()) for bits in range(max(formats.LEVELS) + 1)))
_THRESHOLDS = tl.constexpr(tuple(formats.THRESHOLDS.get(bits, ()) for bits in range(max(formats.LEVELS) + 1)))


@triton.jit
def _butterfly(x: tl.tensor, distance: tl.constexpr, tilted: tl.constexpr) -> tl.tensor:
    """Turn each pair (a, b) that lies `distance` apart into (a + b, a - b), or as `formats.TILT` says.

    An entry finds its partner as the pair's sum less itself, on the bits as wrapping integers. That is exact,
    and compiles to a shuffle within the warp, where `tl.split` and `tl.join` go through shared memory.
    """
    pairs = tl.reshape(x, (_ROWS, _BLOCK // (2 * distance), 2, distance))
    bits = pairs.to(tl.int32, bitcast=True)
    partner = (tl.sum(bits, 2, keep_dims=True) - bits).to(x.dtype, bitcast=True)
    is_first = tl.arange(0, 2)[None, None, :, None] == 0
    if tilted:
        partner = partner * _TILT
    return tl.reshape(tl.where(is_first, pairs + partner, partner - pairs), (_ROWS, _BLOCK))


@triton.jit
def _hadamard(x: tl.tensor, without: tl.constexpr) -> tl.tensor:
    for stage in tl.static_range(8):
        if (1 << stage) != without:
            x = _butterfly(x, 1 << stage, False)
    return x


@triton.jit
def _signs(key: tl.tensor, block: tl.tensor, second: tl.constexpr) -> tl.tensor:
    bit = tl.arange(0, _BLOCK)[None, :]
    if second:
        bit = _BLOCK + bit % 16 * 16 + bit // 16
    word = words(key, 16 * block.to(tl.uint32)[:, None] + (bit // 32).to(tl.uint32))
    return 1 - 2 * ((word >> (bit % 32).to(tl.uint32)) & 1).to(tl.int32)


@triton.jit
def _level(index: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    level = tl.full(index.shape, _LEVELS[BITS][0], tl.int32)
    for i in tl.static_range(1, 1 << (BITS - 1)):
        level = tl.where(index == i, _LEVELS[BITS][i], level)
    return level


@triton.jit
def _locate(
    payload: tl.tensor, numel: tl.tensor, start: tl.tensor, BITS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The tile's blocks, which of them exist, where each one's codes start, and where the scales do."""
    size: tl.constexpr = _BLOCK * BITS // 8
    block, blocks = start // _BLOCK + tl.arange(0, _ROWS), (numel + _BLOCK - 1) // _BLOCK
    return block, block < blocks, payload + block[:, None] * size, payload + blocks * size


@triton.jit
def encode_rotated(
    x: tl.tensor, payload: tl.tensor, numel: tl.tensor, start: tl.tensor, key: tl.tensor, BITS: tl.constexpr
) -> None:
    block, exists, codes_at, scales_at = _locate(payload, numel, start, BITS)
    peak = tl.max(tl.where(x == x, tl.abs(x), INFINITY), 1)  # tl.max would pass over a NaN
    empty = peak < _NEGLIGIBLE
    x = tl.where(empty[:, None], 0.0, x * tl.div_rn(1.0, peak)[:, None])
    y = _hadamard(_butterfly(x, 8, True) * _signs(key, block, False), 8)
    y = _hadamard(y * _signs(key, block, True), 0)
    energy = tl.sum(x * x, 1)
    index = tl.zeros(y.shape, tl.int32)
    # The thresholds ascend. Adding up the comparisons would do too, but Triton 3.6 passes them through the stack.
    for i in tl.static_range((1 << (BITS - 1)) - 1):
        above = tl.abs(y) > tl.sqrt_rn(energy)[:, None] * (_THRESHOLDS[BITS][i] * _GAIN)
        index = tl.where(above, i + 1, index)
    scale = tl.div_rn(energy, tl.sum(tl.abs(y) * _level(index, BITS), 1)) * peak
    store_field(scales_at, block, tl.where(empty, 0.0, scale), exists, tl.float32)

    per_byte: tl.constexpr = 8 // BITS
    codes = index | ((y.to(tl.int32, bitcast=True) < 0).to(tl.int32) << (BITS - 1))
    codes = codes << (tl.arange(0, _BLOCK) % per_byte * BITS)[None, :]
    packed = tl.sum(tl.reshape(codes, (_ROWS, _BLOCK // per_byte, per_byte)), 2)
    tl.store(codes_at + tl.arange(0, _BLOCK // per_byte)[None, :], packed.to(tl.uint8), mask=exists[:, None])


@triton.jit
def decode_rotated(
    payload: tl.tensor, numel: tl.tensor, start: tl.tensor, key: tl.tensor, BITS: tl.constexpr
) -> tl.tensor:
    block, exists, codes_at, scales_at = _locate(payload, numel, start, BITS)
    bit = tl.arange(0, _BLOCK)[None, :] * BITS
    codes = tl.load(codes_at + bit // 8, mask=exists[:, None], other=0).to(tl.int32) >> (bit % 8)
    levels = _level(codes & ((1 << (BITS - 1)) - 1), BITS) * (1 - 2 * ((codes >> (BITS - 1)) & 1))
    whole = _hadamard(_hadamard(levels, 0) * _signs(key, block, True), 8) * _signs(key, block, False)
    scales = load_field(scales_at, block, exists, tl.float32)
    return _butterfly(whole.to(tl.float32) * scales[:, None], 8, True)
