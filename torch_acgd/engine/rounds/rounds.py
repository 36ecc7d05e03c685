"""What a round does: prepare an offer, exchange it with the peers, and commit the outer step. `schedule` says when."""

import dataclasses
import functools
import glob
import itertools
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ...comm.messages.layout import UNCOMPRESSED, TensorSpec
from ...comm.messages.shifts import ROUND_RATE, choose_rate
from ...comm.meter import Meter, all_reduce_bytes
from ...comm.peers.base import Flight, Holdings, Outcome, Peers
from ...comm.peers.payloads import SHIFTS
from ...comm.peers.status import FULL_FLATNESS, MODULUS, GroupStatus, RankStatus
from ...comm.transport import Transport
from ...kernels.bands import matrix_width
from ...utils.shards import local_part, sharded_like
from ..policy.fixed import Fixed, Plan, RoundTimes
from ..savings import measure_link
from ..settings import Settings
from ..step_counter import StepCounter
from ..wrappers import Wrapper
from . import healing, offer
from .anchor import Anchor, Landing
from .buffers import Buffers, checksum
from .clipping import Clipping
from .clock import RoundClock
from .closing import Closing
from .edits import EditWatch
from .estimate import Estimate
from .first_steps import FirstSteps
from .flattening import tables
from .frozen import Frozen
from .offer import Outgoing
from .outer_step import NO_STEP, OuterRule, OuterStep, as_bits, as_float
from .parting import Parting
from .shifts import Shifts, add_up_to_zero
from .weights import Weights, difference

_REPAIRS_BEFORE_WARNING = 3
_TABLE_COMPRESSOR = "balanced:4"  # a row is seldom moved, so later rounds do not average its error away


def _for_progress(settings: Settings, wrapper: Wrapper) -> Settings:
    compressor = None if settings.compressor == "auto" else settings.compressor
    settings = dataclasses.replace(settings, compressor=compressor, scaler=None)  # progress has no loss scale
    if compressor is not None or not settings.flatten:
        return settings
    given, found = settings.overrides or {}, tables(wrapper.model)
    finer = {glob.escape(found[p]): _TABLE_COMPRESSOR for p in wrapper.trainable if p in found}
    # The first match wins.
    return dataclasses.replace(settings, overrides={**given, **finer, **given} or None)


class Ending(NamedTuple):
    """The latest round, if peers may have ended their run with it and this rank did not."""

    buffers: dict[int, Tensor]
    frozen: dict[int, Tensor]
    delay: int


class Rounds:
    """One rank's rounds. Under HSDP, each shard of a replica has its own. The constructor only allocates them.

    `send` starts the exchange, `finish` computes the outer update, and `land` applies any of it that was postponed.
    Call them inside ``weights.writing()``. Sets hold the indices of parameters.
    """

    def __init__(
        self,
        wrapper: Wrapper,
        weights: Weights,
        settings: Settings,
        policy: Fixed,
        peers: Peers,
        counter: StepCounter,
        meter: Meter,
        first_steps: FirstSteps | None,
    ) -> None:
        self.weights, self.policy, self.peers, self.counter, self.meter = (
            weights,
            policy,
            peers,
            counter,
            meter,
        )
        wrapper.weights_moved()  # FSDP2's modules must hold their shards, by which the parameters are looked up
        self.topology, settings = peers.topology, _for_progress(settings, wrapper)
        with weights.writing():
            self.anchor = anchor = Anchor(weights, coarse=settings.main_compressor != UNCOMPRESSED)
            self.watch = EditWatch(weights.parameters, anchor.points.dtype)
            self.rest_at_anchor()
            self.shifts = Shifts(weights, anchor, meter)
            self.parting = Parting(weights, self.topology, counter)
        self.parting.has_parted = policy.apart
        self.estimate, self._given_rate = Estimate(anchor), settings.shift_rate
        pairs = enumerate(zip(anchor.message_views, weights.shards, strict=True))
        specs = [TensorSpec.of(view, index, matrix_width(shard.shape)) for index, (view, shard) in pairs]
        self.transport = Transport(
            wrapper.model, wrapper.trainable, specs, settings, self.topology, meter, "rounds"
        )
        self.frozen = Frozen(wrapper.parameters, wrapper.trainable)
        self.buffers = Buffers(wrapper.model, wrapper.buffer_names)
        self.rule = OuterRule(wrapper.model, wrapper.trainable, settings, self.topology)
        self.clock, self.clipping = RoundClock(anchor.points.device, meter), Clipping(weights, self.shifts)
        # The number of the next round. It seeds the compressors, and so must not repeat that of an earlier message.
        self.number = counter.step
        self.idle = False  # whether it has stopped training, and attended a round of the others
        self.rebased: set[int] = set()  # their anchor has followed an edit in this round
        self.replaced: set[int] = set()  # those of them whose edit was larger than a step
        self.repaired: set[int] = set()  # the latest round averaged them exactly
        self.owed: set[int] = set()  # their outer update is computed, but not yet applied
        self.outgoing: Outgoing | None = None  # of the round whose outer step is still to come
        self.flight: Flight | None = None
        self.constrained: dict[int, Tensor] = {}  # what a replica adds to the round with which it closes
        self.ending: Ending | None = None
        self.arrival: healing.Arrival | None = None
        self._abandoned: Flight | None = None
        self._repairs, self._first_steps = 0, first_steps

    def check_ranks_agree(self) -> None:
        """All ranks must call it."""
        more = {"the number of buffers": len(self.buffers.names)}
        self.transport.check_ranks_agree(self.policy.compressor.name, more)
        measure_link(self.transport, self.policy)

    def follow_policy(self) -> None:
        self.parting.has_parted |= bool(self._given_rate)
        if self._given_rate == 0:
            self.shifts.load({})
        elif self.parting.has_parted:
            self.shifts.start()
        self.plan, reducer = self.policy.plan(self.number), self.transport.reducer
        reducer.use(self.plan.compressor)
        values = sum(segment.numel for cut in reducer.layout.segments for segment in cut)
        self.meter.plain_step_bytes = all_reduce_bytes(4 * values, self.peers.workers)

    @property
    def length(self) -> int:
        """This rank's steps in a round. Only a slow replica takes fewer than the plan has."""
        return max(1, round(self.peers.pace * self.plan.length))

    @property
    def delay(self) -> int:
        return min(self.plan.delay, self.length)

    @property
    def shift_rate(self) -> float:
        """It is 0 while there are no shifts."""
        rate = choose_rate(self.transport.reducer.omega, None, self._given_rate or ROUND_RATE)
        return rate.value if self.shifts.own else 0.0

    def shared_weights(self) -> dict[Tensor, Tensor]:
        if self.at_anchor:
            return {}
        return {  # copies, since safetensors would take views of one buffer for tied weights
            p: sharded_like(p, point.view(local_part(p).shape).clone())
            for p, point in zip(self.weights.parameters, self.anchor.point_views, strict=True)
        }

    # Between steps.

    def rest_at_anchor(self) -> None:
        """All ranks hold the same weights. Until the next step, even the smallest edit moves the anchor."""
        self.at_anchor = True
        self.watch.look_closely(self.watch.everything)

    def abandon_flight(self) -> None:
        """Forget the round under way. Its collectives are completed later, since the other ranks wait for them."""
        self._abandoned, self.flight, self.outgoing = self.flight or self._abandoned, None, None
        self.estimate.load({})
        self.shifts.sent = None

    def start_from_the_weights(self) -> None:
        """Begin a round from the weights as they are, or as they will be at the next step."""
        with self.weights.writing():
            self.rebased = set(filter(self.anchor.rebase, self.watch.everything))
            self.watch.load({})
            self.rest_at_anchor()
        self.replaced, self.repaired, self.owed = set(self.rebased), set(), set()

    def catch_up(self) -> None:
        """Follow edits to the shared weights, and send again what was in flight when a loaded state was saved."""
        unsent = self.outgoing is not None and self.flight is None
        if not (self.at_anchor or self._abandoned or unsent):
            return
        with self.weights.writing():
            if self._abandoned:
                self._abandoned.abandon()
                self._abandoned = None
            if self.outgoing and unsent:
                self._write_message(self.outgoing.status.steps, self.outgoing.status.flatness)
                self._exchange(self.outgoing, announce=True)
            elif self.at_anchor:
                self._follow_edits(however_small=True)

    def _follow_edits(self, however_small: bool = False) -> None:
        """Move the anchor to edited weights. Counted as progress, a load would be amplified by the outer step."""
        self.watch.observe(self.watch.everything)
        edited = self.watch.edited(however_small)
        self.watch.reset()
        rebased = set(filter(self.anchor.rebase, edited.changed))
        self.rebased |= rebased
        self.replaced |= rebased & edited.replaced

    # Preparing and exchanging.

    def send(
        self, steps: int, times: Sequence[int] = (0, 0, 0), *, announce: bool = True, overflowed: bool = False
    ) -> Flight:
        """End a round of so many steps. The `times` come from `RoundClock.lap`."""
        if self.counter.has_begun:
            self.arrival = None
        self.land(self.owed)
        self._follow_edits()
        figures = [not self.anchor.measure(), *times]
        if shards := self.topology.shards:  # they must all decide alike, since they flatten together
            worst = torch.tensor(figures, device=self.anchor.points.device)
            shards.all_reduce(worst, dist.ReduceOp.MAX)
            figures = worst.tolist()
        healthy, (step_time, work_time, wire_time) = not figures[0], figures[1:]
        if not healthy:
            self.anchor.recover()
            self.watch.accept(self.watch.everything)
        flatness = self.rule.flatness_for(self.anchor.sent_views) if steps else self.rule.flatness
        flatness = max(flatness, self._first_steps.flatness if self._first_steps else 0)
        self._write_message(steps, flatness)
        with self.meter.timing("encode"):
            notes = self.shifts.write_message(healthy) if self.shifts.own else self.parting.notes()
        buffers, (projection, norm) = self.buffers.snapshot(), self.shifts.sketch(self.number)
        self.counter.round_start += steps
        mine = RankStatus(
            self.number,
            self.counter.round_start,
            steps,
            int(self.idle),
            int(healthy),
            self.buffers.count_spoiled(),
            step_time,
            work_time,
            wire_time,
            int(overflowed),
            flatness,
            hidden_norm=as_bits(self.rule.hidden_norm(self.anchor.message_views)),
            linear=int(self.weights.optimizers_are_linear()),
            unmoved_bytes=0,
            note_bytes=0,
            shifted=int(bool(self.shifts.own)),
            shift_projection=as_bits(projection),
            shift_norm=as_bits(norm),
            anchors=[2 * (c % MODULUS) + (i in self.replaced) for i, c in enumerate(self.anchor.checksums())],
            buffer_sizes=[len(contents) % MODULUS for contents in buffers],
            buffer_checksums=[checksum(contents) % MODULUS for contents in buffers],
        )
        self.replaced, self.outgoing = set(), Outgoing(mine, buffers, notes)
        flight = self._exchange(self.outgoing, announce)
        if not healthy:
            self.warn_of_overflow(
                "is left out of this round, and goes on from the weights that all ranks share"
            )
        return flight

    def warn_of_overflow(self, consequence: str) -> None:
        who = f"rank {dist.get_rank()}" if dist.is_initialized() else "this replica"
        text = f"torch_acgd: the weights of {who} were not finite after step {self.counter.step}. It {consequence}."
        warnings.warn(text, stacklevel=2)

    def _write_message(self, steps: int, flatness: int) -> None:
        with self.meter.timing("encode"):
            if steps or self.topology.within:  # after a load on some of them, those ranks' steps may differ
                self.anchor.write_message(self.rule.hidden, flatness / FULL_FLATNESS, self.topology.within)
            if not steps:
                self.anchor.message.zero_()

    def _exchange(self, outgoing: Outgoing, announce: bool) -> Flight:
        if announce and self.plan.estimates:  # any other round is finished at once
            self.estimate.begin()
        anchor, timetable = self.anchor, (self.plan.length, self.plan.delay)
        state = functools.partial(healing.state_to_give, self.weights, anchor)
        holdings = Holdings(
            anchor.velocity, self.frozen.shards, timetable, anchor.point_views, self.constrained, state
        )
        offered = outgoing.offer(anchor, self.shifts, self.buffers.statistics, holdings)
        self.flight = self.peers.exchange(offered, self.transport, announce)
        self.clock.begin_stage(self.transport.reducer.exchange_class.stage_count)
        return self.flight

    # Committing.

    def finish(
        self,
        landing: Landing = Landing.LATER,
        only_on: Collection[int] | None = None,
        closing: Closing | None = None,
    ) -> None:
        """Wait for the round in flight, and take its outer step. It lands later on any parameters beyond `only_on`."""
        assert self.flight is not None and self.outgoing is not None
        try:
            with self.clock.waiting_for_average():
                outcome = self.flight.wait()
        except Exception:
            self.flight = None  # the round counts as unsent, so the state can still be saved
            raise
        outgoing, status, anchor, exact = (
            self.outgoing,
            outcome.status,
            self.anchor,
            offer.exact_anchors(outcome),
        )
        self.flight = self.outgoing = None
        self.estimate.hand_over()
        delay = self.delay
        if outcome.timetable:
            self.plan = Plan(self.plan.compressor, *outcome.timetable)
        if outcome.state:
            self._take_state(outcome.state)
        offer.take_average(outcome, anchor)
        with self.meter.timing("decode"):
            self._read_notes(outcome)
        self.buffers.write(received := outgoing.received_buffers(outcome, self.buffers.statistics))
        others_ended = not outgoing.status.idle and any(rank.idle for rank in status.ranks)
        self.frozen.write(frozen := offer.averaged(outcome, "frozen"))
        self.ending = (
            Ending(dict(enumerate(outgoing.buffers)) | received, frozen, delay) if others_ended else None
        )
        self.rebased, self.repaired = set(), set(exact)
        self.rule.flatness = max(rank.flatness for rank in status.ranks)
        averages = closing.averages() if closing else offer.averaged(outcome, "constrained").items()
        for index, average in ((index, each.to(anchor.points.device)) for index, each in averages):
            if difference(average, anchor.point_views[index]).isfinite().all() and not status.is_lopsided(
                index
            ):
                exact[index] = average
        edited, landed = self._edited_since_sent(), []
        with self.meter.timing("decode"):
            for index, step in enumerate(self._outer_steps(outcome)):
                lands = (
                    landing is not Landing.LATER
                    and index not in edited
                    and (only_on is None or index in only_on)
                )
                how = landing if lands else Landing.LATER
                landed += [index] * lands
                if index in exact:
                    anchor.replace(index, exact[index], how)
                else:
                    if status.replacers(index):
                        anchor.forget_velocity(index)
                    anchor.step(index, step, how, closing.bounds.get(index) if closing else None)
        self.watch.accept(tuple(landed))
        self.owed = set(self.watch.everything).difference(landed, edited)
        self.counter.skip(status.step - outgoing.status.step)
        self._plan_next_round(status)
        self._warn_of_repairs(status)
        if outcome.state and self.arrival and not self.counter.has_begun:
            self.arrival.note_taken(self.counter.step)

    def _take_state(self, state: healing.State) -> None:
        if not self.counter.has_begun:
            self.arrival = healing.Arrival(self.weights, self.frozen, self.buffers, list(state["frozen"]))
        healing.take_state(self.weights, self.anchor, self.frozen, state)
        self.watch.load({})
        self.policy.begin_rounds(self.plan.length, self.plan.delay)
        if self._first_steps:  # they have not moved the weights so far
            self._first_steps.load(flatness=0)

    def _read_notes(self, outcome: Outcome) -> None:
        """Call it before the outer step. If any rank has shifts, all start them."""
        status, notes, self.shifts.sent = outcome.status, offer.notes_of(outcome), None
        if not status.has_shifts:
            self.parting.read(notes)
            return
        self.parting.has_parted = True
        self.shifts.start()
        sketches = [(as_float(rank.shift_projection), as_float(rank.shift_norm)) for rank in status.ranks]
        if not add_up_to_zero(sketches):
            self.shifts.restart()
        elif notes and status.same_round and SHIFTS in outcome.results:
            share = min(1.0, status.steps / self.plan.length)
            self.shifts.move(outcome.results[SHIFTS], notes, share * self.shift_rate)

    def _plan_next_round(self, status: GroupStatus) -> None:
        ranks = status.ranks
        self.number = ranks[status.leader].number + status.anyone_stepped
        if status.anyone_stepped:
            self.policy.workers = self.peers.workers
            self.meter.add("rounds", 1)
            # A rank that is ahead also waits for the others, so the longest time may overstate the transfer. The
            # shortest may understate it by half, where the ranks share a link and one's message gets through first.
            wires = [rank.wire_time / 1e6 for rank in ranks]
            times = RoundTimes(
                max(rank.step_time for rank in ranks) / 1e6,
                max(rank.work_time for rank in ranks) / 1e6,
                min(max(wires), 2 * min(wires)),
            )
            is_whole, apart = all(rank.step_time > 0 for rank in ranks), self.parting.has_parted
            self.policy.record_round(self.number, status.step, times if is_whole else None, apart)
        self.follow_policy()

    def land(self, indices: Iterable[int]) -> None:
        """Apply the postponed outer update to these parameters."""
        if due := self.owed.intersection(indices):
            self.owed = self.owed - due
            landed = tuple(sorted(due - self._edited_since_sent()))
            for index in landed:
                self.anchor.land(index)
            self.watch.accept(landed)

    def land_estimate(self, indices: Iterable[int]) -> None:
        """Move these parameters to this rank's estimate of the outer step, if they have yet to get there."""
        assert self.outgoing is not None
        self.estimate.skip(self._edited_since_sent())
        landed, mine = tuple(sorted(self.estimate.pending.keys() & indices)), self.outgoing.status
        for index in landed:
            self.estimate.land(index, self.rule.estimated_step(index, self.plan, mine, self.peers.workers))
        self.watch.accept(landed)

    def _edited_since_sent(self) -> set[int]:
        """Such an edit takes the place of the outer step. Weights that are edited every round are still averaged."""
        self.watch.observe(self.watch.everything)
        return self.watch.edited().changed - self.repaired

    def _outer_steps(self, outcome: Outcome) -> Iterable[OuterStep]:
        status, anchor = outcome.status, self.anchor
        usable = torch.tensor(int(anchor.average_is_finite()), device=anchor.points.device)
        if shards := self.topology.shards:
            shards.all_reduce(usable, dist.ReduceOp.MIN)
        if status.contributors and status.same_round and usable:
            unmoved = offer.unmoved_entries(outcome, anchor)
            return self.rule.steps(status, self.plan, anchor.message_views, anchor.velocity_views, unmoved)
        anchor.message.zero_()
        if not status.same_round:
            anchor.velocity.zero_()  # it must be the same on all ranks
        return itertools.repeat(NO_STEP, len(anchor.offsets))

    def _warn_of_repairs(self, status: GroupStatus) -> None:
        if not self.repaired or self._repairs >= _REPAIRS_BEFORE_WARNING:
            return
        if any(map(status.is_lopsided, self.repaired)):
            self._repairs = _REPAIRS_BEFORE_WARNING
        elif not any(rank.idle for rank in status.ranks):  # an idle rank misses the script's edits
            self._repairs += 1
        if self._repairs >= _REPAIRS_BEFORE_WARNING:
            warnings.warn(
                f"torch_acgd: {len(self.repaired)} parameters, such as {self.transport.names[min(self.repaired)]}, "
                "were changed outside the optimizers, and not alike on all ranks. Each time, they are averaged "
                "uncompressed.",
                stacklevel=2,
            )
