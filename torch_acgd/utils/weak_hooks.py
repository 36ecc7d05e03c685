"""Hooks on a user's model and optimizers, which keep nothing of ours alive and survive copying."""

import weakref
from collections.abc import Callable
from typing import Any

import torch


class Hook:
    """Calls a method while its object lives, and keeps `owner` alive. In a copy of the model it does nothing."""

    def __init__(self, method: Callable[..., Any] | None = None, owner: object = None) -> None:
        self._method, self._owner = weakref.WeakMethod(method) if method else None, owner

    def __call__(self, *args: Any) -> None:
        if not torch.compiler.is_compiling():
            self._run(*args)

    def _run(self, *args: Any) -> Any:
        method = self._method and self._method()
        return method(*args) if method else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


class EagerHook(Hook):
    """It runs under torch.compile too, outside the graph."""

    __call__ = torch.compiler.disable(Hook._run)
