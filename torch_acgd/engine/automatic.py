"""What `register` returns for ``local_steps="auto"``. It moves between a hook and rounds of local steps."""

import dataclasses
import logging
import warnings
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .. import compressors
from ..comm.peers.fixed_group import Channel
from ..comm.peers.status import FULL_FLATNESS
from ..comm.report import Report
from ..comm.transport import counterparts_differ
from ..compressors import Compressor
from ..kernels.hashing import checksums
from ..optim.gradient_source import hook_on
from ..utils.shards import local_part
from ..utils.weak_hooks import EagerHook
from . import checkpoint
from .gradients.checkpoint import auto_choice
from .gradients.exchange import HookState
from .gradients.timer import Tuner
from .policy.auto import Planner
from .rounds import checks
from .rounds.first_steps import FirstSteps
from .rounds.reunion import take_first_workers_state
from .rounds.state import LocalState
from .settings import SHORT_ROUND, Settings
from .state import RankState
from .stats import Stats
from .totals import Totals, carried_over, totals_of, with_totals
from .wiring import hand_over
from .wrappers import Wrapper

logger = logging.getLogger("torch_acgd")
_FIRST_CHECK, _CHECK_INTERVAL = 2, 64  # steps, after rounds have ended
_DRIFTED = (
    "torch_acgd: the ranks' weights differ although their gradients are averaged at every step. During local steps, "
    "something in the script seems to have become different on each rank, such as a GradScaler that register was not "
    'given, or a learning rate. So local_steps="auto" keeps to rounds from now on, which allow that.'
)


class AutoState(RankState):
    """The `hook` serves until the planner asks for rounds. Those exist, and take memory, only while they are used.

    It changes over before a forward pass, which all ranks reach after the same step.
    """

    def __init__(
        self,
        outer: nn.Module,
        wrapper: Wrapper,
        channel: Channel,
        optimizers: list[Optimizer],
        settings: Settings,
        hook: HookState,
        tuner: Tuner,
    ) -> None:
        self._outer, self._wrapper, self._channel = weakref.ref(outer), wrapper, channel
        self._optimizers, self._settings, self._hook, self._tuner = optimizers, settings, hook, tuner
        self._planner, self._everyone = Planner(tuner, hook.transport, settings), wrapper.topology.everyone
        self._trainable = hook.transport.trainable
        self.exchange, self.seed, self.workers = hook.exchange, hook.seed, hook.workers
        self._local: LocalState | None = None
        # `_length` changes only before a forward pass, and so alike on all ranks.
        self._step, self._length = (0, 1)
        # The ids of the optimizers that have stepped since the latest forward pass.
        self._stepped: set[int] = set()
        self._carried: Totals = {}
        self._warns_of_own_weights = self._unchecked = True
        self._check_at: int | None = None
        self._latest_in_eval: bool | None = None  # of the latest forward pass with gradients
        self._trains_in_eval = False
        self._first_steps: FirstSteps | None = None
        self._flatness = 0  # with which rounds begin
        self._may_begin = self._is_unhindered(checks.reason_to_avoid(wrapper.model, optimizers))
        self._may_end = self._may_begin and len(optimizers) == 1
        outer.register_forward_pre_hook(
            EagerHook(self._before_forward, owner=self), prepend=wrapper.topology.is_hsdp
        )
        outer.register_forward_hook(EagerHook(self._after_forward), always_call=True)
        for optimizer in optimizers:
            optimizer.register_step_post_hook(EagerHook(self._after_step))

    def _is_unhindered(self, reason: str | None) -> bool:
        if reason and self._everyone.rank == 0:
            explain_no_rounds(reason)
        return reason is None

    @property
    def _active(self) -> RankState:
        return self._local or self._hook

    # The protocol.

    @property
    def step(self) -> int:
        return self._local.step if self._local else self._step

    @property
    def compressor(self) -> Compressor:
        return self._active.compressor

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None:
        self._hook.compressor = self._active.compressor = compressor = compressors.get(compressor)
        self._settings = dataclasses.replace(self._settings, compressor=compressor)
        self._may_begin = self._may_end = False

    @property
    def omega(self) -> float:  # type: ignore[override]
        return self._active.omega

    @property
    def auto_choice(self) -> str | None:
        return self._local.compressor.name if self._local else self._hook.auto_choice

    @property
    def local_steps(self) -> int | None:
        return self._length if self._local or self._tuner.choice else None

    @property
    def shift_rate(self) -> float:
        return self._active.shift_rate

    @property
    def warns_of_own_weights(self) -> bool:
        return self._warns_of_own_weights

    @warns_of_own_weights.setter
    def warns_of_own_weights(self, enabled: bool) -> None:
        self._warns_of_own_weights = self._active.warns_of_own_weights = enabled

    @property
    def stats(self) -> Stats:
        return dataclasses.replace(with_totals(self._counted(), self._carried), apart=self._planner.apart)

    def _counted(self) -> Stats:
        stats = self._hook.stats
        if not self._local:
            return stats
        rounds = with_totals(self._local.stats, totals_of(stats))
        return dataclasses.replace(rounds, compressor=f"auto, chose {rounds.compressor}")

    def report(self) -> Report:
        return self._active.report()

    def shifts(self) -> dict[str, Tensor]:
        return self._active.shifts()

    def drift(self) -> float:
        return self._active.drift()

    def expect(self, total_steps: int) -> None:
        self._planner.total_steps = total_steps

    def clip_grad_norm_(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self._active.clip_grad_norm_(parameters, max_norm, *args, **kwargs)

    def synchronize(self) -> None:
        self._active.synchronize()

    def finish(self) -> None:
        self._active.finish()

    def shared_weights(self) -> dict[Tensor, Tensor]:
        return self._active.shared_weights()

    # Checkpoints.

    def own_part(self, shifts: bool) -> dict[str, Any]:
        if (stored := checkpoint.room_to_load("rounds")) is not None:
            room = self._hook.own_part(shifts=shifts and not stored) | checkpoint.optional("start", {})
            return room | ({"rounds": stored} if stored else {})
        return self._completed(self._active.own_part(shifts=shifts))

    def gathered_state_dict(self) -> dict[str, Any]:
        return self._completed(self._active.gathered_state_dict())

    def _completed(self, state: dict[str, Any]) -> dict[str, Any]:
        totals = totals_of(self.stats)
        choice = {"auto": self._tuner.choice or "", "timings": self._tuner.saved_timings()}
        state["start"] = {"flatness": self._flatness} if self._flatness else {}
        return state | choice | {"totals": totals and {**totals, "steps": self.step}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check(state_dict, self._hook.transport.shapes)
        # The hook loads last, and must not fail.
        auto_choice(state_dict["auto"], self._settings.main_compressor.name)
        if state_dict.get("start", {}) not in (
            {},
            *({"flatness": value} for value in range(FULL_FLATNESS + 1)),
        ):
            raise checkpoint.refusal("its 'start' is damaged")
        inner = {name: value for name, value in state_dict.items() if name != "totals"}
        if "rounds" in state_dict:
            local = self._local or self._new_rounds()
            local.load_state_dict(inner)
            self._hook.load_state_dict(inner)
            self._planner.begin_rounds()
            if not self._local:
                self._begin_rounds(local)
            self._length = local.length.current
        else:
            self._hook.load_state_dict(inner)
            if self._local:
                self._leave_rounds(self._local)
        self._step, self._stepped, self._unchecked = checkpoint.steps_of(state_dict), set(), True
        self._flatness = state_dict.get("start", {}).get("flatness", 0)
        if totals := state_dict.get("totals"):
            self._carried = carried_over(totals, self._counted())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.own_part(shifts=self._local is None),)

    # Following the script.

    def _after_step(self, optimizer: Optimizer, *_: object) -> None:
        if not self._local and hook_on(self._trainable[0]) is self._hook:
            self._step += not self._stepped or id(optimizer) in self._stepped
            self._stepped.add(id(optimizer))
            self._trains_in_eval = bool(self._latest_in_eval)
            if self._may_begin and self._latest_in_eval is None and self._hook.stats.steps:
                self._may_begin = self._is_unhindered("the script never calls the module that it registered.")

    def begin_batch(self) -> None:
        if (outer := self._outer()) is not None:
            self._before_forward(outer, ())

    def _before_forward(self, outer: nn.Module, inputs: object) -> None:
        # One rank may validate alone. But some scripts train in eval mode, which their first step shows.
        in_eval = not self._wrapper.model.training
        trains = torch.is_grad_enabled() and (self._trains_in_eval or not in_eval)
        if torch.is_grad_enabled():
            self._latest_in_eval = in_eval
        if trains and self._unchecked:
            self._compare_ranks()
        if trains and self._stepped:
            self._consider_rounds()
        if local := self._local:
            local.before_forward(outer, inputs)
            if trains and not local.in_optimizer:
                self._consider_every_step(local)

    def _after_forward(self, outer: nn.Module, *_: object) -> None:
        if self._local:
            self._wrapper.after_forward(outer)

    def _compare_ranks(self) -> None:
        """After `register` or a load. Ranks that are not in the same setting would wait for each other for good."""
        mine = self._length, self.step, self._planner.total_steps, self._tuner.timings
        lengths, steps, totals, timings = zip(*self._everyone.all_gather_objects(mine), strict=True)
        if len(set(lengths)) > 1:
            raise ValueError(
                'The ranks have loaded different states of local_steps="auto", or only some have loaded one. '
                "Load the same checkpoint on all."
            )
        self._step, self._planner.total_steps = max(steps), min(filter(None, totals), default=None)
        if self._local:
            self._local.length.steps += self._step - self._local.step
            self._tuner.timings = timings[0]
            self._tuner.probe()
        self._first_steps, self._unchecked = (
            None if self._step >= SHORT_ROUND else FirstSteps(self._wrapper.model),
            False,
        )

    def _consider_rounds(self) -> None:
        # Where the optimizers step apart, as a GAN's do, a graph may be alive, and ending the rounds would spoil it.
        together, self._stepped = len(self._stepped) == len(self._optimizers), set()
        if self._first_steps and self._step >= SHORT_ROUND:
            self._flatness, self._first_steps = self._first_steps.flatness(self._everyone), None
        if self._check_at is not None and self._step >= self._check_at and self._replicas_differ():
            if self._everyone.rank == 0:
                warnings.warn(_DRIFTED, stacklevel=2)
            self._take_rounds(self._planner.shortest, may_end=False)
        elif self._may_begin and (length := self._planner.first_length(self._step)):
            if self._everyone.true_on_all(not checks.lacks_memory(self._trainable)):
                self._take_rounds(length, may_end=together)
            else:
                self._may_begin = self._is_unhindered("a GPU lacks the memory for them.")

    def _take_rounds(self, length: int, may_end: bool) -> None:
        local = self._new_rounds()
        local.begin_at(self._step, length, self._flatness)
        self._planner.begin_rounds()
        self._begin_rounds(local)
        self._may_end, self._check_at = may_end, None
        self._log("takes rounds of local steps")

    def _consider_every_step(self, local: LocalState) -> None:
        if self._planner.wants_probe:
            self._planner.probe()
            local.restart_clock()
        self._length = local.length.current
        if not (self._planner.wants_every_step and self._may_end):
            return
        local.synchronize()
        with local.losing_time():
            take_first_workers_state(
                self._optimizers, self._settings.active_scaler, self._channel, local.meter
            )
        self._step, self._check_at = local.step, local.step + _FIRST_CHECK
        self._wrapper.after_forward(self._outer())
        self._leave_rounds(local)
        self._hook.look_again(self._step)
        self._log("exchanges at every step again")

    def _replicas_differ(self) -> bool:
        self._check_at = self._step + _CHECK_INTERVAL
        mine = checksums(local_part(parameter).detach().flatten() for parameter in self._trainable)
        column = self._wrapper.topology.column
        return counterparts_differ(self._everyone.all_gather_objects((column, mine)))

    def _log(self, what: str) -> None:
        if self._everyone.rank == 0:
            logger.info('local_steps="auto" %s after step %d.', what, self.step)

    # Changing over.

    def _new_rounds(self) -> LocalState:
        with self._as_registered():
            return LocalState(self._wrapper, self._channel, self._optimizers, self._settings, self._planner)

    def _begin_rounds(self, local: LocalState) -> None:
        local.warns_of_own_weights = self._warns_of_own_weights
        local.share_link_with(self._hook.transport)
        self._hook.pause(self._wrapper.average_within)
        with self._as_registered():
            local.attach(self._outer(), sees_forward=False)
        self._local, self._length = local, local.length.current
        hand_over(self._active, self._optimizers, self._trainable)

    def _leave_rounds(self, local: LocalState) -> None:
        self._carried = totals_of(with_totals(local.stats, self._carried)) or self._carried
        self._flatness = local.flatness
        local.detach(self._outer())
        self._hook.resume()
        self._local, self._length = None, 1
        hand_over(self._active, self._optimizers, self._trainable)

    @contextmanager
    def _as_registered(self) -> Iterator[None]:
        """Inside, the same parameters need gradients as at `register`, so that any checkpoint of the run fits."""
        trainable = set(self._trainable)
        changed = [p for p in self._wrapper.parameters if p.requires_grad != (p in trainable)]
        try:
            for parameter in changed:
                parameter.requires_grad_(parameter in trainable)
            yield
        finally:
            for parameter in changed:
                parameter.requires_grad_(parameter not in trainable)


def explain_no_rounds(reason: str) -> None:
    logger.warning('torch_acgd: local_steps="auto" will take no local steps, since %s', reason)
