"""The update rules, each once. They work in place on lists of tensors, and leave the gradients g alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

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


def descend(x: Tensors, g: Tensors, eta: float, prox: Prox | None) -> None:
    """x+ = prox(x - eta g)"""
    torch._foreach_add_(x, g, alpha=-eta)
    if prox is not None:
        for tensor in x:
            point = prox(tensor, eta)
            if not isinstance(point, Tensor) or point.shape != tensor.shape:
                raise TypeError("prox(tensor, step) must return the proximal point, in the shape of tensor.")
            tensor.copy_(point)


def acgd(x: Tensors, y: Tensors, z: Tensors, g: Tensors, c: AcgdCoefficients) -> None:
    # z+ = (1 - beta) z + beta x - eta / (gamma p) g
    torch._foreach_lerp_(z, x, c.beta)
    torch._foreach_add_(z, g, alpha=-c.eta / (c.gamma * c.p))
    # y+ = x - (eta / p) g
    descend(x, g, c.eta / c.p, None)
    torch._foreach_copy_(y, x)
    # x+ = theta y+ + (1 - theta) z+
    torch._foreach_lerp_(x, z, 1 - c.theta)


def adiana(
    x: Tensors,
    y: Tensors,
    z: Tensors,
    w: Tensors | None,
    g: Tensors,
    c: AdianaCoefficients,
    prox: Prox | None,
) -> None:
    """`w` is w+, the point after the coin. None stands for y, as when p = 1."""
    # y+ = prox(x - eta g)
    # z+ = beta z + (1 - beta) x + (gamma / eta) (y+ - x)
    if c.beta != 1:
        torch._foreach_lerp_(z, x, 1 - c.beta)
    if prox is None:  # then y+ - x = -eta g, without the cancellation
        descend(x, g, c.eta, None)
        torch._foreach_add_(z, g, alpha=-c.gamma_over_eta * c.eta)
    else:
        before = [tensor.clone() for tensor in x]
        descend(x, g, c.eta, prox)
        torch._foreach_add_(z, torch._foreach_sub(x, before), alpha=c.gamma_over_eta)
    # x+ = theta1 z+ + theta2 w+ + (1 - theta1 - theta2) y+, from differences so that equal points stay put
    to_w = torch._foreach_sub(w or y, x) if c.theta2 else None
    torch._foreach_copy_(y, x)
    torch._foreach_lerp_(x, z, c.theta1)
    if to_w is not None:
        torch._foreach_add_(x, to_w, alpha=c.theta2)


def normalize(g: Tensors, square: Tensors, step: int, beta2: float, eps: float) -> tuple[Tensors, float]:
    """g divided by the root of its bias-corrected running square, as in Adam. `step` counts from 1.

    The result comes as new tensors and a factor still to be applied, which a step size takes for free.
    """
    torch._foreach_mul_(square, beta2)
    torch._foreach_addcmul_(square, g, g, value=1 - beta2)
    correction = (1 - beta2**step) ** 0.5
    root = torch._foreach_sqrt(square)
    torch._foreach_add_(root, eps * correction)
    return list(torch._foreach_div(g, root)), correction
