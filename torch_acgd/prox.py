"""Proximal operators, for the optimizers' `prox` argument.

Any function ``prox(tensor, step)`` that returns argmin_u step * psi(u) + |u - tensor|^2 / 2 will do.

>>> l1(0.5)(torch.tensor([2.0, -0.25]), 1.0).tolist()
[1.5, 0.0]
"""

import math
from functools import partial

import torch
from torch import Tensor

from .optim.update import Prox
from .utils.arguments import check_range

__all__ = ["box", "l1", "l2"]


def l1(strength: float) -> Prox:
    """psi(x) = strength * |x|_1"""
    check_range("strength", strength)
    return partial(_shrink, strength)


def l2(strength: float) -> Prox:
    """psi(x) = strength * |x|^2 / 2"""
    check_range("strength", strength)
    return partial(_decay, strength)


def box(low: float = -math.inf, high: float = math.inf) -> Prox:
    """The constraint low <= x <= high. y obeys it, while x may not."""
    if not low <= high:
        raise ValueError(f"The box from low={low} to high={high} is empty. Choose low <= high.")
    return partial(_clip, low, high)


def _shrink(strength: float, tensor: Tensor, step: float) -> Tensor:
    return tensor - tensor.clamp(-step * strength, step * strength)


def _decay(strength: float, tensor: Tensor, step: float) -> Tensor:
    return tensor / (1 + step * strength)


def _clip(low: float, high: float, tensor: Tensor, step: float) -> Tensor:
    return torch.clamp(tensor, low, high)
