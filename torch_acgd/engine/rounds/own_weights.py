"""Warns a script that validates or saves one rank's own weights, because it forgot `synchronize`."""

import warnings
from collections import OrderedDict
from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from ...utils import compat
from ...utils.weak_hooks import Hook
from .rounds import Rounds


class _UnsavedHooks(OrderedDict[int, Any]):
    """A module's hooks, of which ours are left out of its copies and pickles."""

    def _theirs(self) -> list[tuple[int, Any]]:
        return [(key, hook) for key, hook in self.items() if not isinstance(hook, Hook)]

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (self._theirs(),)


class _UnscriptedHooks(_UnsavedHooks):
    """A forward pass reads the `items`, and torch.jit.script the `values`."""

    def values(self) -> Any:
        return [hook for _, hook in self._theirs()]


class OwnWeightsWarning:
    """It watches the bare `model`, which scripts validate and save. Where that has hooks of its own, it adds none."""

    def __init__(self, model: nn.Module, enabled: bool) -> None:
        self._model, self.enabled = model, enabled
        self._rounds: Rounds | None = None
        self._handles: list[RemovableHandle] | None = None
        self._saved_at: int | None = None
        self._awaits_state = False  # a framework has saved the model, and may go on to save the state

    def watch(self, rounds: Rounds) -> None:
        if self.enabled and self._handles is None:
            self._rounds, self._handles, model = rounds, [], self._model
            if compat.swap_empty_hooks(model, "forward_pre", _UnscriptedHooks()):
                self._handles.append(model.register_forward_pre_hook(Hook(self.before_forward)))
            if compat.swap_empty_hooks(model, "state_dict_pre", _UnsavedHooks()):
                self._handles.append(model.register_state_dict_pre_hook(Hook(self._before_saving)))

    def stop_watching(self) -> None:
        if self._handles is not None:
            for handle in self._handles:
                handle.remove()
            for kind in ("forward_pre", "state_dict_pre"):
                compat.swap_empty_hooks(self._model, kind, OrderedDict())
            self._handles, self._awaits_state = None, False

    def expect_checkpoint(self, step: int) -> None:
        """Beside the state of local steps, one rank's weights are no mistake."""
        self._saved_at, self._awaits_state = step, False

    def before_forward(self, *_: object) -> None:
        if self._awaits_state:
            self._warn("saved")
        if not self._model.training and not torch.is_grad_enabled():
            self._warn("validated")

    def _before_saving(self, *_: object) -> None:
        if not self._rounds or self._saved_at == self._rounds.counter.step or self._rounds.at_anchor:
            return
        self._awaits_state = compat.saved_by_rank_zero()
        if not self._awaits_state:
            self._warn("saved")

    def _warn(self, what: str) -> None:
        if self.enabled and self._rounds and not self._rounds.at_anchor:
            self.enabled = False
            warnings.warn(
                f"torch_acgd: the model is {what} in the middle of a round of local steps, so it has this rank's "
                "own weights. Call state.synchronize() on all ranks first.",
                stacklevel=2,
            )
