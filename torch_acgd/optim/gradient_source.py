"""The interface between an optimizer and the source of its gradients, such as a hook or simulated workers."""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..kernels.hashing import Purpose


class NextGradient(NamedTuple):
    """How to compress the next gradient. Only exact ADIANA, which takes two a step, sets the first two fields."""

    purpose: Purpose = Purpose.GRADIENT_AT_X
    moves_shifts: bool = True
    shift_rate: float | None = None  # None if the practical rate will do


class GradientSource(Protocol):
    """The defaults describe a source that leaves a finished gradient in ``.grad``, and keeps its own shifts."""

    next_gradient: NextGradient = NextGradient()  # the optimizer sets this
    workers: int = 1
    omega: float = 0.0  # of one worker's message
    variance: float = 0.0  # the omega of the averaged gradient, if all workers put in the same one
    clipping: Any = None  # in rounds of local steps, what makes clipping by norm keep its meaning

    def gradient(self, parameter: Any, state: dict[str, Any], seed: int, step: int) -> Tensor:
        """The gradient to step with, for a parameter that has one. `state` is the optimizer's for it."""
        return parameter.grad.to_dense()

    def new_shifts(self, parameter: Tensor) -> dict[str, Tensor]:
        """The shifts that the optimizer must keep in its state for this source, at zero."""
        return {}


class Uncompressed(GradientSource):
    """Gradients as the backward pass leaves them."""


# Each parameter's hook and optimizer, so that the two find each other even if `register` did not get the optimizer.
_hooks, _optimizers = WeakIdKeyDictionary(), WeakIdKeyDictionary()


def announce_hook(hook: GradientSource, parameters: Iterable[Tensor]) -> None:
    for parameter in parameters:
        _hooks[parameter] = weakref.ref(hook)


def announce_optimizer(optimizer: object, parameters: Iterable[Tensor]) -> None:
    for parameter in parameters:
        _optimizers[parameter] = weakref.ref(optimizer)


def has_our_optimizer(parameter: Tensor) -> bool:
    return (reference := _optimizers.get(parameter)) is not None and reference() is not None


def hook_on(parameter: Tensor) -> GradientSource | None:
    reference = _hooks.get(parameter)
    return reference() if reference else None
