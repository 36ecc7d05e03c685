"""The one form that every optimizer's step takes, in torch's operations and in the GPU's kernel."""

from typing import NamedTuple

from torch import Tensor


class Update(NamedTuple):
    """For each value::

        square+ = square_kept square + square_added g^2          if there is a square, and then
        g       = g / (sqrt(square+) + eps)
        g       = g + decay x
        y+      = x - y_rate g
        z+      = z + z_to_x (x - z) - z_rate g
        x+      = y+ + x_to_z (z+ - y+) + x_to_w (w - y+)        or y+ if there is no z

    Only the two rates depend on the learning rate, and they are proportional to it.
    """

    y_rate: float
    z_rate: float = 0.0
    z_to_x: float = 0.0
    x_to_z: float = 0.0
    x_to_w: float = 0.0
    decay: float = 0.0
    square_kept: float = 0.0
    square_added: float = 0.0
    eps: float = 0.0


class Operands(NamedTuple):
    """One parameter's tensors. All are dense and laid out alike. Only g and the last two may have 16 bits."""

    x: Tensor
    g: Tensor
    y: Tensor | None = None  # only written
    z: Tensor | None = None
    square: Tensor | None = None
    w: Tensor | None = None  # it may be y; otherwise only an edit moves it
    next_w: Tensor | None = None  # takes a copy of w
    rounded: Tensor | None = None  # takes x+
    written: Tensor | None = None  # what the parameter last took; see `optim.edits`
