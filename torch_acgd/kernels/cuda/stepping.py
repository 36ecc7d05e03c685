"""The kernel of an optimizer's step. It reads and writes each value of each tensor at most once."""

import triton
import triton.language as tl

from ..updates import Operands
from .common import unspecialized
from .floats import load_values, store_values

TILE, WARPS = tl.constexpr(1024), 8
# A parameter's row in the table is the number of its first tile, its size, and then its operands' addresses.
_FIRST_TILE, _NUMEL, _X, _G, _Y, _Z, _SQUARE, _W, _NEXT_W, _ROUNDED, _WRITTEN = map(tl.constexpr, range(11))
_COLUMNS = tl.constexpr(2 + len(Operands._fields))


@triton.jit
def _operand(
    row: tl.tensor, column: tl.constexpr, start: tl.tensor, dtype: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Its entries' addresses, and which of them exist. None do if its own address is 0."""
    address, lane = tl.load(row + column), tl.arange(0, TILE)
    count = tl.where(address == 0, 0, tl.minimum(tl.load(row + _NUMEL) - start, TILE)).to(tl.int32)
    return address.to(tl.pointer_type(dtype)) + start + lane, lane < count


@unspecialized
def step(
    table: tl.tensor,
    count: tl.int32,
    like: tl.tensor,
    lr: tl.tensor,
    has_lr: tl.int32,
    y_rate: tl.float32,
    z_rate: tl.float32,
    z_to_x: tl.float32,
    x_to_z: tl.float32,
    x_to_w: tl.float32,
    decay: tl.float32,
    square_kept: tl.float32,
    square_added: tl.float32,
    eps: tl.float32,
) -> None:
    """A program applies an `updates.Update` to one tile of one parameter. `like` has the gradients' dtype."""
    tile, low, high = tl.program_id(0).to(tl.int64), tl.zeros((), tl.int32), count
    while high - low > 1:
        middle = (low + high) // 2
        later = tl.load(table + middle * _COLUMNS + _FIRST_TILE) <= tile
        low, high = tl.where(later, middle, low), tl.where(later, high, middle)
    row = table + low * _COLUMNS
    start = (tile - tl.load(row + _FIRST_TILE)) * TILE
    x_at, inside = _operand(row, _X, start, tl.float32)
    g_at, _ = _operand(row, _G, start, like.dtype.element_ty)
    y_at, has_y = _operand(row, _Y, start, tl.float32)
    z_at, has_z = _operand(row, _Z, start, tl.float32)
    square_at, has_square = _operand(row, _SQUARE, start, tl.float32)
    w_at, has_w = _operand(row, _W, start, tl.float32)
    next_w_at, has_next_w = _operand(row, _NEXT_W, start, tl.float32)
    rounded_at, has_rounded = _operand(row, _ROUNDED, start, like.dtype.element_ty)
    written_at, has_written = _operand(row, _WRITTEN, start, like.dtype.element_ty)

    x, g = tl.load(x_at, inside, other=0.0), load_values(g_at, inside)
    z, w = tl.load(z_at, has_z, other=0.0), tl.load(w_at, has_w, other=0.0)
    held = tl.where(has_rounded, load_values(rounded_at, has_rounded & has_written), x)
    written = load_values(written_at, has_written)
    edited = has_written & (held != written)
    move = tl.where(edited, held - tl.where(has_rounded, x, written), 0.0)
    x, z, w = tl.where(edited, held, x), z + move, w + move
    square = tl.load(square_at, has_square, other=0.0) * square_kept + g * g * square_added
    g = tl.where(has_square, tl.div_rn(g, tl.sqrt_rn(square) + eps), g) + decay * x
    g *= tl.load(lr, mask=has_lr != 0, other=1.0)
    y = x - y_rate * g
    z = z + z_to_x * (x - z) - z_rate * g
    x = tl.where(has_z, y + x_to_z * (z - y) + x_to_w * (w - y), y)

    tl.store(x_at, x, inside)
    tl.store(y_at, y, has_y)
    tl.store(z_at, z, has_z)
    tl.store(square_at, square, has_square)
    tl.store(next_w_at, w, has_next_w)
    tl.store(w_at, w, has_w & edited & (tl.load(row + _W) != tl.load(row + _Y)))
    store_values(rounded_at, x, has_rounded)
    store_values(written_at, x, has_written)
