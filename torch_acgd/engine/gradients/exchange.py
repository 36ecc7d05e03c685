"""What the hooks for DDP and FSDP2 share: the course of a step, the shifts, and saving and loading."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.futures import Future

from ...comm.messages.layout import UNCOMPRESSED, needs_shape
from ...comm.messages.shifts import ShiftRate, Shifts, choose_rate
from ...comm.messages.stage import Step
from ...comm.reducer import Bucket
from ...comm.report import Report
from ...comm.transport import Transport
from ...compressors import Compressor
from ...optim.gradient_source import has_our_optimizer
from ..checkpoint import header, optional
from ..policy.fixed import CompressorSchedule
from ..savings import HookSavings
from ..state import RankState
from ..stats import Stats
from ..totals import Totals, carried_over, totals_of, with_totals
from . import checkpoint, consistency
from .timer import Tuner


class HookState(RankState):
    """One rank's state where gradients are compressed at every step. Call `start` once the optimizers know it."""

    def __init__(self, transport: Transport, counts_a_step: int = 1) -> None:
        self.transport, self._reducer = transport, transport.reducer
        self._everyone = transport.topology.everyone
        self.exchange, self.seed = self._reducer.exchange_class.name, transport.settings.seed
        self.workers = transport.topology.across.size
        self._savings = HookSavings()
        self._schedule = CompressorSchedule(transport, self._savings, counts_a_step)
        self._carried: Totals = {}
        self._within: Callable[[Any], Future[Tensor]] | None = None  # takes the buckets while it is paused
        self._idle = False  # "auto" has chosen not to compress
        self._always_shifts = self._shifts_move = False
        self._unchecked = True  # the state was built or loaded since the ranks last compared theirs
        # With shifts, the ranks ask each other at every step whether any of them has loaded a state.
        self._votes = False
        self._load_problem: str | None = None
        self._just_loaded = False  # no step has been completed since a load
        self._in_step = False  # some buckets have moved their shifts, and others have not
        self._loss_scale: Tensor | None = None  # kept past its step, since a side stream may still read it

    def start(self, always_shifts: bool, method_rate: float | None) -> None:
        """`method_rate` is the shift rate that the first optimizer asks for. With 0, it takes no shifts."""
        self._always_shifts = always_shifts
        self._shifts_move = choose_rate(self.omega, method_rate, self.transport.settings.shift_rate).value > 0
        self._add_shifts_if(self._wants_shifts())

    @property
    def step(self) -> int:
        return self._schedule.step

    @property
    def tuner(self) -> Tuner | None:
        return self._schedule.tuner

    @property
    def compressor(self) -> Compressor:
        return self._reducer.compressor

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None:
        self._schedule.fix(compressor)
        self._add_shifts_if(self._wants_shifts())
        self._votes |= bool(self.shifts()) and not self._unchecked

    @property
    def omega(self) -> float:  # type: ignore[override]
        return self._reducer.omega

    @property
    def variance(self) -> float:  # type: ignore[override]
        return self._reducer.exchange_class.variance(self.omega, self.workers)

    @property
    def auto_choice(self) -> str | None:
        return self._schedule.auto_choice

    @property
    def stats(self) -> Stats:
        return with_totals(self._counted(), self._carried)

    def _counted(self) -> Stats:
        stats, tuner = self._reducer.stats(), self.tuner
        name = (
            f"auto, {'trying' if tuner.looking else 'chose'} {stats.compressor}"
            if tuner
            else stats.compressor
        )
        lost = stats.encode_seconds + stats.decode_seconds + self.transport.seconds_measuring
        return dataclasses.replace(stats, compressor=name, seconds_saved=self._savings.seconds - lost)

    def report(self) -> Report:
        return self._reducer.report()

    # A step.

    def _reduce(
        self, bucket: Bucket, values: Tensor, out: Tensor, *, first: bool, last: bool
    ) -> Future[Tensor]:
        """Average one bucket. Before a step's `first` bucket, the ranks make sure that they agree."""
        entry, wanted = self.transport.entry, self.next_gradient
        if first:
            entry.begin_step(warns=self._rate.practical)
            self._unchecked |= self._in_step and self._votes  # the last step failed halfway
            if self._some_rank_is_unchecked(values.device):
                self._compare_ranks()
            self._savings.begin_step()
            self._schedule.begin_step()
            self._follow_tuner()
        if (first or not self._in_step) and (scaler := self.transport.settings.active_scaler):
            self._loss_scale = scaler.scale(torch.ones(1, device=values.device))  # get_scale() would wait
        step = Step(self.seed, self._schedule.count, self._rate, wanted.purpose, wanted.moves_shifts)
        # Only a load can put the ranks at different steps. So under NCCL, only a rank that has loaded waits to look.
        looks = self._just_loaded or not self._reducer.comm.runs_on(values.device)
        step = step._replace(loss_scale=self._loss_scale, stamped=not self._votes, reads_stamps=looks)
        if tuner := self.tuner:
            tuner.before_bucket(values)
        meter, ready_at = self._reducer.meter, time.perf_counter()
        sent, plain, self._in_step = meter.sent, meter.bytes_fp32, True
        result = entry.reduce(bucket, values, out, step)
        self._in_step = not last
        if last:
            self._just_loaded = False
            entry.end_step()
            self._schedule.count += wanted.moves_shifts  # both of exact ADIANA's gradients belong to one step
            entry.complete()
        if tuner:
            tuner.after_bucket(result, last)
        plain_bytes = (meter.bytes_fp32 - plain) * values.element_size() / 4
        self._savings.add_bucket(self.transport.link, plain_bytes, meter.sent - sent, ready_at, last)
        return result

    def _chose_none(self) -> bool:
        return self.tuner is not None and not self.tuner.looking and self.omega == 0

    def _follow_tuner(self) -> None:
        """Free the shifts while "auto" does not compress, and make new ones when it looks again."""
        was_idle, self._idle = self._idle, self._chose_none()
        if self._idle and self.shifts():
            self._reducer.shifts, self._votes = self._new_shifts(wanted=False), False
        elif was_idle and not self._idle:
            self._add_shifts_if(self._wants_shifts())
            self._votes = bool(self.shifts())

    def _some_rank_is_unchecked(self, device: torch.device) -> bool:
        """With shifts, ranks on a CPU vote at every step, so it is safe for only some to load a state in mid-run.

        On a GPU each goes by its own state, since the answer would make the host wait.
        """
        if self._votes and device.type == "cpu" and self._everyone.size > 1:
            return consistency.vote(self._unchecked, self._everyone)
        return self._unchecked

    def _settings_to_compare(self) -> dict[str, Any]:
        """The rate in use depends on the compressor. If that can change, the user's setting is compared instead."""
        changes = self._schedule.changes_compressor
        return {"shift_rate": self.transport.settings.shift_rate if changes else self._rate.value}

    def _compare_ranks(self) -> None:
        transport, schedule, wants_shifts = self.transport, self._schedule, self._wants_shifts()
        # A rank that has loaded a state may be at another compressor of the same schedule.
        named = transport.settings.compressor or "the default"
        transport.check_ranks_agree(
            named if schedule.changes_compressor else self.compressor.name, self._settings_to_compare()
        )
        self._add_shifts_if(wants_shifts)  # one of our optimizers may have been built since
        ranks = consistency.summaries(transport, schedule, self._load_problem, wants_shifts)
        self._unchecked, self._load_problem = False, None
        same_choice = len({rank.auto for rank in ranks}) == 1
        schedule.restart(max(rank.step for rank in ranks), *(ranks[0].auto if same_choice else (None, None)))
        transport.measure_link()
        if reason := consistency.reason_to_reset(ranks):
            self._reset_shifts(reason, keep=any(rank.wants_shifts for rank in ranks))
        self._votes = bool(self.shifts())

    # Making way for rounds of local steps, under "auto".

    def pause(self, within: Callable[[Any], Future[Tensor]]) -> None:
        """Free the buffers and the shifts. Any bucket that DDP still reduces goes to `within`."""
        self._within, self._reducer.shifts = within, self._new_shifts(wanted=False)
        self._forget_buckets()

    def resume(self) -> None:
        self._within, self._unchecked = None, True

    def look_again(self, step: int) -> None:
        self._schedule.restart(step * self._schedule.counts_a_step, None, self._schedule.timings)

    def _forget_buckets(self) -> None:
        raise NotImplementedError

    # The shifts.

    def shifts(self) -> dict[str, Tensor]:
        return dict(self._reducer.shifts.by_name)

    def drift(self) -> float:
        return consistency.drift(self.transport)

    @property
    def shift_rate(self) -> float:
        return self._rate.value if self.shifts() else 0.0

    @property
    def _rate(self) -> ShiftRate:
        return choose_rate(self.omega, self.next_gradient.shift_rate, self.transport.settings.shift_rate)

    def _wants_shifts(self) -> bool:
        """Whether there are shifts even if no checkpoint brings any. On minibatches, `balanced` needs none."""
        reducer = self._reducer
        if self._chose_none():
            return False
        overrides = (part.compressor for spec in reducer.specs for part in spec.parts)
        in_use = (c for c in (reducer.compressor, reducer.reply, *overrides) if c and c != UNCOMPRESSED)
        return (
            self._always_shifts
            or reducer.settings.shift_rate is not None
            or not all(map(needs_shape, in_use))
            or any(map(has_our_optimizer, self.transport.trainable))
        )

    def _new_shifts(self, wanted: bool) -> Shifts:
        """There are none unless they are `wanted`, they would move, and something is or may be compressed."""
        may_compress = self._schedule.tuner is not None and any(spec.shifted for spec in self._reducer.specs)
        return self._reducer.new_shifts(wanted and self._shifts_move and (self.omega > 0 or may_compress))

    def _add_shifts_if(self, wanted: bool) -> None:
        if wanted and not self.shifts():
            self._reducer.shifts = self._new_shifts(wanted)

    def _reset_shifts(self, reason: str, keep: bool) -> None:
        self._add_shifts_if(keep)
        if keep:
            self._reducer.shifts.load(None)
            message = f"torch_acgd reset the shifts on all ranks: {reason}. They will be learned anew."
        else:
            self._reducer.shifts = self._new_shifts(wanted=False)
            message = f"torch_acgd dropped the shifts on all ranks: {reason}. These settings need none."
        warnings.warn(message, stacklevel=3)

    # Checkpoints.

    def own_part(self, shifts: bool) -> dict[str, Any]:
        state, rank = header(self.transport, self._schedule.count), self._everyone.rank
        state |= optional("totals", totals_of(self.stats))
        if self.tuner:
            state |= {"auto": self.auto_choice or ""} | optional("timings", self.tuner.saved_timings())
        if shifts and not self.shifts():
            return state | checkpoint.room_for_shifts(rank, state, self._new_shifts)
        # Shifts that the next step will reset, or that a step has half moved, must not be saved as good.
        if shifts and self._load_problem is None and not self._in_step:
            copies = {name: buffer.to("cpu", copy=True) for name, buffer in self.shifts().items()}
            return state | {"has_shifts": True, "ranks": {checkpoint.rank_key(rank, state): copies}}
        return state

    def gathered_state_dict(self) -> dict[str, Any]:
        state = self.own_part(shifts=True)
        return checkpoint.gather(state, self.transport) if self._votes or self._unchecked else state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        reducer, live = self._reducer, header(self.transport, self._schedule.count)
        shifts = reducer.shifts if self.shifts() else self._new_shifts(checkpoint.has_shifts(state_dict))
        main = self.transport.settings.main_compressor.name
        loaded = checkpoint.read(state_dict, live, self._everyone.rank, shifts.by_name, main)
        shifts.load(loaded.shifts)
        reducer.shifts = shifts if loaded.shifts or self._wants_shifts() else self._new_shifts(wanted=False)
        self._load_problem, self._in_step, self._just_loaded = loaded.problem, False, True
        self._unchecked |= self._votes or bool(shifts.by_name or self.tuner)
        self._schedule.restart(loaded.step, loaded.auto_choice, loaded.timings)
        if totals := state_dict.get("totals"):
            self._carried = carried_over(totals, self._counted())

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle is the `state_dict`: a process group cannot be copied, but a DDP model can."""
        return dict, (self.own_part(shifts=True),)
