"""The step of all our optimizers. Each describes its own as a `Rule`, which torch's operations or one kernel apply."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..kernels.updates import Update
from ..utils.compat import foreach
from .batches import Batch

Prox = Callable[[Tensor, float], Tensor]


class Rule(NamedTuple):
    """An `Update`, and what the GPU's kernel does not do by itself."""

    update: Update
    coin: bool = False  # whether w takes the value of y first
    z_gain: float = 0.0  # z_rate / y_rate, which stays known where a schedule takes both to zero


def apply(rule: Rule, batch: Batch, prox: Prox | None = None) -> None:
    """Do in place what `Update` describes, and leave g alone. With `prox`, y+ is a proximal point."""
    u, x, g = rule.update, batch["x"], batch["g"]
    if square := batch.get("square"):
        foreach.mul_(square, u.square_kept)
        foreach.addcmul_(square, g, g, value=u.square_added)
        foreach.add_(root := foreach.sqrt(square), u.eps)
        g = foreach.div(g, root)
        if u.decay:
            foreach.add_(g, x, alpha=u.decay)
    elif u.decay:
        g = foreach.add(g, x, alpha=u.decay)
    if "z" not in batch:
        _descend(x, g, u.y_rate, prox)
        return
    y, z, w = batch["y"], batch["z"], batch.get("w")
    if w and rule.coin:
        foreach.copy_(w, y)
    if u.z_to_x:
        foreach.lerp_(z, x, u.z_to_x)
    if prox is None:  # then y+ - x is a multiple of g, so z needs no subtraction that would lose precision
        _descend(x, g, u.y_rate, None)
        foreach.add_(z, g, alpha=-u.z_rate)
    else:
        before = [tensor.clone() for tensor in x]
        _descend(x, g, u.y_rate, prox)
        foreach.add_(z, foreach.sub(x, before), alpha=rule.z_gain)
    # x now holds y+. x+ is built from differences, so that equal points stay as they are.
    to_w = foreach.sub(w or y, x) if u.x_to_w else None  # if p is always 1, the previous y serves as w
    foreach.copy_(y, x)
    foreach.lerp_(x, z, u.x_to_z)
    if to_w is not None:
        foreach.add_(x, to_w, alpha=u.x_to_w)


def _descend(x: list[Tensor], g: list[Tensor], rate: float, prox: Prox | None) -> None:
    foreach.add_(x, g, alpha=-rate)
    if prox is not None:
        for tensor in x:
            point = prox(tensor, rate)
            if not isinstance(point, Tensor) or point.shape != tensor.shape:
                raise TypeError("prox(tensor, step) must return the proximal point, in the shape of tensor.")
            tensor.copy_(point)
