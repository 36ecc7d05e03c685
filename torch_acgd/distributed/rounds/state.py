"""What `register` returns under local steps. It follows the script through hooks."""

import dataclasses
import warnings
import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ...kernels.bands import matrix_width
from ...kernels.capture import refuse_capture
from ...layout import UNCOMPRESSED, Part
from ...optim.unwrap import Optimizers, our_optimizers, unwrapped
from ...shards import is_sharded, local_part, sharded_like
from ...sources import hook_on
from .. import checkpoint
from ..settings import Settings
from ..state import Flattened, RankState
from ..stats import Stats
from ..watching import EagerHook, Hook
from . import by_shard, refusals, saved
from .anchor import Anchor
from .buffers import Buffers
from .flattening import hidden_matrices
from .schedule import Rounds
from .weights import Weights
from .wrappers import Wrapper


class LocalState(RankState):
    """One rank's state under ``local_steps``."""

    variance: Any = 0.0  # the optimizers get exact gradients

    def __init__(self, outer: nn.Module, wrapper: Wrapper, optimizer: Optimizers, settings: Settings) -> None:
        model, parameters, grid, optimizers = (
            wrapper.model,
            wrapper.parameters,
            wrapper.grid,
            unwrapped(optimizer),
        )
        trainable = [parameter for parameter in parameters if parameter.requires_grad]
        refusals.check(model, trainable, optimizers)
        settings = settings.for_optimizers(our_optimizers(optimizers))
        settings = dataclasses.replace(settings, shift_rate=0.0, scaler=None)
        if dist.get_world_size(wrapper.group) == 1:
            settings = settings.without_compression()
        weights = Weights(trainable, optimizers, wrapper.weights_moved)
        with weights.writing():
            flattened = hidden_matrices(model) if settings.flatten else set()
            anchor = Anchor(weights, flattened, coarse=settings.compressor_at(0) != UNCOMPRESSED)
        parts = [[Part(i, 0, p.numel(), matrix_width(p.shape))] for i, p in enumerate(weights.shards)]
        messages = Flattened(anchor.views(anchor.message), parts)
        buffers = Buffers(model, wrapper.buffer_names)
        self._rounds_settings = {
            "local_steps": settings.local_steps,
            "delay": settings.delay,
            "outer_lr and outer_momentum": settings.outer_step,
            "flatten": settings.flatten,
            "the number of buffers": len(buffers.names),
        }
        super().__init__(model, parameters, optimizers, settings, wrapper.group, "rounds", messages, grid)
        self._shards = grid.within if grid and is_sharded(trainable[0]) else None  # of this rank's replica
        self._rounds = Rounds(
            weights, anchor, buffers, self._reducer, [c.name for c in self._choices], self._shards
        )
        self._rounds.attempts.reduces_gradients = grid is not None
        self._outer, self._wrapper, self._model = weakref.ref(outer), wrapper, model
        self._frozen = [parameter for parameter in parameters if not parameter.requires_grad]
        self._loaded: saved.Loaded | None = None
        self._saved_at: int | None = None
        self._guards: list[RemovableHandle] = []
        self._compare_ranks()
        self._attach(outer, optimizers)
        weakref.finalize(self, self._rounds.pace.advise)

    def _attach(self, outer: nn.Module, optimizers: list[Optimizer]) -> None:
        self._wrapper.take_over(outer)
        # It must come before FSDP2's hook, which gathers the weights.
        outer.register_forward_pre_hook(
            EagerHook(self._before_forward, owner=self), prepend=bool(self._shards)
        )
        for optimizer in optimizers:
            optimizer.register_step_pre_hook(EagerHook(self._before_step))
            optimizer.register_step_post_hook(EagerHook(self._after_step))
        after_gradient = unserializable_hook(EagerHook(self._rounds.attempts.after_gradient))
        for parameter in self._trainable:
            parameter.register_post_accumulate_grad_hook(after_gradient)

    def _settings_to_compare(self) -> dict[str, Any]:
        return {**self._rounds_settings, **super()._settings_to_compare()}

    @property
    def local_steps(self) -> int | None:
        return self._rounds.pace.chosen or None

    @property
    def stats(self) -> Stats:
        stats, steps, ranks = super().stats, self._rounds.attempts.total, self.workers
        values = sum(segment.numel for cut in self._reducer.layout.segments for segment in cut)
        return dataclasses.replace(
            stats,
            steps=steps,
            bytes_fp32=8 * values * steps * (ranks - 1) // ranks,
            rounds=stats.steps,
            local_steps=self._rounds.pace.length,
        )

    def synchronize(self) -> None:
        self._finish_loading()
        self._rounds.synchronize()
        self._remove_guards()

    def finish(self) -> None:
        self.synchronize()
        self._rounds.pace.advise()

    def shared_weights(self) -> dict[Tensor, Tensor]:
        if self._rounds.at_anchor:
            return {}
        points = self._rounds.anchor.views(self._rounds.anchor.points)
        return {
            p: sharded_like(p, point.view(local_part(p).shape))
            for p, point in zip(self._trainable, points, strict=True)
        }

    # Checkpoints.

    def state_dict(self, *, shifts: bool = True) -> dict[str, Any]:
        self._prepare_to_save(shifts)
        return {**super().state_dict(shifts=False), "rounds": by_shard.save(self._rounds, whole=shifts)}

    def gathered_state_dict(self) -> dict[str, Any]:
        self._prepare_to_save(whole=True)
        with checkpoint.all_ranks_gathering():
            return {**super().state_dict(shifts=False), "rounds": by_shard.gather(self._rounds)}

    def _prepare_to_save(self, whole: bool) -> None:
        self._finish_loading()
        if whole:
            self._saved_at = self._rounds.attempts.total

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check(state_dict, self._shapes)
        mine, world_size = by_shard.select(state_dict.get("rounds"), state_dict["world_size"], self._rounds)
        if "rounds" in state_dict:
            saved.check(mine, self._rounds)
        self._loaded = saved.load(mine, world_size, self._rounds)
        if not self._rounds.at_anchor:
            self._add_guards()

    def _finish_loading(self) -> None:
        loaded, self._loaded = self._loaded, None
        if loaded:
            loaded.restore_again()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.state_dict(shifts=False),)

    # Following the script.

    def weights_will_swap(self) -> None:
        self._rounds.weights.notice_edits()

    def weights_swapped(self) -> None:
        self._rounds.weights.accept_writes()
        self._wrapper.weights_moved()

    @property
    def _in_charge(self) -> bool:
        """The optimizer's hooks outlast the wrapper, and the model may have been wrapped anew."""
        return self._outer() is not None and hook_on(self._trainable[0]) is self

    def _before_forward(self, outer: nn.Module, inputs: object) -> None:
        self._wrapper.before_forward(outer)
        attempts = self._rounds.attempts
        if torch.is_grad_enabled() and not attempts.in_optimizer:
            attempts.before_forward()
            if self._model.training:  # one rank may validate alone, and must not start a collective then
                self._advance()

    def _before_step(self, optimizer: Optimizer, *_: object) -> None:
        if self._in_charge:
            self._rounds.attempts.before_step(optimizer)
            self._advance()

    def _after_step(self, *_: object) -> None:
        self._rounds.attempts.after_step()
        self._rounds.weights.accept_writes()
        if self._in_charge:
            self._add_guards()

    def _advance(self) -> None:
        refuse_capture("local steps", "a step without counting it, and so never end the round")
        refusals.check_still_frozen(self._frozen)
        self._finish_loading()
        self._rounds.advance()

    # Warning of one rank's weights. The model has these hooks only while the ranks are apart.

    def _add_guards(self) -> None:
        if self.warns_of_own_weights and not self._guards and self.workers > 1:
            self._guards.append(self._model.register_forward_pre_hook(Hook(self._guard_validation)))
            self._guards.append(self._model.register_state_dict_pre_hook(Hook(self._guard_saving)))

    def _remove_guards(self) -> None:
        while self._guards:
            self._guards.pop().remove()

    def _guard_validation(self, model: nn.Module, inputs: object) -> None:
        if not model.training and not torch.is_grad_enabled():
            self._warn_of_own_weights("validated")

    def _guard_saving(self, *_: object) -> None:
        part_of_a_checkpoint = self._saved_at == self._rounds.attempts.total
        if not part_of_a_checkpoint:
            self._warn_of_own_weights("saved")

    def _warn_of_own_weights(self, what: str) -> None:
        if self.warns_of_own_weights:
            self.warns_of_own_weights = False
            warnings.warn(
                f"torch_acgd: the model is {what} in the middle of a round of local steps, so it has this rank's "
                "own weights. Call state.synchronize() on all ranks first.",
                stacklevel=2,
            )
