"""What all kernels share: how they are compiled, the columns of their table, and the loading of their inputs.

Only the format (`BITS`, with 0 for raw values, and `BALANCED`) and the gradient's dtype choose a binary. Numbers have
fixed types, nothing is specialized on a value or an address, and a missing tensor is a switch read at run time. So
nothing compiles in mid-training, and the binary that passed the self-check is the one that runs.

Loops are written with `while`, since the interpreter of Triton 3.6 cannot take a tensor's `range` under NumPy 2.4.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from .. import plan
from . import tiles
from .floats import load_values

NUMEL, VALUE, SHIFT, PAYLOAD = map(tl.constexpr, (plan.NUMEL, plan.VALUE, plan.SHIFT, plan.PAYLOAD))
FLAG, SALT, WIDTH, PEAKS = map(tl.constexpr, (plan.FLAG, plan.SALT, plan.WIDTH, plan.PEAKS))
CHECKSUM, PLACES = tl.constexpr(plan.CHECKSUM), tl.constexpr(plan.PLACES)
ROLE, FIRST_TILE, COLUMNS = map(tl.constexpr, (tiles.ROLE, tiles.FIRST_TILE, tiles.COLUMNS))
SHIFTED, UNCOMPRESSED = tl.constexpr(int(plan.Role.SHIFTED)), tl.constexpr(int(plan.Role.UNCOMPRESSED))


def unspecialized(kernel: Callable[..., None]) -> Any:
    names = [name for name in inspect.signature(kernel).parameters if not name.isupper()]
    return triton.jit(kernel, do_not_specialize=names)


@triton.jit
def load_inputs(
    values: tl.tensor,
    shifts: tl.tensor,
    shifted: tl.tensor,
    scale: tl.tensor,
    scaled: tl.tensor,
    inside: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The gradient without its loss scale, and the shift. What does not exist is zero."""
    x = load_values(values, inside)
    if scaled:
        x = tl.where(inside, x * tl.div_rn(1.0, tl.load(scale)), 0.0)
    return x, tl.load(shifts, inside & shifted, other=0.0)
