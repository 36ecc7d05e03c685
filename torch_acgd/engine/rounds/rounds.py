"""What a round does: measure the progress, send it, and take the outer step. `schedule` says when."""

import itertools
import warnings
from collections.abc import Collection, Iterable, Sequence

import torch
import torch.distributed as dist

from ...comm.peers.fixed_group import Channel, Intent
from ...comm.peers.flight import Outgoing, PendingSync, Sync
from ...comm.peers.status import FULL_FLATNESS, MODULUS, GroupStatus, RankStatus
from ...comm.transport import Transport
from ..step_counter import StepCounter
from .anchor import Anchor, Landing
from .buffers import Buffers, checksum
from .clipping import NormHistory
from .clock import RoundClock
from .closing import Closing
from .edits import EditWatch
from .frozen import Frozen
from .outer_step import NO_STEP, OuterRule, OuterStep, as_bits
from .round_length import RoundLength
from .weights import Weights, difference

_REPAIRS_BEFORE_WARNING = 3


def _this_rank() -> str:
    return f"rank {dist.get_rank()}" if dist.is_initialized() else "this replica"


class Rounds:
    """One rank's rounds. Under HSDP, each shard of a replica has its own.

    `send`, `finish` and `land` must be called inside ``weights.writing()``. Sets hold the indices of parameters.
    """

    def __init__(
        self,
        weights: Weights,
        frozen: Frozen,
        buffers: Buffers,
        anchor: Anchor,
        rule: OuterRule,
        length: RoundLength,
        transport: Transport,
        channel: Channel,
    ) -> None:
        self.weights, self.frozen, self.buffers, self.anchor = weights, frozen, buffers, anchor
        self.rule, self.length, self.channel, self.topology = rule, length, channel, transport.topology
        self._transport, self.meter = transport, transport.reducer.meter
        self.counter, self.watch = StepCounter(), EditWatch(weights.parameters, anchor.points.dtype)
        self.clock, self.clipped = RoundClock(anchor.points.device), NormHistory()
        self.number = 0  # of the round that is sent next
        self.at_anchor = True  # no step was attempted since all ranks last had the same weights
        self.idle = False  # whether it has stopped training, and attended a round of the others
        self.rebased: set[int] = set()  # their anchor has followed an edit in this round
        self.replaced: set[int] = set()  # those of them whose edit was larger than a step
        self.repaired: set[int] = set()  # the latest round averaged them exactly
        self.owed: set[int] = set()  # the latest outer step has not landed on them yet
        self.outgoing: Outgoing | None = None  # of the round whose outer step is still to come
        self.pending: Sync | None = None
        self._abandoned: Sync | None = None
        self._bucket = transport.entry.bucket(dict(enumerate(anchor.offsets)))
        self._repairs = 0

    def abandon_sync(self) -> None:
        """Forget the round under way. Its collectives are completed later, since the other ranks wait for them."""
        self._abandoned, self.pending, self.outgoing = self.pending or self._abandoned, None, None

    def start_from_the_weights(self) -> None:
        """Begin a round from the weights as they are, or as they will be at the next step."""
        with self.weights.writing():
            self.rebased = set(filter(self.anchor.rebase, self.watch.everything))
            self.watch.load({})
        self.replaced, self.repaired, self.owed = set(self.rebased), set(), set()
        self.counter.begun, self.at_anchor = 0, True

    def catch_up(self) -> None:
        """Follow edits to the shared weights, and send again what was in flight when a loaded state was saved."""
        unsent = self.outgoing is not None and self.pending is None
        if not (self.at_anchor or self._abandoned or unsent):
            return
        with self.weights.writing():
            if self._abandoned:
                self._abandoned.wait()
                self._abandoned = None
            if self.outgoing and unsent:
                self._write_message(self.outgoing.status.steps, self.outgoing.status.flatness)
                self._start_sync(self.outgoing, announce=True)
            elif self.at_anchor:
                self._follow_edits(projections_too=True)

    def _follow_edits(self, projections_too: bool = False) -> None:
        """Move the anchor to edited weights. Counted as progress, a load would be amplified by the outer step."""
        self.watch.observe(self.watch.everything)
        edited = self.watch.edited(projections_too)
        self.watch.reset()
        rebased = set(filter(self.anchor.rebase, edited.changed))
        self.rebased |= rebased
        self.replaced |= rebased & edited.replaced

    def send(
        self, steps: int, times: Sequence[int] = (0, 0, 0), *, announce: bool = True, overflowed: bool = False
    ) -> Sync:
        """End a round of so many steps. The `times` are those of the clock's lap."""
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
        self._write_message(steps, flatness)
        buffers = self.buffers.snapshot()
        mine = RankStatus(
            self.number,
            self.length.current,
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
            unmoved_bytes=0,
            anchors=[2 * (c % MODULUS) + (i in self.replaced) for i, c in enumerate(self.anchor.checksums())],
            buffer_sizes=[len(contents) % MODULUS for contents in buffers],
            buffer_checksums=[checksum(contents) % MODULUS for contents in buffers],
        )
        self.counter.begun -= steps
        self.length.steps += steps
        self.replaced, self.outgoing = set(), Outgoing(mine, buffers)
        pending = self._start_sync(self.outgoing, announce)
        if not healthy:
            warnings.warn(
                f"torch_acgd: the weights of {_this_rank()} were not finite after step {self.length.steps}. "
                "It is left out of this round, and goes on from the weights that all ranks share.",
                stacklevel=2,
            )
        return pending

    def _write_message(self, steps: int, flatness: int) -> None:
        with self.meter.timing("encode"):
            if steps:
                self.anchor.write_message(self.rule.hidden, flatness / FULL_FLATNESS)
            else:
                self.anchor.message.zero_()

    def _start_sync(self, outgoing: Outgoing, announce: bool) -> Sync:
        announcement = self.channel.announce(Intent.END_ROUND) if announce else None
        self.pending = pending = PendingSync(outgoing, announcement, self.anchor, self._transport)
        if outgoing.status.steps or pending.status.anyone_stepped:
            pending.send(self._bucket)
        return pending

    def finish(
        self,
        pending: Sync,
        landing: Landing = Landing.LATER,
        only_on: Collection[int] | None = None,
        closing: Closing | None = None,
    ) -> None:
        """Wait for the average, and take the outer step. It lands later on any parameters beyond `only_on`."""
        with self.clock.waiting():
            pending.wait()
        self.buffers.write(pending.buffers)
        status, anchor = pending.status, self.anchor
        self.pending = self.outgoing = None
        self.rebased, self.repaired = set(), set(pending.exact)
        self.rule.flatness = max(rank.flatness for rank in status.ranks)
        edited, landed = self._edited_since_sent(), []
        with self.meter.timing("decode"):
            for index, step in enumerate(self._outer_steps(pending)):
                lands = (
                    landing is not Landing.LATER
                    and index not in edited
                    and (only_on is None or index in only_on)
                )
                how = landing if lands else Landing.LATER
                landed += [index] * lands
                if (average := self._exact_average(pending, closing, index)) is not None:
                    anchor.replace(index, average, how)
                else:
                    if status.replacers(index):
                        anchor.forget_velocity(index)
                    anchor.step(index, step, how, closing.bounds.get(index) if closing else None)
        self.watch.accept(tuple(landed))
        self.owed = set(self.watch.everything).difference(landed, edited)
        self.number = status.ranks[status.leader].number + status.anyone_stepped
        self.length.update(status, pending.own_steps, self.rule.ranks_are_apart())
        self._warn_of_repairs(status)

    def land(self, indices: Iterable[int]) -> None:
        """Make the moves that these parameters owe."""
        if due := self.owed.intersection(indices):
            self.owed = self.owed - due
            landed = tuple(sorted(due - self._edited_since_sent()))
            for index in landed:
                self.anchor.land(index)
            self.watch.accept(landed)

    def _edited_since_sent(self) -> set[int]:
        """Such an edit takes the place of the outer step. But weights that are edited all the time must still meet."""
        self.watch.observe(self.watch.everything)
        return self.watch.edited().changed - self.repaired

    def _outer_steps(self, pending: Sync) -> Iterable[OuterStep]:
        status, anchor = pending.status, self.anchor
        usable = torch.tensor(int(anchor.average_is_finite()), device=anchor.points.device)
        if shards := self.topology.shards:
            shards.all_reduce(usable, dist.ReduceOp.MIN)
        if status.contributors and status.same_round and usable:
            return self.rule.steps(
                status, self.length.whole, anchor.message_views, anchor.velocity_views, pending.unmoved()
            )
        anchor.message.zero_()
        if not status.same_round:
            anchor.velocity.zero_()  # it must be the same on all ranks
        return itertools.repeat(NO_STEP, len(anchor.offsets))

    def _exact_average(self, pending: Sync, closing: Closing | None, index: int) -> torch.Tensor | None:
        repair = pending.exact.pop(index, None)
        if closing and index in closing.averages:
            average = closing.averages.pop(index).result()
            sound = difference(average, self.anchor.point_views[index]).isfinite().all()
            if sound and not pending.status.is_lopsided(index):
                return average
        return repair.result() if repair else None

    def _warn_of_repairs(self, status: GroupStatus) -> None:
        if not self.repaired or self._repairs >= _REPAIRS_BEFORE_WARNING:
            return
        if any(map(status.is_lopsided, self.repaired)):
            self._repairs = _REPAIRS_BEFORE_WARNING
        elif not any(rank.idle for rank in status.ranks):  # an idle rank misses the script's edits
            self._repairs += 1
        if self._repairs >= _REPAIRS_BEFORE_WARNING:
            warnings.warn(
                f"torch_acgd: {len(self.repaired)} parameters, such as {self._transport.names[min(self.repaired)]}, "
                "were changed outside the optimizers that register was given, and not alike on all ranks. Each "
                "time, they are averaged uncompressed.",
                stacklevel=2,
            )
