"""The exchange of gradients, as far as DDP and FSDP2 share it: the course of a step, and the shifts."""

import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.futures import Future

from ...comm.masks import MaskWatch
from ...comm.messages.layout import UNCOMPRESSED, needs_shape
from ...comm.messages.shifts import ShiftRate, Shifts, choose_rate
from ...comm.messages.stage import Step
from ...comm.reducer import Bucket
from ...comm.transport import Transport
from ...optim.gradient_source import GradientSource, has_our_optimizer
from ..policy.auto import Auto
from ..policy.fixed import Fixed
from ..savings import HookSavings, measure_link
from ..step_counter import StepCounter
from ..wrappers import Wrapper
from . import checkpoint, consistency
from .timer import Timer


class GradientExchange:
    """The constructor changes nothing in the model. Call `start` once the optimizers know the state."""

    def __init__(self, wrapper: Wrapper, transport: Transport, policy: Fixed, counter: StepCounter) -> None:
        self.transport, self._reducer, self._policy, self._counter = (
            transport,
            transport.reducer,
            policy,
            counter,
        )
        self._everyone, self._units = transport.topology.everyone, wrapper.units
        self._reducer.masked = MaskWatch(wrapper.model, wrapper.trainable)
        self._savings = HookSavings(transport.meter)
        self._timer = Timer(policy, transport, self._savings) if isinstance(policy, Auto) else None
        self.number = 0  # of the next message, which seeds the compressors; each unit's counts
        self._idle = False  # "auto" has chosen not to compress
        self._unchecked = True  # the state was built or loaded since the ranks last compared theirs
        # With shifts, the ranks ask each other at every step whether any of them has loaded a state.
        self._votes = False
        self._load_problem: str | None = None
        self._just_loaded = False  # no step has been completed since a load
        self._in_step = False  # some buckets have moved their shifts, and others have not
        self._loss_scale: Tensor | None = None  # kept past its step, since a side stream may still read it
        self._use_plan()

    def start(
        self, source: GradientSource, always_shifts: bool, method_rate: float | None, exact: Iterable[Any]
    ) -> None:
        """The optimizers tell `source` what they ask of the next gradient.

        `method_rate` is the shift rate that the first of them wants. `exact` holds any that are exact ADIANA.
        """
        self._source, self._always_shifts, self._exact = source, always_shifts, exact
        rate = choose_rate(self._reducer.omega, method_rate, self.transport.settings.shift_rate)
        self._shifts_move = rate.value > 0
        self._add_shifts_if(self._wants_shifts())

    def follow_policy(self) -> None:
        """The user has set another compressor."""
        self._use_plan()
        self._add_shifts_if(self._wants_shifts())
        self._clear_padding()
        self._votes |= bool(self.shifts) and not self._unchecked

    def note_gradient(self) -> None:
        """A parameter has got its gradient."""

    # A step.

    @property
    def _exchanges(self) -> int:
        return self.number // self._units

    def _use_plan(self) -> None:
        self._reducer.use(self._policy.plan(self._exchanges).compressor)
        self._reducer.tries_compressors = self._policy.tunes and self._policy.looking

    def _reduce(
        self,
        bucket: Bucket,
        values: Tensor,
        out: Tensor,
        starts: Mapping[int, int],
        *,
        first: bool,
        last: bool,
    ) -> Future[Tensor]:
        """Average one bucket. Its `values` hold a tensor at each of the `starts`, by their index."""
        entry, wanted, meter = self.transport.entry, self._source.next_gradient, self.transport.meter
        timer = self._timer if self._policy.tunes else None
        if first:
            self._begin_step(values.device, timer)
        if (first or not self._in_step) and (scaler := self.transport.settings.active_scaler):
            self._loss_scale = scaler.scale(torch.ones(1, device=values.device))  # get_scale() would wait
        step = Step(self.transport.settings.seed, self.number, self.rate, wanted.purpose, wanted.moves_shifts)
        # Checking the peers' step numbers waits for the GPU, so under NCCL it is done only after a load.
        looks = self._just_loaded or not self._reducer.comm.runs_on(values.device)
        step = step._replace(loss_scale=self._loss_scale, stamped=not self._votes, reads_stamps=looks)
        if timer:
            timer.before_bucket(values, starts)
        ready_at, sent, plain, self._in_step = (
            time.perf_counter(),
            meter["bytes_sent"],
            meter["bytes_fp32"],
            True,
        )
        result = entry.reduce(bucket, values, out, step)
        self._in_step = not last
        if last:
            self._just_loaded = False
            entry.end_step()
            self.number += wanted.moves_shifts  # both of exact ADIANA's gradients belong to one step
            entry.complete()
        if timer:
            timer.after_bucket(result, last)
        plain_bytes = float(meter["bytes_fp32"] - plain) * values.element_size() / 4
        self._savings.add_bucket(plain_bytes, meter["bytes_sent"] - sent, ready_at, last)
        return result

    def _begin_step(self, device: torch.device, timer: Timer | None) -> None:
        self.transport.entry.begin_step(warns=self.rate.practical)
        self._unchecked |= self._in_step and self._votes  # the last step failed halfway
        # With shifts, ranks on a CPU ask each other at every step whether any has loaded a checkpoint. On a GPU the
        # answer would make the host wait, so each rank goes by its own state.
        if self._votes and device.type == "cpu" and self._everyone.size > 1:
            self._unchecked = consistency.vote(self._unchecked, self._everyone)
        if self._unchecked:
            self._compare_ranks()
        self._savings.begin_step()
        if timer:
            timer.begin_step(self._exchanges)
        self._use_plan()
        if self._just_loaded:
            self._clear_padding()
        # The shifts are freed while "auto" does not compress, and made anew when it tries that again.
        was_idle, self._idle = self._idle, self._chose_none()
        if self._idle and self.shifts:
            self._reducer.shifts, self._votes = self._new_shifts(wanted=False), False
        elif was_idle and not self._idle:
            self._add_shifts_if(self._wants_shifts())
            self._votes = bool(self.shifts)

    def _chose_none(self) -> bool:
        return self._policy.tunes and not self._policy.looking and self._reducer.omega == 0

    def _compare_ranks(self) -> None:
        """Before the first step and after a load, make sure that all ranks can read each other's messages."""
        transport, policy, wants_shifts = self.transport, self._policy, self._wants_shifts()
        # A rank that has loaded a state may be at another compressor of the same policy, and so at another rate.
        if policy.starts_fine or policy.tunes:
            compressor, rate = transport.settings.compressor or "the default", transport.settings.shift_rate
        else:
            compressor, rate = self._reducer.compressor.name, self.rate.value
        # Exact ADIANA's random update must use the same seed on all ranks.
        more = {"shift_rate": rate, "the optimizer's seed": [optimizer.seed for optimizer in self._exact]}
        transport.check_ranks_agree(compressor, more)
        self._add_shifts_if(wants_shifts)  # one of our optimizers may have been built since
        ranks = consistency.summaries(
            transport, self.number, self._counter.step, policy.saved(), self._load_problem, wants_shifts
        )
        self._unchecked, self._load_problem, self.number = False, None, max(rank.number for rank in ranks)
        self._counter.skip(max(rank.step for rank in ranks) - self._counter.step)
        same_choice = all(rank.policy == ranks[0].policy for rank in ranks)
        policy.load(ranks[0].policy if same_choice else {"auto": ""}, self._exchanges)
        measure_link(transport, policy)
        if reason := consistency.reason_to_reset(ranks):
            self._reset_shifts(reason, keep=any(rank.wants_shifts for rank in ranks))
        self._votes = bool(self.shifts)

    # The shifts.

    @property
    def shifts(self) -> dict[str, Tensor]:
        return self._reducer.shifts.by_name

    @property
    def rate(self) -> ShiftRate:
        wanted = self._source.next_gradient.shift_rate
        return choose_rate(self._reducer.omega, wanted, self.transport.settings.shift_rate)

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
        reducer = self._reducer
        may_compress = reducer.omega > 0 or (
            self._policy.tunes and any(spec.shifted for spec in reducer.specs)
        )
        return reducer.new_shifts(wanted and self._shifts_move and may_compress)

    def _add_shifts_if(self, wanted: bool) -> None:
        if wanted and not self.shifts:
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

    def _clear_padding(self) -> None:
        """The shifts may come from another compressor. Only FSDP2 has padding."""

    # Checkpoints. `header` has the entries that all states have.

    def save(self, header: dict[str, Any]) -> dict[str, Any]:
        """Shifts that the next step will reset, or that a step has half moved, must not be saved as good."""
        if not self.shifts or self._load_problem or self._in_step:
            return header
        copies = {name: buffer.to("cpu", copy=True) for name, buffer in self.shifts.items()}
        return header | {
            "has_shifts": True,
            "ranks": {checkpoint.rank_key(self._everyone.rank, header): copies},
        }

    def gather(self, header: dict[str, Any]) -> dict[str, Any]:
        state = self.save(header)
        return checkpoint.gather(state, self.transport) if self._votes or self._unchecked else state

    def load(self, saved: dict[str, Any], header: dict[str, Any]) -> None:
        """Take a checked state whole, or raise and change nothing."""
        shifts = self._reducer.shifts if self.shifts else self._new_shifts(saved["has_shifts"])
        values, problem = checkpoint.read(saved, header, self._everyone.rank, shifts.by_name)
        shifts.load(values)
        # Rounds number their messages in another way, and so do other wrappers.
        self.number = (
            saved["step"] if saved.get("layout") == header["layout"] else saved["steps"] * self._units
        )
        self._policy.load(saved, self._exchanges)
        self._use_plan()
        self._reducer.shifts = shifts if values or self._wants_shifts() else self._new_shifts(wanted=False)
        self._load_problem, self._in_step, self._just_loaded = problem, False, True
        self._unchecked |= self._votes or bool(shifts.by_name) or self._policy.tunes
