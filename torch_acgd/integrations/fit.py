"""What compression needs from any trainer: which weights to validate and export, and what to save and to skip.

In format 1, Lightning's ``checkpoint["torch_acgd"]`` and the Trainer's `torch_acgd.pt` have `format`, `x` (the training
weights, by parameter name) and `hook` (a hook's state, or None). Each `torch_acgd_rank_R.pt` is a hook's state.
"""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..optim.base import CompressedOptimizer
from ..optim.unwrap import Optimizers, our_optimizers
from ..registration import register_with
from ..settings import Settings
from ..single import warn_of_dropped_shifts
from ..state import RankState
from ..utils.arguments import check_format
from ..utils.tensors import all_finite

FORMAT = 1
_LOGGED = ("bytes_saved", "ratio", "error", "seconds_saved", "bits", "local_steps", "rounds")


def _memory_of(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


class EvaluationWeights:
    """Swaps the weights of our `optimizers` during one fit. With none, it does nothing.

    It is also a state-dict hook that exports the evaluation weights, so that even a weights-only checkpoint has them.
    In the middle of a round of local steps, it exports the latest weights that `state` says all ranks share.
    """

    def __init__(
        self,
        optimizers: Sequence[CompressedOptimizer],
        model: nn.Module | None = None,
        state: RankState | None = None,
    ) -> None:
        self._optimizers, self._state = optimizers, state
        if state is not None:
            state.warns_of_own_weights = False
        self._hook = None if model is None else model.register_state_dict_post_hook(self)

    def swap(self, training: bool) -> None:
        for optimizer in self._optimizers:
            optimizer.train(training)

    def finish(self) -> None:
        """Leave the evaluation weights in the model, and let go. They must not replace weights loaded later."""
        self.swap(training=False)
        self._optimizers, self._state = [], None
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def _held_back(self) -> dict[Tensor, Tensor]:
        points = {p: y for optimizer in self._optimizers for p, y in optimizer.evaluation_points().items()}
        return points | (self._state.shared_weights() if self._state else {})

    def checkpoint(self, model: nn.Module, hook_state: dict[str, Any] | None) -> dict[str, Any]:
        """What resuming needs beside the exported weights and the optimizers' own state."""
        replaced, named = self._held_back(), model.named_parameters(remove_duplicate=False)
        training_weights = {name: p.detach() for name, p in named if p in replaced}
        return {"format": FORMAT, "x": training_weights, "hook": hook_state}

    def __call__(self, module: nn.Module, state_dict: dict[str, Any], prefix: str, metadata: Any) -> None:
        # Entries are found by their memory, since wrappers such as checkpoint_wrapper rename them.
        exports = {_memory_of(p): y.to(p.dtype) for p, y in self._held_back().items()}
        for name, entry in state_dict.items():
            if isinstance(entry, Tensor) and entry.layout == torch.strided and _memory_of(entry) in exports:
                state_dict[name] = exports[_memory_of(entry)]

    def __reduce__(self) -> tuple[Any, ...]:
        return EvaluationWeights, ([],)  # a copy of the model has no optimizer


class Fit:
    """One run of a trainer. It registers the DDP `wrapper`, if there is one, and loads the hook's `saved` state.

    Unless it `swaps`, the model keeps its training weights throughout.
    """

    def __init__(
        self,
        model: nn.Module | None,
        optimizers: Optimizers,
        wrapper: nn.Module | None,
        settings: Settings,
        scaler: torch.amp.GradScaler | None,
        saved: dict[str, Any] | None,
        swaps: bool = True,
    ) -> None:
        self.state: RankState | None = None
        self.validating, self._scaled = False, scaler is not None and scaler.is_enabled()
        if wrapper is not None:
            self.state = register_with(wrapper, optimizers, dataclasses.replace(settings, scaler=scaler))
            if saved is not None:
                self.state.load_state_dict(saved)
        elif saved is not None:
            warn_of_dropped_shifts(saved)
        self._knows_length = settings.total_steps is not None
        self.weights = EvaluationWeights(our_optimizers(optimizers) if swaps else [], model, self.state)

    def expect(self, total_steps: float) -> None:
        """The trainer's count, which is not positive or not finite if it does not know. The user's own comes first."""
        if self.state is not None and not self._knows_length and 0 < total_steps < math.inf:
            self.state.expect(int(total_steps))

    def synchronize(self) -> None:
        if self.state is not None:
            self.state.synchronize()

    def begin_validation(self) -> None:
        self.synchronize()
        self.weights.swap(training=False)
        self.validating = True

    def end_validation(self) -> None:
        self.weights.swap(training=True)
        self.validating = False

    def skip_unless_finite(self, optimizer: Optimizer, step: int) -> bool:
        """Without a scaler, drop gradients that are not finite, as a scaler would. It tells whether it did."""
        if self._scaled or all_finite([parameter.grad for parameter in _with_gradients(optimizer)]):
            return False
        warnings.warn(f"torch_acgd skipped step {step}: a gradient is not finite.", stacklevel=2)
        drop_gradients(optimizer)
        return True

    def metrics(self) -> dict[str, float]:
        """Reading the error waits for a GPU, so call this only when somebody will look."""
        if self.state is None:
            return {}
        stats = self.state.stats
        return {f"compression/{name}": float(getattr(stats, name)) for name in _LOGGED}

    def finish(self) -> None:
        """Leave all ranks with the same evaluation weights."""
        if self.state is not None:
            self.state.finish()
        self.weights.swap(training=False)

    def let_go(self) -> None:
        self.weights.finish()

    def abandon(self) -> None:
        """After an error, when other ranks may not answer."""
        self.let_go()
        if self.state is not None and self.state.shared_weights():
            message = "torch_acgd: the fit stopped in the middle of a round, so the model has this rank's own weights."
            warnings.warn(message, stacklevel=2)


def _with_gradients(optimizer: Optimizer) -> list[Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"] if p.grad is not None]


def drop_gradients(optimizer: Optimizer) -> None:
    """Optimizers skip a parameter that has no gradient."""
    for parameter in _with_gradients(optimizer):
        parameter.grad = None


@torch.no_grad()
def restore_training_weights(model: nn.Module, saved: dict[str, Any]) -> None:
    """Put the training weights of an `EvaluationWeights.checkpoint` back, or raise and change nothing."""
    check_format("checkpoint", saved["format"], FORMAT)
    parameters = dict(model.named_parameters(remove_duplicate=False))
    if wrong := [n for n, x in saved["x"].items() if n not in parameters or parameters[n].shape != x.shape]:
        raise ValueError(f"This checkpoint's {wrong} do not fit the model. Resume the model that saved it.")
    for name, x in saved["x"].items():
        parameters[name].copy_(x)
