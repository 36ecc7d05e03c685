"""Unbiased compressors: E C(x) = x and E |C(x) - x|^2 <= omega |x|^2.

>>> import torch
>>> c = get("rotated:2")
>>> x = torch.linspace(-1, 1, 4096)
>>> payload = c.encode(x, seed=7)
>>> 4 * len(x) / len(payload) > 15
True
>>> error = (c.decode(payload, len(x), seed=7) - x).square().sum() / x.square().sum()
>>> round(error.item(), 1)
0.1
"""

import difflib
import functools
import inspect
from collections.abc import Callable

from ..utils import moved
from .balanced import balanced
from .base import Compressor
from .builtin import dithering, natural, none, rand_k, rotated

__all__ = ["Compressor", "balanced", "dithering", "get", "natural", "none", "rand_k", "rotated"]
moved.install_in(__name__)

_BUILT_IN: list[Callable[..., Compressor]] = [none, rand_k, natural, dithering, rotated, balanced]
_BY_NAME = {function.__name__: function for function in _BUILT_IN}
_EXAMPLES = "'balanced:2', 'rotated:2', 'natural', 'dithering:p=2,s=16', 'rand_k:0.25' or 'none'"


def get(compressor: "str | Compressor") -> Compressor:
    """The compressor for a name such as ``"balanced:2"`` or ``"dithering:p=inf,s=4"``, or the one given."""
    if isinstance(compressor, Compressor):
        return compressor
    if not isinstance(compressor, str):
        raise TypeError(f"compressor must be a Compressor or a name such as {_EXAMPLES}, not {compressor!r}.")
    return _named(compressor)


@functools.cache  # the policy asks at every step
def _named(compressor: str) -> Compressor:
    name, _, options = compressor.partition(":")
    if name == "auto":
        raise ValueError("compressor='auto' times a network, so give it to register() instead.")
    if name not in _BY_NAME:
        guess = "".join(f" Did you mean {match!r}?" for match in difflib.get_close_matches(name, _BY_NAME, 1))
        raise ValueError(f"Unknown compressor {compressor!r}.{guess} Choose one such as {_EXAMPLES}.")
    try:
        parts = [option.rpartition("=") for option in options.split(",") if option]
        positional = [float(value) for key, _, value in parts if not key]
        named = {key: float(value) for key, _, value in parts if key}
        arguments = inspect.signature(_BY_NAME[name]).bind(*positional, **named)
    except (TypeError, ValueError):
        raise ValueError(
            f"Cannot read the options of compressor {compressor!r}. Write {_EXAMPLES}."
        ) from None
    return _BY_NAME[name](*arguments.args, **arguments.kwargs)
