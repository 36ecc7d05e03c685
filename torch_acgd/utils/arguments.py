"""Checks of arguments, with errors that name them."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .dtypes import DTYPES


def check_range(name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "[)") -> None:
    """Require a number in the interval from `low` to `high`, whose brackets are `ends`."""
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]")):
        interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
        raise ValueError(f"{name} cannot be {value!r}. Choose a number in {interval}.")


def check_integer(name: str, value: Any, low: float = -math.inf) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} cannot be {value!r}. Choose a whole number.") from None
    if number < low:
        raise ValueError(f"{name} cannot be {value!r}. Choose a whole number of at least {low}.")
    return number


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as DDP's buckets hold it, with a last dimension of two. Any other is returned as it is."""
    return torch.view_as_real(tensor.detach()) if tensor.is_complex() else tensor


def check_parameter(parameter: Any, may_be_complex: bool = False) -> Tensor:
    if not isinstance(parameter, Tensor):
        raise TypeError(f"params must hold tensors, not {type(parameter).__name__}. Pass model.parameters().")
    dtype = as_real(parameter).dtype if may_be_complex else parameter.dtype
    if dtype not in DTYPES and (parameter.requires_grad or dtype.is_complex):
        advice = "Use torch.view_as_real" if parameter.is_complex() else "Use fp32, fp64, fp16 or bf16"
        which = f"a parameter of {parameter.dtype} and shape {tuple(parameter.shape)}"
        raise TypeError(f"params holds {which}, which is not supported. {advice}.")
    return parameter


def check_format(what: str, found: int, newest: int) -> None:
    if found > newest:
        raise ValueError(f"This {what} has format {found}, which is newer than {newest}. Upgrade torch-acgd.")


def is_dense(value: Any, shape: Sequence[int]) -> bool:
    """Whether a loaded `value` is an ordinary floating-point tensor of this shape."""
    if not isinstance(value, Tensor) or value.is_meta:
        return False
    return value.layout == torch.strided and value.is_floating_point() and value.shape == tuple(shape)
