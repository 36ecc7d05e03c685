"""Swaps the parameters between the training weights x and the evaluation weights y."""

import sys
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..utils import compat
from ..utils.shards import local_part, sharded_like
from . import edits
from .batches import Row

# These are attributes of the state dict, like the `_metadata` of a module's. If they were keys, distributed
# checkpointing would refuse older checkpoints, which lack them.
_TRACES, _EDITED, _ORIGINALS = "traces_of_weights", "edited_entries", "points_before_edits"


class SwappingOptimizer(Optimizer):
    """An optimizer whose state may hold a `y` for each parameter, and follows edits to the weights.

    Until the next step, an edited entry keeps its new value in both modes. Following edits takes a copy of the
    weights. Set `carries_edits` to False before the first step to free that memory. Later steps then undo edits.
    """

    carries_edits = True
    _is_moving = False  # true inside `moving_weights`, where the points are current but `_written` is stale

    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        self._written = edits.Written()
        self._edited: dict[Tensor, Tensor] = {}  # in evaluation mode, the entries that were edited before it
        super().__init__(params, defaults)

    @property
    def training(self) -> bool:
        return self.param_groups[0]["training"]

    def all_parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    @torch.no_grad()
    def evaluation_points(self) -> dict[Tensor, Tensor]:
        """The evaluation weights by parameter, without swapping them in. It is empty in evaluation mode."""
        points = {}
        for parameter in self._swappable() if self.training else ():
            y, held = self.state[parameter]["y"], local_part(parameter)
            if (edited := edits.entries(held, self._last_written(parameter))).any():
                y = sharded_like(parameter, torch.where(edited, held, local_part(y)))
            points[parameter] = y
        return points

    def train(self, mode: bool = True) -> None:
        """Swap in the training weights, at which gradients are taken. Repeating it changes nothing."""
        if mode == self.training:
            return
        for parameter in self._swappable():
            self._swap(parameter, mode)
        for group in self.param_groups:
            group["training"] = mode
        self._weights_swapped()

    def _swappable(self) -> list[Tensor]:
        return [parameter for parameter in self.state if "y" in self.points(parameter)]

    @torch.no_grad()
    def _swap(self, parameter: Tensor, training: bool) -> None:
        state, held, written = self.state[parameter], local_part(parameter), self._last_written(parameter)
        edited = edits.entries(held, written)
        if not training:
            self._edited[parameter] = edited
        elif parameter in self._edited:  # an edit that set an entry to exactly y shows only in this mask
            edited |= self._edited.pop(parameter).to(edited.device)
        if "x" in state:  # a 16-bit parameter, whose fp32 master copy keeps x
            target = local_part(state["x" if training else "y"]).to(held.dtype)
        else:  # exchanging the two keeps x exactly
            target = local_part(state["y"]).clone()
            local_part(state["y"]).copy_(written)
        shown = torch.where(edited, held, target)
        written.copy_(target)
        held.copy_(shown)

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

    def _weights_swapped(self) -> None:
        torch.clear_autocast_cache()  # an enclosing autocast would go on using its casts of the other weights
        if "torch.distributed.fsdp" in sys.modules:
            # FSDP2 would go on using the weights that it has gathered.
            for module in compat.fsdp_modules_of(set(self.state)):
                compat.reshard(module)

    # Edits.

    def points(self, parameter: Tensor) -> dict[str, Tensor]:
        """The state tensors that are copies of the weights. A change to the parameter must be added to these too."""
        state = self.state.get(parameter, {})
        return {name: state[name] for name in edits.POINTS if name in state and state.get("step")}

    def _nearest_point(self, parameter: Tensor) -> Tensor:
        state = self.state[parameter]
        return state["x"] if "x" in state and (self.training or "y" not in state) else state["y"]

    def _last_written(self, parameter: Tensor) -> Tensor:
        if not self.carries_edits:
            return local_part(parameter)
        return self._written.of(parameter, self._nearest_point(parameter))

    def _row(self, parameter: Tensor) -> Row:
        """This rank's shard of the parameter and its points. For a 16-bit parameter, x is the fp32 master copy."""
        row = {name: local_part(point) for name, point in self.points(parameter).items()}
        if row and self.carries_edits:
            row["written"] = self._last_written(parameter)
        row["parameter" if "x" in row else "x"] = local_part(parameter)
        return row

    @contextmanager
    def moving_weights(self) -> Iterator[None]:
        """Inside, the parameters hold the training weights, and may be moved together with their `points`."""
        was_training, was_moving = self.training, self._is_moving
        self.train()
        with torch.no_grad():
            for row in map(self._row, self.all_parameters()):
                if "written" in row:
                    edits.carry({name: [tensor] for name, tensor in row.items()})
        self._is_moving = True
        try:
            yield
        finally:
            self._is_moving = was_moving
            with torch.no_grad():
                for parameter in filter(self.points, self.all_parameters()):
                    self._last_written(parameter).copy_(local_part(parameter))
            self.train(was_training)

    # Saving and loading.

    @torch.no_grad()
    def _waiting_move(self, parameter: Tensor) -> Tensor | None:
        """What the next step will add to the points to follow an edit, or None if there was no edit."""
        if self._is_moving or not (points := self.points(parameter)):
            return None
        held, written = local_part(parameter), self._written.known(parameter, self._nearest_point(parameter))
        if written is None:
            return None
        edited = held != (written := written.to(held.device))
        if parameter in self._edited:
            edited |= self._edited[parameter].to(held.device)
        if not edited.any():
            return None
        x = points.get("x", written if self.training else points.get("y"))
        return torch.where(edited, held - local_part(x).to(held.device), 0)

    def state_dict(self) -> dict[str, Any]:
        """Pending edits are applied to the saved points, since distributed checkpointing drops the attributes."""
        saved, originals = OrderedDict(super().state_dict()), {}
        for index, parameter in enumerate(self.all_parameters()):
            if (move := self._waiting_move(parameter)) is not None:
                moved, originals[index] = edits.moved_copies(self.points(parameter), move)
                saved["state"][index] = saved["state"][index] | moved
        setattr(saved, _ORIGINALS, originals)
        traces = [
            self._written.trace(p, self._nearest_point(p)) if self.points(p) else None
            for p in self.all_parameters()
        ]
        masks = map(self._edited.get, self.all_parameters())
        setattr(saved, _TRACES, traces)
        setattr(saved, _EDITED, {i: mask for i, mask in enumerate(masks) if mask is not None and mask.any()})
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        parameters, masks = self.all_parameters(), getattr(state_dict, _EDITED, {})
        for index, originals in getattr(state_dict, _ORIGINALS, {}).items():
            edits.restore(self.points(parameters[index]), originals)
        self._written.load(dict(zip(parameters, getattr(state_dict, _TRACES, ()), strict=False)))
        self._edited = {
            p: masks[i]
            for i, p in enumerate(parameters)
            if i in masks and masks[i].shape == local_part(p).shape
        }

    def __getstate__(self) -> dict[str, Any]:
        names = ("_written", "_edited", "carries_edits")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in names}}
