"""The state that `register` returns. It has the only hooks, count of steps, totals and checkpoint."""

# No `from __future__ import annotations` here: DDP checks that the hook's annotations are the real types.
import weakref
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.futures import Future
from torch.optim import Optimizer
from torch.utils.hooks import unserializable_hook

from .. import compressors
from ..comm.messages.layout import UNCOMPRESSED
from ..comm.meter import Meter
from ..comm.peers.base import Peers
from ..comm.replicas.replicas import Replicas
from ..comm.report import Report
from ..comm.transport import Transport
from ..compressors import Compressor
from ..optim.gradient_source import GradientSource, announce_hook, hook_on
from ..optim.unwrap import our_optimizers
from ..utils import compat
from ..utils.arguments import check_integer
from ..utils.shards import reshard
from ..utils.weak_hooks import EagerHook
from . import checkpoint
from .gradients import consistency
from .gradients.ddp import DDPGradients
from .gradients.exchange import GradientExchange
from .narration import Narrator
from .optimizer_hooks import Arguments, OptimizerWatch, only_makes_state
from .policy.auto import Auto
from .policy.fixed import Fixed
from .rounds import checkpoint as round_checkpoint
from .rounds.clipping import Clipping
from .rounds.closing import equalize
from .rounds.onset import Onset
from .rounds.rounds import Rounds
from .rounds.schedule import Schedule
from .rounds.weights import Weights
from .settings import Settings
from .stats import Stats
from .step_counter import StepCounter
from .wrappers import Replicated, Sharded, Wrapper


class RankState(GradientSource):
    """One rank's state of compression, which `register` returns.

    It exchanges gradients while its policy plans rounds of one step. Once longer rounds have begun, they never end.
    In a single process it does neither, and only counts the steps.
    """

    def __init__(
        self,
        wrapper: Wrapper,
        optimizers: list[Optimizer],
        settings: Settings,
        peers: Peers | None = None,
        always_shifts: bool = False,
    ) -> None:
        """Without `peers` it takes no rounds. If it raises, it has changed neither the model nor the optimizers."""
        self._wrapper, self._settings, self._peers, self.seed = wrapper, settings, peers, settings.seed
        self._everyone, self._meter = wrapper.topology.everyone, Meter()
        self._counter, is_first = StepCounter(self._meter), self._everyone.rank == 0
        self._policy = Auto(settings, is_first, self.workers) if settings.tunes else Fixed(settings, is_first)
        # Only rounds need the optimizers. Other states must not keep them alive.
        self._weights = Weights(wrapper.trainable, optimizers if peers else [], wrapper.weights_moved)
        self._gradients: GradientExchange | None = None
        self._schedule: Schedule | None = None
        self._onset: Onset | None = None
        self._narrator = Narrator(self._meter, wrapper.model, speaks=is_first and self.workers > 1)
        if peers and isinstance(self._policy, Auto):
            self._onset = Onset(wrapper, self._weights, self._policy, self._counter, settings.flatten)
        if self._policy.length > 1:
            rounds = self._new_rounds()
            if not isinstance(peers, Replicas):
                rounds.check_ranks_agree()
            self._begin_rounds(rounds)
        elif isinstance(wrapper, Replicated):
            self._gradients = DDPGradients(wrapper, settings, self._policy, self._counter, self._meter)
        elif isinstance(wrapper, Sharded):
            from .gradients.fsdp import FSDPGradients  # FSDP2 takes a second to import

            self._gradients = FSDPGradients(wrapper, settings, self._policy, self._counter, self._meter)
        else:
            self._meter.plain_step_bytes = Fraction(0)
        self._ignores_step = False
        self._watch = OptimizerWatch(
            wrapper.trainable,
            optimizers,
            self._before_step,
            self._after_step,
            self._counter.note_new_optimizer,
        )
        if self._transport:
            self._hook_into_model()
            self._connect(optimizers, always_shifts)
            weakref.finalize(self, self._narrator.end)

    def _hook_into_model(self) -> None:
        if (outer := self._wrapper.outer) is not None:
            # The hook keeps this state alive. It must come before FSDP2's, which gathers the weights.
            before = EagerHook(self._before_forward, owner=self)
            outer.register_forward_pre_hook(before, prepend=self._wrapper.topology.is_hsdp)
            outer.register_forward_hook(EagerHook(self._after_forward), always_call=True)
        after_gradient = unserializable_hook(EagerHook(self._after_gradient))
        for parameter in self._wrapper.trainable:
            parameter.register_post_accumulate_grad_hook(after_gradient)

    def _connect(self, optimizers: list[Optimizer], always_shifts: bool) -> None:
        """From now on, our optimizers get their gradients through this state."""
        ours = our_optimizers(optimizers, inside_zero=True)
        for optimizer in ours:
            optimizer.connect(self)
        if isinstance(earlier := hook_on(self._wrapper.trainable[0]), RankState) and earlier._peers:
            earlier._peers.leave()
        announce_hook(self, self._wrapper.trainable)
        if self._gradients:
            rate = ours[0].shift_rate(self.omega, self.workers) if ours else None
            exact = weakref.WeakSet(optimizer for optimizer in ours if optimizer.needs_closure)
            self._gradients.start(weakref.proxy(self), always_shifts or bool(ours), rate, exact)

    def _new_rounds(self) -> Rounds:
        assert self._peers is not None
        return Rounds(
            self._wrapper,
            self._weights,
            self._settings,
            self._policy,
            self._peers,
            self._counter,
            self._meter,
            self._onset.first_steps if self._onset else None,
        )

    def _begin_rounds(self, rounds: Rounds) -> None:
        """This frees the buffers and the shifts of the gradients' exchange."""
        self._gradients, self._schedule = None, Schedule(rounds, self._wrapper)
        weakref.finalize(self, self._policy.end_run)
        weakref.finalize(self, rounds.peers.leave)

    # The settings in use, and the totals.

    @property
    def _transport(self) -> Transport | None:
        part = self._schedule.rounds if self._schedule else self._gradients
        return part.transport if part else None

    @property
    def step(self) -> int:
        """The optimizer steps of the whole run. A step that a scaler skips counts too.

        A script that resumes by its own code may set it, on all ranks and before its first step.
        """
        return self._counter.step

    @step.setter
    def step(self, step: int) -> None:
        if (step := check_integer("step", step, 0)) == self.step:
            return
        if self._counter.has_begun:
            raise ValueError(
                "state.step can be set only before the first step, since it counts those that follow."
            )
        header = self._header() | {"steps": step, "step": step * self._wrapper.units}
        self.load_state_dict(header)

    @property
    def compressor(self) -> Compressor:
        """The one in use. Set it between steps on all ranks. That ends the 4-bit start and the automatic choice."""
        return self._transport.reducer.compressor if self._transport else UNCOMPRESSED

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None:
        if isinstance(self._peers, Replicas):
            raise ValueError(
                "With lighthouse, all replicas must have one compressor throughout. Pass it to register."
            )
        self._policy.fix(compressors.get(compressor))
        if part := self._schedule.rounds if self._schedule else self._gradients:
            part.follow_policy()

    @property
    def exchange(self) -> str:
        return self._transport.reducer.exchange_class.name if self._transport else "none"

    @property
    def workers(self) -> int:  # type: ignore[override]
        return self._peers.workers if self._peers else self._wrapper.topology.across.size

    @property
    def omega(self) -> float:  # type: ignore[override]
        return self._transport.reducer.omega if self._transport else 0.0

    @property
    def variance(self) -> float:  # type: ignore[override]
        """In rounds, the optimizers get exact gradients."""
        exchange = self._gradients and self._gradients.transport.reducer.exchange_class
        return exchange.variance(self.omega, self.workers) if exchange else 0.0

    @property
    def auto_choice(self) -> str | None:
        """The compressor that "auto" has settled on, or None. ``"balanced:2"`` stands for the default."""
        return self.compressor.name if self._schedule and self._onset else self._policy.choice

    @property
    def local_steps(self) -> int | None:
        """The steps in a round. Under ``local_steps="auto"`` it is None until the choice is made."""
        if self._schedule:
            return self._schedule.rounds.length
        return None if self._onset and self._policy.tunes and self._policy.choice is None else 1

    @property
    def shift_rate(self) -> float:
        """It is 0 if there are no shifts."""
        if self._schedule:
            return self._schedule.rounds.shift_rate
        return self._gradients.rate.value if self._gradients and self._gradients.shifts else 0.0

    def shifts(self) -> dict[str, Tensor]:
        """The live shifts, for inspection. The hook's have their names in a checkpoint."""
        if self._schedule:
            return {f"own_{index}": own for index, own in enumerate(self._schedule.rounds.shifts.own)}
        return dict(self._gradients.shifts) if self._gradients else {}

    def drift(self) -> float:
        """The relative gap between the mean shift and the average of the ranks' own. All ranks must call it.

        Rounding alone leaves about 1e-7 of the largest size that the shifts have had since they were last dropped.
        In rounds, it is the norm of the average of the ranks' shifts, relative to theirs.
        """
        if self._schedule:
            return self._schedule.rounds.shifts.drift(self._schedule.rounds.topology.receivers)
        return consistency.drift(self._gradients.transport) if self._gradients else 0.0

    @property
    def stats(self) -> Stats:
        """What compression has saved and cost so far. ``print(state.stats)`` gives one line."""
        reducer, policy, name = (
            self._transport and self._transport.reducer,
            self._policy,
            self.compressor.name,
        )
        return Stats(
            f"auto, {'trying' if policy.looking else 'chose'} {name}" if policy.tunes else name,
            self.exchange,
            error=reducer.errors.error() if reducer and self.omega > 0 else 0.0,
            omega=self.omega,
            local_steps=self.local_steps or 1,
            bits=reducer.bits_a_value() if reducer else 32.0,
            replicas=self.workers,
            apart=policy.apart,
            shift_rate=self.shift_rate,
            delay=self._schedule.rounds.delay if self._schedule else 0,
            **self._meter.totals(),
        )

    def report(self) -> Report:
        """A table by parameter: its compressor, its bytes, and its error on this rank. It does not communicate."""
        if self._transport:
            return self._transport.reducer.report()
        report = Report("One process sends nothing, so no parameter is compressed.")
        report.parameters = []
        return report

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.compressor.name} by {self.exchange}; see .stats>"

    # What a script or a trainer calls.

    def expect(self, total_steps: int) -> None:
        """Tell it the run's length, as the keyword `total_steps` does. Call it on all ranks, before they train."""
        self._policy.expect(total_steps)
        if self._schedule:
            self._schedule.rounds.follow_policy()

    def expect_no_synchronize(self) -> None:
        """The script saves a rank's own weights. So "auto" begins no rounds if the ranks' data differ."""
        self._policy.avoids_rounds_if_apart = True

    def join(self, counts_own_steps: bool = False) -> None:
        """With a Lighthouse, wait for the end of a round and take the state of the run. `register` calls it.

        Pass `counts_own_steps` if the caller ignores `step`. A slow replica then does not shorten its rounds.
        """
        if self._schedule and isinstance(self._peers, Replicas):
            self._peers.may_shorten = not counts_own_steps
            try:
                self._schedule.join()
            except BaseException:  # the model trains on as if it had never been registered
                self._schedule = None
                self._peers.leave()
                raise

    @property
    def skipped_steps(self) -> int:
        """How far `step` has jumped ahead in this process, to catch up with other replicas."""
        return self._counter.skipped

    def begin_batch(self) -> None:
        """It stands for a forward pass of the registered module, for a trainer that calls only the module's parts."""
        if self._transport and self._wrapper.outer is not None:
            self._before_forward()

    def clip_grad_norm_(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, *args: Any, **kwargs: Any
    ) -> Tensor:
        """torch's ``clip_grad_norm_``, which keeps its meaning under local steps."""
        return nn.utils.clip_grad_norm_(parameters, max_norm, *args, **kwargs)

    @property
    def clipping(self) -> Clipping | None:
        return self._schedule.rounds.clipping if self._schedule and self.workers > 1 else None

    def synchronize(self, *modules: nn.Module) -> None:
        """End the round of local steps now, so that all ranks hold the same model. All ranks must call it.

        Further `modules`, such as a moving average of the model, are averaged over the ranks, uncompressed.
        Without local steps it does nothing.
        """
        if strays := [each for each in modules if not isinstance(each, nn.Module)]:
            raise TypeError(f"synchronize() takes modules, not a {type(strays[0]).__name__}.")
        if modules and isinstance(self._peers, Replicas):
            raise ValueError("With lighthouse, each replica keeps its own further modules. Pass none.")
        if self._schedule:
            self._schedule.synchronize()
        if self._schedule and modules:
            for module in modules:
                reshard(module)
            equalize(modules, self._schedule.rounds.topology.receivers, self._meter)

    def finish(self) -> None:
        """`synchronize` at the end of a run, and warn if the run had too few rounds."""
        self.synchronize()
        self._policy.end_run()
        self._narrator.end()
        if self._peers:
            self._peers.leave()

    def shared_weights(self) -> dict[Tensor, Tensor]:
        """For each parameter that local steps have moved on this rank alone, the latest value that all ranks share."""
        return self._schedule.rounds.shared_weights() if self._schedule else {}

    # Checkpoints.

    def state_dict(self, *, shifts: bool = True) -> dict[str, Any]:
        """A copy of this rank's part, on the CPU. It does not communicate.

        Without shifts, or with ``shifts=False``, it is tiny, and any rank's serves all. Shifts that were left out
        are learned anew, and under local steps a new round begins from the model's weights.

        Accelerate's ``save_state`` and Fabric's ``save`` keep only rank 0's result, so they get `gathered_state_dict`.
        """
        if shifts and compat.saved_by_rank_zero():
            gathered = self.gathered_state_dict()
            # With a disk for each machine, Accelerate also keeps the result of each machine's first rank.
            if not dist.is_initialized() or dist.get_rank() == 0:
                return gathered
        return checkpoint.room_to_load(self._own_part(shifts), self._everyone.rank)

    def _own_part(self, whole: bool) -> dict[str, Any]:
        if self._schedule is None:
            return self._gradients.save(self._header()) if self._gradients and whole else self._header()
        self._schedule.before_saving(whole)
        return self._header() | {"rounds": round_checkpoint.save(self._schedule.rounds, whole)}

    def gathered_state_dict(self) -> dict[str, Any]:
        """On rank 0, every rank's part in one dict that any rank can load. All ranks must call it.

        The others get ``state_dict(shifts=False)``. With shifts, each rank sends rank 0 about one model's worth of
        bytes. Without, all ranks have the whole state already.
        """
        if self._schedule is None:
            return self._gradients.gather(self._header()) if self._gradients else self._header()
        self._schedule.before_saving(whole=True)
        with checkpoint.all_ranks_gathering():
            rounds = round_checkpoint.gather(self._schedule.rounds)
        return self._header() | {"rounds": rounds}

    def _header(self) -> dict[str, Any]:
        """The entries of a checkpoint that are small."""
        part, totals = self._schedule.rounds if self._schedule else self._gradients, self._meter.totals()
        return {
            "format": checkpoint.FORMAT,
            "steps": self.step,
            "step": part.number if part else self.step,
            "world_size": self._everyone.size,
            "exchange": self.exchange,
            "layout": part.transport.layout_name if part else "",
            "shapes": [list(shape) for shape in self._wrapper.shapes],
            "has_shifts": False,
            "totals": totals if totals["steps"] else {},
            **self._policy.saved(),
            **(self._onset.saved() if self._onset else {}),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this rank's part whole, or raise and change nothing. It does not communicate.

        If the ranks' shifts do not belong together, the next exchange resets them all, with one warning.
        Under local steps it also restores this rank's own weights, buffers and optimizer state.
        """
        saved = checkpoint.checked(state_dict, self._wrapper, self._policy.compressor.name)
        if self._schedule or (self._peers and "rounds" in saved):
            rounds = self._schedule.rounds if self._schedule else self._new_rounds()
            entry = round_checkpoint.checked(saved, rounds)
            if self._schedule and self._schedule.keeps_state_of_run(saved["steps"]):
                return
            self._policy.load(saved, exchanges=0)
            self._policy.begin_rounds(entry["local_steps"])
            if self._schedule is None:
                self._begin_rounds(rounds)
            assert self._schedule is not None
            self._schedule.load(entry, saved["steps"])
        else:
            if self._gradients:
                self._gradients.load(saved, self._header())
            else:
                checkpoint.warn_of_dropped_shifts(saved)
            self._counter.go_to(saved["steps"])
        self._meter.load(saved.get("totals", {}))
        if self._onset:
            self._onset.load(saved)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle is the `state_dict`: a process group cannot be copied, but a DDP model can."""
        return dict, (self._own_part(whole=self._schedule is None),)

    # Following the script.

    @property
    def _schedule_in_charge(self) -> Schedule | None:
        """None if there are no rounds, if the wrapper is gone, or if another state now has these parameters."""
        if self._schedule and self._wrapper.outer is not None and hook_on(self._wrapper.trainable[0]) is self:
            return self._schedule
        return None

    def _before_forward(self, *_: object) -> None:
        may_train = torch.is_grad_enabled() and self._counter.stepping is None
        if may_train:
            self._counter.before_forward()
        onset = self._onset if self._onset and self._onset.is_training_pass() else None
        if onset and not self._schedule:
            self._wrapper.before_collectives()
        if onset and (timetable := onset.first_timetable()):
            self._policy.begin_rounds(*timetable)
            self._begin_rounds(self._new_rounds())
        if not self._settings.takes_newcomers and self._schedule:
            self._schedule.before_forward(may_train, may_probe=onset is not None)
        elif schedule := self._schedule_in_charge:  # a plain module keeps the hooks of an earlier state
            schedule.before_forward(may_train, may_probe=False)

    def _after_forward(self, *_: object) -> None:
        self._counter.after_forward()
        if self._schedule:
            self._wrapper.after_forward()

    def _after_gradient(self, parameter: Tensor) -> None:
        first = self._counter.after_gradient(parameter)
        if first and (schedule := self._schedule_in_charge):
            schedule.begin_backward()
        if self._schedule:
            self._schedule.after_gradient(parameter)
        elif self._gradients and parameter is self._wrapper.trainable[-1] and hook_on(parameter) is self:
            self._gradients.note_gradient()

    def _reduce_bucket(self, bucket: dist.GradBucket) -> Future[Tensor]:
        if isinstance(self._gradients, DDPGradients):
            return self._gradients.reduce_bucket(bucket)
        assert isinstance(self._wrapper, Replicated)
        return self._wrapper.average_within(bucket)

    def _before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments | None:
        counter, schedule = self._counter, self._schedule_in_charge
        is_nested = counter.stepping is not None  # one optimizer's step calls another's
        self._ignores_step = not (is_nested or counter.expects_step(optimizer)) and only_makes_state(
            optimizer
        )
        if self._ignores_step:
            return None
        if schedule:
            schedule.prepare_for(optimizer, is_nested)
        elif self._onset:
            self._weights.follow(optimizer, is_nested)
        if is_nested:
            return None
        counter.before_step(optimizer)
        return schedule.before_step(optimizer, args, kwargs) if schedule else None

    def _after_step(self, optimizer: Optimizer, *_: object) -> None:
        if self._ignores_step:
            return
        is_counted = self._counter.stepping is optimizer
        if is_counted:
            self._counter.stepping = None
        if schedule := self._schedule_in_charge:
            schedule.after_step(optimizer, is_counted)
        if self._onset and is_counted:
            self._onset.after_step(self._meter["steps"] > 0)
        if is_counted and not self._policy.looking:
            self._narrator.after_step(self.compressor.name, self.local_steps or 1)


def shift_hook(state: RankState, bucket: dist.GradBucket) -> Future[Tensor]:
    """A DDP communication hook that sends compressed differences from each rank's shift."""
    if not isinstance(state, RankState):
        raise TypeError(f"shift_hook's state must be a ShiftState(ddp), not {state!r}.")
    return state._reduce_bucket(bucket)
