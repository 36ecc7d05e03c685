"""Each method's whole update, as one function. They work in place on lists of tensors, and leave g alone."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..compat import foreach

Tensors = list[Tensor]
Prox = Callable[[Tensor, float], Tensor]


class AcgdCoefficients(NamedTuple):
    eta: float
    p: float
    theta: float
    beta: float
    gamma: float


class AdianaCoefficients(NamedTuple):
    eta: float
    theta1: float
    theta2: float
    beta: float
    gamma_over_eta: float  # a constant even where a schedule takes eta to zero
    p: float


class Adaptive(NamedTuple):
    square: Tensors  # the running average of g^2
    step: int  # counts from 1
    beta2: float
    eps: float

    @property
    def correction(self) -> float:
        """The root of the share of that average which has been filled."""
        return (1 - self.beta2**self.step) ** 0.5


def descend(x: Tensors, g: Tensors, eta: float, prox: Prox | None) -> None:
    """CGD, DCGD and DIANA: x+ = prox(x - eta g)."""
    foreach.add_(x, g, alpha=-eta)
    if prox is not None:
        for tensor in x:
            point = prox(tensor, eta)
            if not isinstance(point, Tensor) or point.shape != tensor.shape:
                raise TypeError("prox(tensor, step) must return the proximal point, in the shape of tensor.")
            tensor.copy_(point)


def acgd(x: Tensors, y: Tensors, z: Tensors, g: Tensors, c: AcgdCoefficients, weight_decay: float) -> None:
    """Algorithm 1 of the paper."""
    if weight_decay:
        g = foreach.add(g, x, alpha=weight_decay)
    # z+ = (1 - beta) z + beta x - eta / (gamma p) g
    foreach.lerp_(z, x, c.beta)
    foreach.add_(z, g, alpha=-c.eta / (c.gamma * c.p))
    # y+ = x - (eta / p) g
    descend(x, g, c.eta / c.p, None)
    foreach.copy_(y, x)
    # x+ = theta y+ + (1 - theta) z+
    foreach.lerp_(x, z, 1 - c.theta)


def adiana(
    x: Tensors,
    y: Tensors,
    z: Tensors,
    g: Tensors,
    c: AdianaCoefficients,
    *,
    w: Tensors | None,
    coin: bool,
    prox: Prox | None,
    weight_decay: float,
    adaptive: Adaptive | None,
) -> None:
    """Algorithm 2 of the paper. `coin` is true with probability p. Where p is always 1, `w` is None and y serves."""
    eta = c.eta
    # Not in the paper: g = g / sqrt(bias-corrected average of g^2) + weight_decay x, as in AdamW.
    if adaptive:
        foreach.mul_(adaptive.square, adaptive.beta2)
        foreach.addcmul_(adaptive.square, g, g, value=1 - adaptive.beta2)
        correction, root = adaptive.correction, foreach.sqrt(adaptive.square)
        foreach.add_(root, adaptive.eps * correction)
        g, eta = foreach.div(g, root), eta * correction  # correcting eta and not g saves a pass
        if weight_decay:
            foreach.add_(g, x, alpha=weight_decay / correction)
    elif weight_decay:
        g = foreach.add(g, x, alpha=weight_decay)
    # w+ = y with probability p, else w
    if w is not None and coin:
        foreach.copy_(w, y)
    # y+ = prox(x - eta g)
    # z+ = beta z + (1 - beta) x + (gamma / eta) (y+ - x)
    if c.beta != 1:
        foreach.lerp_(z, x, 1 - c.beta)
    if prox is None:  # then y+ - x = -eta g, without the cancellation
        descend(x, g, eta, None)
        foreach.add_(z, g, alpha=-c.gamma_over_eta * eta)
    else:
        before = [tensor.clone() for tensor in x]
        descend(x, g, eta, prox)
        foreach.add_(z, foreach.sub(x, before), alpha=c.gamma_over_eta)
    # x+ = theta1 z+ + theta2 w+ + (1 - theta1 - theta2) y+, from differences so that equal points stay put
    to_w = foreach.sub(w or y, x) if c.theta2 else None
    foreach.copy_(y, x)
    foreach.lerp_(x, z, c.theta1)
    if to_w is not None:
        foreach.add_(x, to_w, alpha=c.theta2)
