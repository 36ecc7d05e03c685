"""What `register` returns under local steps. It follows the script through hooks."""

import dataclasses
import warnings
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle, unserializable_hook

from .. import compressors
from ..checkpoint import all_ranks_gathering, check, header
from ..comm.transport import Transport
from ..compressors import Compressor
from ..diagnostics.report import Report
from ..diagnostics.stats import Stats
from ..gradient_source import hook_on
from ..kernels.bands import matrix_width
from ..kernels.capture import refuse_capture
from ..messages.layout import UNCOMPRESSED, TensorSpec
from ..settings import Settings
from ..state import RankState
from ..utils.shards import local_part, sharded_like
from ..utils.weak_hooks import EagerHook, Hook
from . import checkpoint, checks, shard_checkpoint
from .anchor import Anchor
from .buffers import Buffers
from .flattening import hidden_matrices
from .schedule import Rounds
from .weights import Weights
from .wrappers import Wrapper


class LocalState(RankState):
    """One rank's state under ``local_steps``. `outer` is the module that the script calls."""

    def __init__(
        self, outer: nn.Module, wrapper: Wrapper, optimizers: list[Optimizer], settings: Settings
    ) -> None:
        model, parameters, topology = wrapper.model, wrapper.parameters, wrapper.topology
        self._trainable = [parameter for parameter in parameters if parameter.requires_grad]
        settings = dataclasses.replace(settings, scaler=None)  # progress has no loss scale
        if topology.across.size == 1:
            settings = settings.without_compression()
        weights = Weights(self._trainable, optimizers, wrapper.weights_moved)
        with weights.writing():
            flattened = hidden_matrices(model) if settings.flatten else set()
            anchor = Anchor(weights, flattened, coarse=settings.main_compressor != UNCOMPRESSED)
        pairs = enumerate(zip(anchor.views(anchor.message), weights.shards, strict=True))
        specs = [TensorSpec.of(view, index, matrix_width(shard.shape)) for index, (view, shard) in pairs]
        self._transport = transport = Transport(model, parameters, specs, settings, topology, "rounds")
        self.exchange, self.seed = transport.reducer.exchange_class.name, settings.seed
        self.workers = topology.across.size
        of_rounds = {
            "local_steps": settings.local_steps,
            "delay": settings.delay,
            "outer_lr and outer_momentum": settings.outer_step,
            "flatten": settings.flatten,
            "the number of buffers": len(wrapper.buffer_names),
        }
        transport.check_ranks_agree(self.compressor.name, of_rounds)
        self._rounds = Rounds(weights, anchor, Buffers(model, wrapper.buffer_names), transport, settings)
        self._rounds.counter.reduces_gradients = topology.within is not None
        self._outer, self._wrapper, self._model = weakref.ref(outer), wrapper, model
        self._frozen = [parameter for parameter in parameters if not parameter.requires_grad]
        self._loaded: checkpoint.Loaded | None = None
        self._saved_at: int | None = None
        self._guards: list[RemovableHandle] = []
        self._attach(outer, optimizers)
        weakref.finalize(self, self._rounds.length.advise)

    def _attach(self, outer: nn.Module, optimizers: list[Optimizer]) -> None:
        self._wrapper.take_over(outer)
        # It must come before FSDP2's hook, which gathers the weights.
        outer.register_forward_pre_hook(
            EagerHook(self._before_forward, owner=self), prepend=self._wrapper.topology.is_hsdp
        )
        for optimizer in optimizers:
            optimizer.register_step_pre_hook(EagerHook(self._before_step))
            optimizer.register_step_post_hook(EagerHook(self._after_step))
        after_gradient = unserializable_hook(EagerHook(self._rounds.counter.after_gradient))
        for parameter in self._trainable:
            parameter.register_post_accumulate_grad_hook(after_gradient)

    @property
    def compressor(self) -> Compressor:
        return self._transport.reducer.compressor

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None:
        self._transport.reducer.use(compressors.get(compressor))

    @property
    def omega(self) -> float:  # type: ignore[override]
        """That of the progress. The optimizers get exact gradients, so `variance` is 0."""
        return self._transport.reducer.omega

    @property
    def local_steps(self) -> int | None:
        return self._rounds.length.chosen or None

    @property
    def stats(self) -> Stats:
        reducer = self._transport.reducer
        stats, steps, ranks = reducer.stats(), self._rounds.counter.total, self.workers
        values = sum(segment.numel for cut in reducer.layout.segments for segment in cut)
        return dataclasses.replace(
            stats,
            steps=steps,
            bytes_fp32=8 * values * steps * (ranks - 1) // ranks,
            rounds=stats.steps,
            local_steps=self._rounds.length.current,
        )

    def report(self) -> Report:
        return self._transport.reducer.report()

    def synchronize(self) -> None:
        self._finish_loading()
        self._rounds.synchronize()
        self._remove_guards()

    def finish(self) -> None:
        self.synchronize()
        self._rounds.length.advise()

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
        return {
            **header(self._transport, self._rounds.number),
            "rounds": shard_checkpoint.save(self._rounds, whole=shifts),
        }

    def gathered_state_dict(self) -> dict[str, Any]:
        self._prepare_to_save(whole=True)
        with all_ranks_gathering():
            return {
                **header(self._transport, self._rounds.number),
                "rounds": shard_checkpoint.gather(self._rounds),
            }

    def _prepare_to_save(self, whole: bool) -> None:
        self._finish_loading()
        if whole:
            self._saved_at = self._rounds.counter.total

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check(state_dict, self._transport.shapes)
        mine, world_size = shard_checkpoint.select(
            state_dict.get("rounds"), state_dict["world_size"], self._rounds
        )
        if "rounds" in state_dict:
            checkpoint.check(mine, self._rounds)
        self._loaded = checkpoint.load(mine, world_size, self._rounds)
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
        counter = self._rounds.counter
        if torch.is_grad_enabled() and not counter.in_optimizer:
            counter.before_forward()
            if self._model.training:  # one rank may validate alone, and must not start a collective then
                self._advance()

    def _before_step(self, optimizer: Optimizer, *_: object) -> None:
        if self._in_charge:
            self._rounds.counter.before_step(optimizer)
            self._advance()

    def _after_step(self, *_: object) -> None:
        self._rounds.counter.after_step()
        self._rounds.weights.accept_writes()
        if self._in_charge:
            self._add_guards()

    def _advance(self) -> None:
        refuse_capture("local steps", "a step without counting it, and so never end the round")
        checks.check_still_frozen(self._frozen)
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
        part_of_a_checkpoint = self._saved_at == self._rounds.counter.total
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
