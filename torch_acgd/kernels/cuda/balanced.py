"""The scales of the `balanced` format. `rotated` does the rest."""

import triton
import triton.language as tl

from .. import formats

_BLOCK = tl.constexpr(formats.BLOCK)
_LOWEST, _HIGHEST = tl.constexpr(formats.LOWEST_CODE), tl.constexpr(formats.HIGHEST_CODE)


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
def load_scales(codes: tl.tensor, mask: tl.tensor) -> tl.tensor:
    code = tl.load(codes, mask=mask, other=0).to(tl.int32)
    return tl.where(code == 0, 0, (code + 127) << 22).to(tl.float32, bitcast=True)


@triton.jit
def reciprocal(scale: tl.tensor) -> tl.tensor:
    return tl.where(scale == 0, 0.0, tl.div_rn(1.0, scale))


@triton.jit
def scales_of_entries(
    payload: tl.tensor,
    numel: tl.tensor,
    width: tl.tensor,
    start: tl.tensor,
    lane: tl.tensor,
    inside: tl.tensor,
    BITS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The scale of each entry's row, and that of its column."""
    rows, columns = locate_codes(payload, numel, width, BITS)
    # Counted from the start of the tile's first row, the entries need only a 32-bit division each.
    offset, short_width = (start % width).to(tl.int32) + lane, width.to(tl.int32)
    by_row = load_scales(rows + start // width + offset // short_width, inside)
    return by_row, load_scales(columns + offset % short_width, inside)
