"""The scales of the `balanced` format. `rotated` does the rest."""

import triton
import triton.language as tl

from .. import formats

_BLOCK = tl.constexpr(formats.BLOCK)
_LOWEST, _HIGHEST = tl.constexpr(formats.LOWEST_CODE), tl.constexpr(formats.HIGHEST_CODE)
# The bits of 1 and of 1 / 1.5, whose scales have the codes 127 and 128, as if those codes were 0.
_OF_ONE, _OF_ONE_AND_A_HALF = tl.constexpr(0x3F800000 + (127 << 22)), tl.constexpr(0x3F2AAAAB + (128 << 22))


@triton.jit
def locate_codes(
    payload: tl.tensor, numel: tl.tensor, width: tl.tensor, BITS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Where the rows' codes start, and where the columns' do."""
    rows = payload + (numel + _BLOCK - 1) // _BLOCK * (_BLOCK * BITS // 8 + 4)
    return rows, rows + numel // width


@triton.jit
def scale_code(energy: tl.tensor, is_zero: tl.tensor) -> tl.tensor:
    exponent = (energy.to(tl.int32, bitcast=True) >> 23) & 255
    return tl.where(is_zero, 0, tl.minimum(tl.maximum(exponent, _LOWEST), _HIGHEST)).to(tl.uint8)


@triton.jit
def load_codes(codes: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(codes, mask=mask, other=0).to(tl.int32)


@triton.jit
def scale_of(code: tl.tensor) -> tl.tensor:
    return tl.where(code == 0, 0, (code + 127) << 22).to(tl.float32, bitcast=True)


@triton.jit
def reciprocal(code: tl.tensor) -> tl.tensor:
    """1 / `scale_of`, or 0, with no division. A scale is a power of two times 1 or 1.5."""
    bits = tl.where(code % 2 == 1, _OF_ONE, _OF_ONE_AND_A_HALF) - (code << 22)
    return tl.where(code == 0, 0, bits).to(tl.float32, bitcast=True)


@triton.jit
def codes_of_entries(
    payload: tl.tensor,
    numel: tl.tensor,
    width: tl.tensor,
    start: tl.tensor,
    lane: tl.tensor,
    inside: tl.tensor,
    BITS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The code of each entry's row, and that of its column."""
    rows, columns = locate_codes(payload, numel, width, BITS)
    # Counted from the start of the tile's first row, the entries need only a 32-bit division each.
    offset, short_width = (start % width).to(tl.int32) + lane, width.to(tl.int32)
    by_row = load_codes(rows + start // width + offset // short_width, inside)
    return by_row, load_codes(columns + offset % short_width, inside)
