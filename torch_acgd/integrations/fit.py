"""What compression needs from any trainer: which weights to validate and export, and what to save and to skip.

In format 1, Lightning's ``checkpoint["torch_acgd"]`` and the Trainer's `torch_acgd.pt` have `format`, `x` (the training
weights, by parameter name) and `hook` (a hook's state, or None). Each `torch_acgd_rank_R.pt` is a hook's state.
Beside such files, `stamp` and `has_ranks` say that they belong together; see `rank_files`. Under Lightning, a
replica also has `steps_to_skip`, which it has yet to move on within its epoch.
"""

import dataclasses
import math
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..comm.communicator import Communicator
from ..engine.checkpoint import warn_of_dropped_shifts
from ..engine.registration import register_with
from ..engine.settings import Settings
from ..engine.state import RankState
from ..optim.base import CompressedOptimizer
from ..optim.unwrap import Optimizers, our_optimizers
from ..utils.arguments import check_format
from ..utils.shards import assembled, device_of, is_sharded, local_part, own_part, reshard
from ..utils.tensors import all_finite
from . import rank_files

FORMAT = 1
_LOGGED = ("bytes_saved", "ratio", "error", "seconds_saved", "bits", "local_steps", "rounds")


def _memory_of(tensor: Tensor) -> tuple[Any, ...]:
    return local_part(tensor).data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def _whole(tensor: Tensor, keep: bool) -> Tensor:
    """All ranks must call it for a sharded tensor. Those that do not `keep` the result get their own shard."""
    if not is_sharded(tensor):
        return tensor.detach()
    whole = assembled(tensor, local_part(tensor))
    return whole.cpu() if keep else tensor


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
        # A part of the model may be saved by itself, as Sentence Transformers does.
        modules = [] if model is None or not (optimizers or state) else list(model.modules())
        self._model = model
        self._hooks = [module.register_state_dict_post_hook(self) for module in modules]

    def swap(self, training: bool) -> None:
        for optimizer in self._optimizers:
            optimizer.train(training)

    def finish(self) -> None:
        """Leave the evaluation weights in the model, and let go. They must not replace weights loaded later."""
        self.swap(training=False)
        self._optimizers, self._state, self._model = [], None, None
        while self._hooks:
            self._hooks.pop().remove()

    def _held_back(self) -> dict[Tensor, Tensor]:
        points = {p: y for optimizer in self._optimizers for p, y in optimizer.evaluation_points().items()}
        return points | (self._state.shared_weights() if self._state else {})

    def checkpoint(self, model: nn.Module, hook_state: dict[str, Any] | None, keep: bool) -> dict[str, Any]:
        """What resuming needs beside the exported weights and the optimizers' own state.

        All ranks of a sharded model must call it, and those that write it must `keep` it.
        """
        reshard(model)
        replaced, named = self._held_back(), model.named_parameters(remove_duplicate=False)
        # The state of local steps has each rank's shards. Without it, such a run goes on from the exported weights.
        wanted = {p for p in replaced if self._optimizers or not is_sharded(p)}
        training_weights = {name: _whole(p, keep) for name, p in named if p in wanted}
        return {"format": FORMAT, "x": training_weights, "hook": hook_state}

    def __call__(self, module: nn.Module, state_dict: dict[str, Any], prefix: str, metadata: Any) -> None:
        # Skip a submodule, since the hook of the module whose state_dict() was called runs later.
        if prefix and module is not self._model:
            return
        # Entries are found by their memory, since wrappers such as checkpoint_wrapper rename them.
        exports = {_memory_of(p): y.to(p.dtype) for p, y in self._held_back().items()}
        for name, entry in state_dict.items():
            if isinstance(entry, Tensor) and entry.layout == torch.strided and _memory_of(entry) in exports:
                state_dict[name] = exports[_memory_of(entry)]

    def __reduce__(self) -> tuple[Any, ...]:
        return EvaluationWeights, ([],)  # a copy of the model has no optimizer


class Fit:
    """One run of a trainer. It registers the DDP or FSDP2 `wrapper`, if any, and loads the hook's `saved` state.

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
        registered = model if wrapper is None and settings.takes_newcomers else wrapper
        if registered is not None:
            steps = saved.get("steps", 0) if saved else 0
            self.state = register_with(
                registered, optimizers, dataclasses.replace(settings, scaler=scaler), steps
            )
            if saved is not None:
                self.state.load_state_dict(saved)
        elif saved is not None:
            warn_of_dropped_shifts(saved)
        self._knows_length, self._total_steps = settings.total_steps is not None, math.inf
        self._joins, self._node_size = settings.takes_newcomers, settings.node_size or 1
        self.everyone, self._shards, self._skipped = None, None, 0
        if wrapper is not None:
            parameter = next(p for p in wrapper.parameters() if p.requires_grad)
            self.everyone = Communicator(None, device_of(parameter))
            if is_sharded(parameter):
                mesh = parameter.device_mesh  # type: ignore[attr-defined]
                self._shards = Communicator(mesh.get_group(mesh.ndim - 1), self.everyone.device)
        run = uuid.uuid4().hex
        self._run, self._saves = self.everyone.all_gather_objects(run)[0] if self.everyone else run, 0
        self.weights = EvaluationWeights(our_optimizers(optimizers) if swaps else [], model, self.state)

    @property
    def in_rounds(self) -> bool:
        return self.state is not None and self.state.local_steps not in (1, None)

    def expect(self, total_steps: float) -> None:
        """The trainer's count, which is not positive or not finite if it does not know. The user's own comes first."""
        self._total_steps = total_steps if total_steps > 0 else math.inf
        if self.state is not None and not self._knows_length and self._total_steps < math.inf:
            self.state.expect(int(total_steps))

    def has_ended(self, step: int) -> bool:
        """With a Lighthouse, a trainer that has skipped to this `step` must stop with the others."""
        return self._joins and step >= self._total_steps

    def join(self, step: int) -> None:
        """With a Lighthouse, join the run. The trainer may have its `step` from a checkpoint without our state."""
        if self.state is not None and self._joins:
            self.state.step = self.state.step or step
            self.state.join(counts_own_steps=True)

    def steps_to_skip(self, step: int) -> int:
        """How far the run has jumped ahead since the last call. It takes no trainer at this `step` past its end."""
        if self.state is None or not self._joins:
            return 0
        steps = max(0, self.state.skipped_steps - self._skipped)  # a trainer cannot go back
        self._skipped += steps
        return int(max(0, min(steps, self._total_steps - step)))

    def new_stamp(self) -> str:
        """For the files of one save. It is the same on all ranks, which must all call it."""
        self._saves += 1
        return f"{self._run}-{self._saves}"

    def write_rank_file(self, folder: Path, stamp: str) -> None:
        """It returns when all ranks have written theirs, so that the trainer may then delete an older checkpoint."""
        rank = self.everyone.rank if self.everyone else 0
        # In rounds, the state of a node's first rank serves the whole node.
        if self.state is not None and not (self.in_rounds and rank % self._node_size):
            rank_files.write_rank(folder, rank, self.state.state_dict(), stamp)
        if self.everyone:
            self.everyone.all_gather_numbers([0])

    def state_beside_files(self, whole: bool) -> dict[str, Any] | None:
        """What the checkpoint itself holds. If it may be `whole`, rounds can go on from it without the ranks' files."""
        if self.state is None:
            return None
        return self.state.state_dict(shifts=whole and self.in_rounds and not self._shards)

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
        if self._scaled:
            return False
        finite = all_finite([parameter.grad for parameter in _with_gradients(optimizer)])
        if self._shards.true_on_all(finite) if self._shards else finite:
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
    reshard(model)
    parameters = dict(model.named_parameters(remove_duplicate=False))
    if wrong := [n for n, x in saved["x"].items() if n not in parameters or parameters[n].shape != x.shape]:
        raise ValueError(f"This checkpoint's {wrong} do not fit the model. Resume the model that saved it.")
    for name, x in saved["x"].items():
        local_part(parameters[name]).copy_(own_part(parameters[name], x))
