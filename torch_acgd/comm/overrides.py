"""Parameters' names, and the compressors that ``overrides=`` chooses by them."""

import difflib
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from torch import Tensor, nn

from .. import compressors
from ..compressors import Compressor
from ..utils.compat import unwrapped_name
from .messages.layout import TensorSpec

Overrides = Mapping[str, str | Compressor]


class Choice(NamedTuple):
    name: str
    compressor: Compressor | None  # None if no pattern matches


def check_overrides(overrides: object) -> None:
    if not isinstance(overrides, Mapping) or not all(isinstance(pattern, str) for pattern in overrides):
        raise TypeError(f"overrides must be a dict such as {{'embed.*': 'none'}}, not {overrides!r}.")
    for pattern, compressor in overrides.items():
        if compressor == "auto":
            raise ValueError(f"overrides[{pattern!r}] cannot be 'auto', which chooses for the whole model.")
        compressors.get(compressor)


def choose(model: nn.Module | None, parameters: Sequence[Tensor], overrides: Overrides) -> list[Choice]:
    """Each parameter's name in `model`, and its first matching override. A tied parameter matches by any name."""
    if model is None:
        if overrides:
            raise ValueError("overrides needs the parameters' names. Pass the DDP model, not its parameters.")
        return [Choice(f"parameter {index}", None) for index in range(len(parameters))]
    names: dict[Tensor, list[str]] = {}
    for name, parameter in model.named_parameters(remove_duplicate=False):
        names.setdefault(parameter, []).append(unwrapped_name(name))
    chosen: dict[Tensor, Compressor] = {}
    for pattern, compressor in overrides.items():
        plain = unwrapped_name(pattern)  # it may have been copied from a wrapped model's names
        matches = [p for p, aliases in names.items() if any(fnmatchcase(name, plain) for name in aliases)]
        if not matches:
            raise _no_match(pattern, [name for aliases in names.values() for name in aliases])
        chosen = dict.fromkeys(matches, compressors.get(compressor)) | chosen
    return [Choice(names.get(p, [f"parameter {i}"])[0], chosen.get(p)) for i, p in enumerate(parameters)]


def apply(choices: Sequence[Choice], spec: TensorSpec) -> TensorSpec:
    parts = (part._replace(compressor=choices[part.parameter].compressor) for part in spec.parts)
    return spec._replace(parts=tuple(parts))


def _no_match(pattern: str, names: list[str]) -> ValueError:
    containing = [name for name in names if pattern.strip("*.") in name]
    near = containing[:5] or difflib.get_close_matches(pattern, names, n=5, cutoff=0)
    return ValueError(
        f"The pattern {pattern!r} in overrides matches no parameter. The nearest names are {near}. "
        "A pattern must match a whole name of the unwrapped model, and * stands for any text."
    )
