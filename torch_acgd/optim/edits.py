"""Notices weights that were overwritten behind the back of an optimizer that keeps points of its own."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

State = Mapping[Tensor, Mapping[str, Any]]


class Watch:
    """Goes by torch's count of in-place writes, so it reads no values and never waits for a device."""

    def __init__(self, state: State | None = None) -> None:
        self._versions = [(p, p._version) for p, entries in (state or {}).items() if "y" in entries]

    def saw_edits(self, state: State) -> bool:
        return any(p._version != version and state.get(p) for p, version in self._versions)


def warn_of_edits() -> None:
    warnings.warn(
        "torch_acgd: the weights were overwritten, but the optimizer still holds the old ones. evaluating() shows "
        "those, and steps lead back to them. After loading other weights, load the optimizer's state too, or call "
        "optimizer.state.clear(). Express a constraint as prox.",
        stacklevel=3,
    )
