"""Finds our optimizers among those that a user or a trainer hands over."""

from collections.abc import Sequence

from torch.optim import Optimizer

from .base import CompressedOptimizer

Optimizers = Optimizer | Sequence[Optimizer] | None


def unwrapped(optimizers: Optimizers, inside_zero: bool = False) -> list[Optimizer]:
    """List the optimizers without Lightning's and Accelerate's wrappers, or ZeRO's if `inside_zero`."""
    if optimizers is None:
        return []
    if isinstance(optimizers, list | tuple):
        return [inner for item in optimizers for inner in unwrapped(item, inside_zero)]
    for wrapped in ("optimizer", "optim") if inside_zero else ("optimizer",):
        if isinstance(inner := getattr(optimizers, wrapped, None), Optimizer):
            return unwrapped(inner, inside_zero)
    if not isinstance(optimizers, Optimizer):
        raise TypeError(f"optimizer must be a torch Optimizer, not {optimizers!r}. Pass settings by keyword.")
    return [optimizers]


def our_optimizers(optimizers: Optimizers, inside_zero: bool = False) -> list[CompressedOptimizer]:
    return [each for each in unwrapped(optimizers, inside_zero) if isinstance(each, CompressedOptimizer)]
