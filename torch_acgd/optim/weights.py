"""Swaps the parameters between the training weights x and the evaluation weights y."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..compat import write_count


class SwappingOptimizer(Optimizer):
    """An optimizer whose state may hold a `y` for each parameter. It also notices edits that y would undo."""

    _write_counts: Sequence[tuple[Tensor, int]] = ()  # as they were after our own last write

    @property
    def training(self) -> bool:
        return self.param_groups[0]["training"]

    def evaluation_points(self) -> dict[Tensor, Tensor]:
        """The evaluation weights of each parameter that has them but does not hold them now."""
        if not self.training:
            return {}
        return {p: state["y"] for p, state in self.state.items() if state.get("step") and "y" in state}

    def train(self, mode: bool = True) -> None:
        """Swap in the training weights, at which gradients are taken. Repeating it changes nothing."""
        if mode == self.training:
            return
        if self._weights_were_edited():
            warn_of_edits()
        self._weights_will_swap()
        for parameter, state in self.state.items():
            if not state.get("step") or "y" not in state:
                continue
            with torch.no_grad():
                if "x" in state:  # a 16-bit parameter, whose fp32 master copy keeps x
                    parameter.copy_(state["x" if mode else "y"])
                else:  # exchanging the two keeps x exactly, with no third buffer
                    held = parameter.clone()
                    parameter.copy_(state["y"])
                    state["y"].copy_(held)
        for group in self.param_groups:
            group["training"] = mode
        self.accept_writes()
        self._weights_swapped()

    def eval(self) -> None:
        """Swap in the evaluation weights. Validate and export these. Swapping never changes the run."""
        self.train(False)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Swap in the evaluation weights for the length of a ``with`` block."""
        was_training = self.training
        self.eval()
        try:
            yield
        finally:
            self.train(was_training)

    def points(self, parameter: Tensor) -> dict[str, Tensor]:
        """The state that lies in the parameter's space. Whoever moves the parameter must move these as far."""
        state = self.state.get(parameter, {})
        return {name: state[name] for name in ("x", "y", "z", "w") if name in state and state.get("step")}

    @contextmanager
    def moving_weights(self) -> Iterator[None]:
        """Inside, the parameters hold the training weights, and may be moved together with their `points`."""
        was_training = self.training
        self.train()
        edited_before = self._weights_were_edited()
        try:
            yield
        finally:
            if not edited_before:
                self.accept_writes()
            self.train(was_training)

    def _weights_will_swap(self) -> None:
        return

    def _weights_swapped(self) -> None:
        torch.clear_autocast_cache()  # an enclosing autocast would go on using its casts of the other weights

    def accept_writes(self) -> None:
        """Do not warn of the writes to the parameters so far."""
        self._write_counts = [(p, write_count(p)) for p, state in self.state.items() if "y" in state]

    def _weights_were_edited(self) -> bool:
        """It reads no values, so it never waits for a device."""
        return any(write_count(p) != count and self.state.get(p) for p, count in self._write_counts)


def warn_of_edits() -> None:
    warnings.warn(
        "torch_acgd: the weights were overwritten, but the optimizer still holds the old ones. evaluating() shows "
        "those, and steps lead back to them. After loading other weights, load the optimizer's state too, or call "
        "optimizer.state.clear(). Express a constraint as prox.",
        stacklevel=3,
    )
