"""What `register` returns under local steps. It turns DDP's own exchange off, and follows the script through hooks."""

import dataclasses
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks.debugging_hooks import noop_hook
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ... import compat
from ...kernels.bands import matrix_width
from ...kernels.capture import refuse_capture
from ...layout import UNCOMPRESSED, Part
from ...optim.unwrap import Optimizers, our_optimizers, unwrapped
from ...sources import hook_on
from .. import checkpoint
from ..settings import Settings
from ..state import Flattened, RankState
from ..stats import Stats
from . import refusals, saved
from .anchor import Anchor
from .buffers import Buffers
from .flattening import hidden_matrices
from .schedule import Rounds
from .weights import Weights


class _Hook:
    """Calls a method while its object lives, and keeps `owner` alive. In a copy of the model it does nothing."""

    def __init__(self, method: Callable[..., None] | None = None, owner: object = None) -> None:
        self._method, self._owner = weakref.WeakMethod(method) if method else None, owner

    def __call__(self, *args: Any) -> None:
        if not torch.compiler.is_compiling():
            self._run(*args)

    def _run(self, *args: Any) -> None:
        if self._method and (method := self._method()):
            method(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


class _EagerHook(_Hook):
    """It runs under torch.compile too, outside the graph."""

    __call__ = torch.compiler.disable(_Hook._run)


class LocalState(RankState):
    """One rank's state under ``local_steps``."""

    variance: Any = 0.0  # the optimizers get exact gradients

    def __init__(self, ddp: DistributedDataParallel, optimizer: Optimizers, settings: Settings) -> None:
        parameters, optimizers = compat.reduced_parameters(ddp), unwrapped(optimizer)
        trainable = [parameter for parameter in parameters if parameter.requires_grad]
        refusals.check(ddp, trainable, optimizers)
        settings = settings.for_optimizers(our_optimizers(optimizers))
        settings = dataclasses.replace(settings, shift_rate=0.0, scaler=None)
        if ddp.process_group.size() == 1:
            settings = dataclasses.replace(settings, compressor=UNCOMPRESSED, overrides=None)
        weights = Weights(trainable, optimizers)
        with weights.writing():
            flattened = hidden_matrices(ddp.module) if settings.flatten else set()
            anchor = Anchor(weights, flattened, coarse=settings.first_compressor() != UNCOMPRESSED)
        parts = [[Part(i, 0, p.numel(), matrix_width(p.shape))] for i, p in enumerate(trainable)]
        messages = Flattened(anchor.views(anchor.message), parts)
        buffers = Buffers(ddp.module, compat.synchronized_buffers(ddp))
        self._rounds_settings = {
            "local_steps": settings.local_steps,
            "delay": settings.delay,
            "outer_lr and outer_momentum": settings.outer_step,
            "flatten": settings.flatten,
            "the number of buffers": len(buffers.names),
        }
        super().__init__(ddp.module, parameters, optimizers, settings, ddp.process_group, "rounds", messages)
        self._rounds = Rounds(weights, anchor, buffers, self._reducer, [c.name for c in self._choices])
        self._ddp, self._model = weakref.ref(ddp), ddp.module
        self._frozen = [parameter for parameter in parameters if not parameter.requires_grad]
        self._loaded: saved.Loaded | None = None
        self._saved_at: int | None = None
        self._guards: list[RemovableHandle] = []
        self._compare_ranks()
        self._attach(ddp, optimizers)
        weakref.finalize(self, self._rounds.pace.advise)

    def _attach(self, ddp: DistributedDataParallel, optimizers: list[Optimizer]) -> None:
        ddp.static_graph = False  # or DDP would reduce the first step's gradients
        ddp.register_comm_hook(None, noop_hook)
        ddp.register_forward_pre_hook(_EagerHook(self._before_forward, owner=self))
        for optimizer in optimizers:
            optimizer.register_step_pre_hook(_EagerHook(self._before_step))
            optimizer.register_step_post_hook(_EagerHook(self._after_step))
        after_gradient = unserializable_hook(_EagerHook(self._rounds.attempts.after_gradient))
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
        values = sum(parameter.numel() for parameter in self._trainable)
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
        return {p: point.view(p.shape) for p, point in zip(self._trainable, points, strict=True)}

    # Checkpoints.

    def state_dict(self, *, shifts: bool = True) -> dict[str, Any]:
        self._prepare_to_save(shifts)
        return {**super().state_dict(shifts=False), "rounds": saved.save(self._rounds, whole=shifts)}

    def gathered_state_dict(self) -> dict[str, Any]:
        self._prepare_to_save(whole=True)
        with checkpoint.all_ranks_gathering():
            return {**super().state_dict(shifts=False), "rounds": saved.gather(self._rounds)}

    def _prepare_to_save(self, whole: bool) -> None:
        self._finish_loading()
        if whole:
            self._saved_at = self._rounds.attempts.total

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check(state_dict, self._shapes)
        if "rounds" in state_dict:
            saved.check(state_dict["rounds"], self._rounds)
        self._loaded = saved.load(state_dict.get("rounds"), state_dict["world_size"], self._rounds)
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

    @property
    def _in_charge(self) -> bool:
        """The optimizer's hooks outlast the wrapper, and the model may have been wrapped anew."""
        return self._ddp() is not None and hook_on(self._trainable[0]) is self

    def _before_forward(self, ddp: DistributedDataParallel, inputs: object) -> None:
        ddp.require_backward_grad_sync = ddp.require_forward_param_sync = False
        refusals.check_no_join(ddp)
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
            self._guards.append(self._model.register_forward_pre_hook(_Hook(self._guard_validation)))
            self._guards.append(self._model.register_state_dict_pre_hook(_Hook(self._guard_saving)))

    def _remove_guards(self) -> None:
        while self._guards:
            self._guards.pop().remove()

    def _guard_validation(self, model: nn.Module, inputs: object) -> None:
        if not model.training and not torch.is_grad_enabled():
            self._warn_of_own_weights("validated")

    def _guard_saving(self, *_: object) -> None:
        if (
            self._saved_at != self._rounds.attempts.total
        ):  # otherwise it is part of a checkpoint to resume from
            self._warn_of_own_weights("saved")

    def _warn_of_own_weights(self, what: str) -> None:
        if self.warns_of_own_weights:
            self.warns_of_own_weights = False
            warnings.warn(
                f"torch_acgd: the model is {what} in the middle of a round of local steps, so it has this rank's "
                "own weights. Call state.synchronize() on all ranks first.",
                stacklevel=2,
            )
