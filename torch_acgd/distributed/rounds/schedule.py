"""The course of a round: measure the progress, send it, and some steps later take the outer step."""

import statistics
import time
import warnings
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from ..collectives import Members
from ..reducer import Reducer
from .anchor import Anchor, OuterStep
from .attempts import Attempts
from .buffers import Buffers, checksum
from .flight import Flight, Parcel
from .pace import Pace
from .roll import MODULUS, Call, Roll
from .weights import Weights


class Rounds:
    """One rank's rounds. `names` are the parameters'. Under HSDP, each of a replica's `shards` has its own rounds."""

    def __init__(
        self,
        weights: Weights,
        anchor: Anchor,
        buffers: Buffers,
        reducer: Reducer,
        names: Sequence[str],
        shards: Members | None = None,
    ) -> None:
        self.weights, self.anchor, self.buffers, self.reducer = weights, anchor, buffers, reducer
        self.shards, speaks = shards, reducer.receivers.rank == 0 and (not shards or shards.rank == 0)
        self.attempts, self.pace = Attempts(), Pace(reducer.settings, speaks, reducer.world_size)
        self.number = 0  # of the round that is sent next
        self.rebased: set[int] = set()  # the parameters whose anchor has followed an edit in this round
        self.parcel: Parcel | None = None  # of the round whose outer step is still to come
        self.at_anchor = True  # no step was attempted since the start or `synchronize`
        self._flight: Flight | None = None
        self._abandoned: Flight | None = None
        self._bucket = reducer.bucket(dict(enumerate(anchor.offsets)))
        self._names, self._warned_of_edits = names, False
        self._round_began = time.perf_counter()

    def advance(self) -> None:
        """Do what is due after the steps that have finished. Repeating it changes nothing."""
        self._catch_up()
        self.at_anchor = False
        finished, pace = self.attempts.finished, self.pace
        if self._flight and finished >= pace.delay:
            with self.weights.writing():
                self._land(self._flight)
        elif self._flight and 2 * finished >= pace.delay:
            with self.weights.writing():
                self._flight.reply()
        if finished >= pace.length:
            with self.weights.writing():
                started = time.perf_counter()
                flight = self._send(ending=False)
                if pace.delay == 0:
                    sent = time.perf_counter()
                    flight.wait()
                    wire = time.perf_counter() - sent
                    self._land(flight)
                    work = time.perf_counter() - started - wire
                    pace.record(step=(started - self._round_began) / finished, work=work, wire=wire)
                    self._round_began = time.perf_counter()

    def synchronize(self) -> None:
        """End the round. While other ranks still train, this one attends their rounds with nothing to add."""
        self.attempts.close()
        self._catch_up()
        with self.weights.writing():
            if self._flight:
                self._land(self._flight)
            while not self._land(self._send(ending=True)).all_ending:
                pass
        self.at_anchor = True

    def abandon_flight(self) -> None:
        """Its collectives are seen through later, since the other ranks count on them."""
        self._abandoned, self._flight, self.parcel = self._flight or self._abandoned, None, None

    def _catch_up(self) -> None:
        """Follow edits, and send again what was in flight when a loaded state was saved."""
        self.weights.notice_edits()
        unsent = self.parcel is not None and self._flight is None
        if not (self.at_anchor or self.weights.edited or self._abandoned or unsent):
            return
        with self.weights.writing():
            if self._abandoned:
                self._abandoned.wait()
                self._abandoned = None
            if (
                self.at_anchor
            ):  # this also finds writes through `.data`, and passes over those that changed nothing
                self.weights.edited = set(filter(self.anchor.differs, range(len(self._names))))
            if self.parcel is None:
                self._follow_edits()
            elif unsent:
                self._take_off(self.parcel)

    def _follow_edits(self) -> None:
        """Only training is progress. The outer step would overshoot weights that were loaded."""
        for index in self.weights.edited:
            self.anchor.rebase(index)
        self.rebased |= self.weights.edited
        self.weights.edited = set()

    def _send(self, ending: bool) -> Flight:
        steps, figures = self.attempts.finished, [not self.anchor.measure(), *self.pace.microseconds()]
        if self.shards:  # they must all decide alike, since they flatten together
            worst = torch.tensor(figures, device=self.anchor.points.device)
            dist.all_reduce(worst, dist.ReduceOp.MAX, self.shards.group)
            figures = worst.tolist()
        healthy, (step_time, work_time, wire_time) = not figures[0], figures[1:]
        if not healthy:
            self.anchor.recover()
        buffers = self.buffers.snapshot()
        call = Call(
            self.number,
            self.pace.chosen,
            steps,
            int(ending),
            int(healthy),
            self.buffers.count_spoiled(),
            step_time,
            work_time,
            wire_time,
            anchors=[2 * (c % MODULUS) + (i in self.rebased) for i, c in enumerate(self.anchor.checksums())],
            buffer_sizes=[len(contents) % MODULUS for contents in buffers],
            buffer_checksums=[checksum(contents) % MODULUS for contents in buffers],
        )
        self.attempts.begun -= steps
        self.pace.steps += steps
        self.rebased, self.parcel = set(), Parcel(call, buffers)
        flight = self._take_off(self.parcel)
        if not healthy:
            warnings.warn(
                f"torch_acgd: the weights of rank {dist.get_rank()} were not finite after step {self.pace.steps}. "
                "It is left out of this round, and goes on from the weights that all ranks share.",
                stacklevel=2,
            )
        return flight

    def _take_off(self, parcel: Parcel) -> Flight:
        self._flight = flight = Flight(parcel, self.reducer, self.anchor.points.device)
        if parcel.call.steps or flight.roll.anyone_stepped:
            with self.reducer.meter.timing("encode"):
                self.anchor.write_message()
            flight.send(self._bucket, self.anchor.message)
        return flight

    def _land(self, flight: Flight) -> Roll:
        self.buffers.write(flight.wait())
        roll, trained_since = flight.roll, self.attempts.finished > 0
        self._flight = self.parcel = None
        outer, repaired = self._outer_step(roll), []
        with self.reducer.meter.timing("decode"):
            for index, name in enumerate(self._names):
                editors, start, step = roll.editors(index), None, outer
                if roll.anchors_differ(index):
                    start = self._average_anchor(index, editors or [roll.leader])
                    repaired.append(name)
                    if len(editors) < len(roll.calls):  # the others made their progress from other weights
                        step = outer._replace(weight=0.0)
                elif index in self.weights.edited:  # since it was sent, and the edit stands
                    continue
                if editors or start is not None:
                    self.anchor.forget_velocity(index)
                self.anchor.step(index, step, start, trained_since, roll.all_ending)
        self._follow_edits()
        self.number = roll.calls[roll.leader].number + roll.anyone_stepped
        self.pace.hear(roll)
        if repaired and not self._warned_of_edits:
            self._warned_of_edits = True
            warnings.warn(
                f"torch_acgd: {len(repaired)} parameters, such as {repaired[0]}, were changed outside the optimizers "
                "that register was given, and not alike on all ranks. Each time, they are averaged uncompressed "
                "over the ranks that changed them.",
                stacklevel=2,
            )
        return roll

    def _outer_step(self, roll: Roll) -> OuterStep:
        lr, momentum = self.reducer.settings.outer_step
        if not (roll.contributors and roll.readable and self.anchor.average_is_finite()):
            self.anchor.message.zero_()
            return OuterStep.nesterov(lr, momentum, share=0.0, weight=0.0)
        share = min(1.0, statistics.fmean(call.steps for call in roll.contributors) / self.pace.length)
        return OuterStep.nesterov(lr, momentum, share, weight=len(roll.calls) / len(roll.contributors))

    def _average_anchor(self, index: int, ranks: list[int]) -> Tensor:
        group, rank, size = self.reducer.receivers
        share = self.anchor.point(index) * ((rank in ranks) / len(ranks))
        dist.all_reduce(share, group=group)
        self.reducer.meter.count(2 * (size - 1) * share.nbytes // size, elements=0)
        return share
