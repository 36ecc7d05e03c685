"""Finds the optimizers that train a model, also those that the script builds after `register`."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from ..utils import compat
from ..utils.shards import local_part
from ..utils.weak_hooks import EagerHook

_watches: "weakref.WeakSet[OptimizerWatch]" = weakref.WeakSet()


@torch.compiler.disable
def _before_any_step(optimizer: Optimizer, *_: object) -> None:
    for watch in list(_watches):
        if optimizer not in watch.seen:
            watch.seen.add(optimizer)
            if not watch.parameters.isdisjoint(parameters_of(optimizer)):
                watch.add(optimizer)
                watch.found(optimizer)


@functools.cache
def _watch_all_optimizers() -> None:
    """torch calls this hook before an optimizer's own, so those that it adds serve the same step."""
    register_optimizer_step_pre_hook(_before_any_step)


class OptimizerWatch:
    """It calls `before` and `after` around each step of the `optimizers`, and of any other that holds a parameter.

    Before the first step of such another one, it calls `found`.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        optimizers: Sequence[Optimizer],
        before: Callable[..., object],
        after: Callable[..., None],
        found: Callable[..., None],
    ) -> None:
        self.parameters, self.seen = set(parameters), weakref.WeakSet(optimizers)
        self._before, self._after, self.found = EagerHook(before), EagerHook(after), EagerHook(found)
        for optimizer in optimizers:
            self.add(optimizer)
        _watch_all_optimizers()
        _watches.add(self)

    def add(self, optimizer: Optimizer) -> None:
        optimizer.register_step_pre_hook(self._before)
        # The script's own hooks, such as one that clamps, must follow an outer step.
        compat.run_first(optimizer.register_step_post_hook(self._after))


Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def once_gradients_are_final(
    action: Callable[[], None], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Arguments:
    """For a hook before a step with these arguments. It acts now, or gives the step a closure that acts at its end."""
    closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
    if not callable(closure):
        action()
        return args, kwargs

    def followed(*its_args: Any, **its_kwargs: Any) -> Any:
        loss = closure(*its_args, **its_kwargs)
        action()
        return loss

    return (
        (args, kwargs | {"closure": followed})
        if "closure" in kwargs
        else ((args[0], followed, *args[2:]), kwargs)
    )


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def only_makes_state(optimizer: Optimizer) -> bool:
    """torch.distributed.checkpoint makes an optimizer's state by a step with zero gradients and a rate of zero."""
    rates = (group.get("lr", 1) for group in optimizer.param_groups)
    if any(not getattr(rate, "is_cpu", True) or rate != 0 for rate in rates):  # never wait for a GPU
        return False
    gradients = [p.grad for p in parameters_of(optimizer) if p.grad is not None]
    return bool(gradients) and not any(compat.stored_values(local_part(each)).any() for each in gradients)
