"""What compression needs from any trainer: which weights to validate and export, and what to save and to skip."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .arguments import check_format
from .compat import stored_values
from .distributed.state import RankState
from .kernels.formats import working_dtype
from .optim.base import CompressedOptimizer

FORMAT = 1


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
        exports = {_memory_of(parameter): y for parameter, y in self._held_back().items()}
        for name, entry in state_dict.items():
            if isinstance(entry, Tensor) and entry.layout == torch.strided and _memory_of(entry) in exports:
                state_dict[name] = exports[_memory_of(entry)].to(entry.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return EvaluationWeights, ([],)  # a copy of the model has no optimizer


@torch.no_grad()
def restore_training_weights(model: nn.Module, saved: dict[str, Any]) -> None:
    """Put the training weights of an `EvaluationWeights.checkpoint` back, or raise and change nothing."""
    check_format("checkpoint", saved["format"], FORMAT)
    parameters = dict(model.named_parameters(remove_duplicate=False))
    if wrong := [n for n, x in saved["x"].items() if n not in parameters or parameters[n].shape != x.shape]:
        raise ValueError(f"This checkpoint's {wrong} do not fit the model. Resume the model that saved it.")
    for name, x in saved["x"].items():
        parameters[name].copy_(x)


def all_finite(gradients: Sequence[Any]) -> bool:
    """The hook gives all ranks the same gradients, so they all get the same answer."""
    values = [stored for gradient in gradients if (stored := stored_values(gradient)).numel()]
    if values and not values[0].is_cpu:  # one launch serves many tensors
        return bool(nn.utils.get_total_norm(values, math.inf).isfinite())
    sums = [each.sum(dtype=working_dtype(each.dtype)).float() for each in values]
    return not sums or bool(torch.stack(sums).isfinite().all())
