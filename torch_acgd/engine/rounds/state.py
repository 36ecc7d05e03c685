"""What `register` returns under local steps. It follows the script through hooks."""

import dataclasses
import glob
import weakref
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ... import compressors
from ...comm.messages.layout import UNCOMPRESSED, TensorSpec
from ...comm.peers.fixed_group import Channel
from ...comm.report import Report
from ...comm.transport import Transport
from ...compressors import Compressor
from ...kernels.bands import matrix_width
from ...kernels.capture import refuse_capture
from ...optim.gradient_source import hook_on
from ...utils import compat
from ...utils.shards import assembled, local_part, sharded_like
from ...utils.weak_hooks import EagerHook
from ..checkpoint import all_ranks_gathering, check, header, optional, room_to_load
from ..policy.auto import Planner
from ..savings import RoundSavings
from ..settings import Settings
from ..state import RankState
from ..stats import Stats
from ..totals import Totals, carried_over, totals_of, with_totals
from ..wrappers import Wrapper
from . import checkpoint, shard_checkpoint
from .anchor import Anchor
from .buffers import Buffers
from .flattening import tables
from .frozen import Frozen
from .outer_step import OuterRule
from .own_weights import OwnWeightsWarning
from .round_length import RoundLength
from .rounds import Rounds
from .schedule import Schedule
from .weights import Weights

_TABLE_COMPRESSOR = "balanced:4"  # a row is seldom moved, so later rounds do not average its error away


def _for_progress(settings: Settings, model: nn.Module, is_alone: bool) -> Settings:
    compressor = None if settings.compressor == "auto" else settings.compressor
    settings = dataclasses.replace(settings, compressor=compressor, scaler=None)  # progress has no loss scale
    if is_alone:
        return settings.without_compression()
    if settings.compressor is not None or not settings.flatten:
        return settings
    given = settings.overrides or {}
    finer = {glob.escape(name): _TABLE_COMPRESSOR for name in tables(model).values()}
    # The first match wins.
    return dataclasses.replace(settings, overrides={**given, **finer, **given} or None)


class LocalState(RankState):
    """One rank's state under ``local_steps``. Building it neither communicates nor changes the model; `attach` it."""

    rounds_class, schedule_class = Rounds, Schedule

    def __init__(
        self,
        wrapper: Wrapper,
        channel: Channel,
        optimizers: list[Optimizer],
        settings: Settings,
        planner: Planner | None = None,
    ) -> None:
        model, parameters, topology = wrapper.model, wrapper.parameters, channel.topology
        self._trainable = [parameter for parameter in parameters if parameter.requires_grad]
        self.workers = topology.across.size
        is_alone = self.workers == 1 and not settings.takes_newcomers
        settings = _for_progress(settings, model, is_alone)
        weights = Weights(self._trainable, optimizers, wrapper.weights_moved)
        with weights.writing():
            anchor = Anchor(weights, coarse=settings.main_compressor != UNCOMPRESSED)
        pairs = enumerate(zip(anchor.message_views, weights.shards, strict=True))
        specs = [TensorSpec.of(view, index, matrix_width(shard.shape)) for index, (view, shard) in pairs]
        self._transport = transport = Transport(model, parameters, specs, settings, topology, "rounds")
        transport.reducer.masked = set  # the rounds keep masks themselves; see `unmoved`
        self.exchange, self.seed = transport.reducer.exchange_class.name, settings.seed
        self.meter, self._measured = transport.reducer.meter, transport
        self.length = RoundLength(settings, topology.everyone.rank == 0, is_alone, planner)
        with weights.writing():
            self._rounds = rounds = self.rounds_class(
                weights,
                Frozen([parameter for parameter in parameters if not parameter.requires_grad]),
                Buffers(model, wrapper.buffer_names),
                anchor,
                OuterRule(model, self._trainable, settings, topology),
                self.length,
                transport,
                channel,
            )
        rounds.counter.reduces_gradients = topology.within is not None
        self._schedule, self._warning = self.schedule_class(rounds), OwnWeightsWarning(model, rounds)
        self._sizes = {
            parameter: shard.nbytes for parameter, shard in zip(self._trainable, weights.shards, strict=True)
        }
        nbytes = sum(self._sizes.values())
        self._savings = RoundSavings(nbytes, transport.plain_bytes / max(1, nbytes))
        self._wrapper, self._handles = wrapper, list[RemovableHandle]()
        self._carried: Totals = {}
        self._loaded: checkpoint.Loaded | None = None

    def check_ranks_agree(self) -> None:
        """All ranks must call it."""
        more = {"the number of buffers": len(self._wrapper.buffer_names)}
        self._transport.check_ranks_agree(self.compressor.name, more)
        self._transport.measure_link()

    def attach(self, outer: Any, sees_forward: bool = True) -> None:
        """`outer` is the module that the script calls. Unless it `sees_forward`, call `before_forward` for it."""
        self._outer, handles = weakref.ref(outer), self._handles
        self._wrapper.take_over(outer)
        self._rounds.channel.add(self._schedule)
        if sees_forward:
            # It must come before FSDP2's hook, which gathers the weights.
            outer.register_forward_pre_hook(
                EagerHook(self.before_forward, owner=self), prepend=self._wrapper.topology.is_hsdp
            )
            outer.register_forward_hook(EagerHook(self._wrapper.after_forward), always_call=True)
        for optimizer in self._rounds.weights.optimizers:
            handles.append(optimizer.register_step_pre_hook(EagerHook(self._before_step)))
            handles.append(optimizer.register_step_post_hook(EagerHook(self._after_step)))
            # The script's own hooks, such as one that clamps, must follow the outer step.
            compat.run_first(handles[-1])
        after_gradient = unserializable_hook(EagerHook(self._after_gradient))
        handles += [
            parameter.register_post_accumulate_grad_hook(after_gradient) for parameter in self._trainable
        ]
        weakref.finalize(self, self.length.advise)

    # For "auto", which takes rounds only for a part of the run.

    def detach(self, outer: Any) -> None:
        self._schedule.before_leaving()
        self._warning.stop_watching()
        for handle in self._handles:
            handle.remove()
        self._wrapper.hand_back(outer)

    def begin_at(self, step: int, length: int, flatness: int) -> None:
        """The step's number also keeps the compressors from repeating the random numbers of earlier rounds."""
        self.length.steps = self._rounds.number = step
        self.length.whole, self._rounds.rule.flatness = max(length, self.length.whole), flatness

    @property
    def flatness(self) -> int:
        return self._rounds.rule.flatness

    def share_link_with(self, transport: Transport) -> None:
        self._measured = transport

    def restart_clock(self) -> None:
        self._rounds.clock.restart()

    def losing_time(self) -> AbstractContextManager[None]:
        """What is done inside counts as a cost of the rounds."""
        return self._rounds.clock.waiting()

    @property
    def in_optimizer(self) -> bool:
        return self._rounds.counter.in_optimizer

    # The protocol.

    @property
    def step(self) -> int:
        return self.length.steps + self._rounds.counter.begun

    @property
    def warns_of_own_weights(self) -> bool:
        return self._warning.enabled

    @warns_of_own_weights.setter
    def warns_of_own_weights(self, enabled: bool) -> None:
        self._warning.enabled = enabled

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
        return self.length.current

    @property
    def stats(self) -> Stats:
        return with_totals(self._counted(), self._carried)

    def _counted(self) -> Stats:
        reducer = self._transport.reducer
        stats, steps, ranks = reducer.stats(), self._rounds.counter.total, self.workers
        values = sum(segment.numel for cut in reducer.layout.segments for segment in cut)
        return dataclasses.replace(
            stats,
            steps=steps,
            bytes_fp32=8 * values * steps * (ranks - 1) // ranks,
            rounds=stats.steps,
            local_steps=self.length.current,
            seconds_saved=self._savings.seconds - self._rounds.clock.lost - self._transport.seconds_measuring,
        )

    def expect(self, total_steps: int) -> None:
        self.length.expect(total_steps)

    def report(self) -> Report:
        return self._transport.reducer.report()

    def clip_grad_norm_(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, *args: Any, **kwargs: Any
    ) -> Tensor:
        parameters = [parameters] if isinstance(parameters, Tensor) else list(parameters)
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        indices = self._rounds.weights.indices_of(parameters)
        if self.workers == 1 or not (gradients and indices):
            return super().clip_grad_norm_(parameters, max_norm, *args, **kwargs)
        norm = nn.utils.get_total_norm(gradients, *args, **kwargs)
        norm = assembled(norm, local_part(norm))
        nn.utils.clip_grads_with_norm_(
            parameters, max_norm, self._rounds.clipped.norm_of_all(indices[0], norm, self.workers)
        )
        return norm

    def synchronize(self) -> None:
        self._finish_loading()
        self._schedule.synchronize()
        self._warning.stop_watching()

    def finish(self) -> None:
        self.synchronize()
        self.length.advise()

    def shared_weights(self) -> dict[Tensor, Tensor]:
        if self._rounds.at_anchor:
            return {}
        return {  # copies, since safetensors would take views of one buffer for tied weights
            p: sharded_like(p, point.view(local_part(p).shape).clone())
            for p, point in zip(self._trainable, self._rounds.anchor.point_views, strict=True)
        }

    # Checkpoints.

    def own_part(self, shifts: bool) -> dict[str, Any]:
        self._prepare_to_save(shifts)
        return self._with_header(room_to_load("rounds") or shard_checkpoint.save(self._rounds, whole=shifts))

    def _with_header(self, rounds: dict[str, Any]) -> dict[str, Any]:
        totals = optional("totals", totals_of(self.stats))
        return {**header(self._transport, self._rounds.number), **totals, "rounds": rounds}

    def gathered_state_dict(self) -> dict[str, Any]:
        self._prepare_to_save(whole=True)
        with all_ranks_gathering():
            self._schedule.agree_to_gather()
            return self._with_header(shard_checkpoint.gather(self._rounds))

    def _prepare_to_save(self, whole: bool) -> None:
        self._finish_loading()
        if whole:
            self._schedule.before_saving()
            self._warning.expect_checkpoint()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check(state_dict, self._transport.shapes)
        mine, world_size = shard_checkpoint.select(
            state_dict.get("rounds"), state_dict["world_size"], self._rounds
        )
        if "rounds" in state_dict:
            mine = checkpoint.checked(mine, self._rounds)
        self._loaded = checkpoint.load(mine, world_size, self._rounds)
        if not self._rounds.at_anchor:
            self._warning.watch()
        if totals := state_dict.get("totals"):
            self._carried = carried_over(totals, self._counted())
            # A round that was in flight is sent again, and must count once.
            self._carried["rounds"] = self._carried.get("rounds", 0) - bool(self._rounds.outgoing)

    def _finish_loading(self) -> None:
        loaded, self._loaded = self._loaded, None
        if loaded:
            loaded.restore_again()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.own_part(shifts=False),)

    # Following the script.

    @property
    def _in_charge(self) -> bool:
        """The optimizer's hooks outlast the wrapper, and the model may have been wrapped anew."""
        return self._outer() is not None and hook_on(self._trainable[0]) is self

    def begin_batch(self) -> None:
        if (outer := self._outer()) is not None:
            self.before_forward(outer, ())

    def before_forward(self, outer: nn.Module, inputs: object) -> None:
        self._wrapper.before_forward(outer)
        self._warning.before_forward()
        counter = self._rounds.counter
        if torch.is_grad_enabled() and not counter.in_optimizer:
            counter.before_forward()
            # One rank may validate alone, and must not start a collective then.
            if self._wrapper.model.training:
                self._prepare_to_train()
                self._schedule.advance()

    def _after_gradient(self, parameter: Tensor) -> None:
        if self._in_charge:
            if self._schedule.after_gradient(parameter):
                self._savings.begin_backward()
            self._savings.add_gradient(self._measured.link, self._sizes.get(parameter, 0))

    def _before_step(self, optimizer: Optimizer, *_: object) -> None:
        if self._in_charge:
            self._prepare_to_train()
            self._savings.end_step(self._measured.link)
            self._schedule.before_step(optimizer)

    def _after_step(self, optimizer: Optimizer, *_: object) -> None:
        if self._in_charge:
            self._schedule.after_step(optimizer)
            self._warning.watch()

    def _prepare_to_train(self) -> None:
        refuse_capture("local steps", "a step without counting it, and so never end the round")
        self._finish_loading()
        self._rounds.frozen.before_step()
