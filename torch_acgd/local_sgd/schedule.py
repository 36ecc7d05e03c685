"""The course of a round: measure the progress, send it, and some steps later take the outer step."""

import statistics
import time
import warnings

import torch
import torch.distributed as dist
from torch import Tensor

from ..comm.transport import Transport
from ..settings import Settings
from .anchor import Anchor, OuterStep
from .buffers import Buffers, checksum
from .pending_sync import Outgoing, PendingSync
from .round_length import RoundLength
from .status import MODULUS, GroupStatus, RankStatus
from .step_counter import StepCounter
from .weights import Weights


class Rounds:
    """One rank's rounds. Under HSDP, each shard of a replica has its own."""

    def __init__(
        self, weights: Weights, anchor: Anchor, buffers: Buffers, transport: Transport, settings: Settings
    ) -> None:
        self.weights, self.anchor, self.buffers, self.topology = weights, anchor, buffers, transport.topology
        self._transport, self._meter, self._settings = transport, transport.reducer.meter, settings
        logs, workers = self.topology.everyone.rank == 0, self.topology.across.size
        self.counter, self.length = StepCounter(), RoundLength(settings, logs, workers)
        self.number = 0  # of the round that is sent next
        self.rebased: set[int] = set()  # the parameters whose anchor has followed an edit in this round
        self.outgoing: Outgoing | None = None  # of the round whose outer step is still to come
        self.at_anchor = True  # no step was attempted since the start or `synchronize`
        self._pending: PendingSync | None = None
        self._abandoned: PendingSync | None = None
        self._bucket = transport.entry.bucket(dict(enumerate(anchor.offsets)))
        self._names, self._warned_of_edits = transport.names, False
        self._round_began = time.perf_counter()

    def advance(self) -> None:
        """Do what is due after the steps that have finished. Repeating it changes nothing."""
        self._catch_up()
        self.at_anchor = False
        finished, length = self.counter.finished, self.length
        if self._pending and finished >= length.delay:
            with self.weights.writing():
                self._finish_sync(self._pending)
        elif self._pending and 2 * finished >= length.delay:
            with self.weights.writing():
                self._pending.reply()
        if finished >= length.current:
            with self.weights.writing():
                started = time.perf_counter()
                pending = self._send(ending=False)
                if length.delay == 0:
                    sent = time.perf_counter()
                    pending.wait()
                    wire = time.perf_counter() - sent
                    self._finish_sync(pending)
                    work = time.perf_counter() - started - wire
                    length.record(step=(started - self._round_began) / finished, work=work, wire=wire)
                    self._round_began = time.perf_counter()

    def synchronize(self) -> None:
        """End the round. While other ranks still train, this one takes part in their rounds with no progress."""
        self.counter.close()
        self._catch_up()
        with self.weights.writing():
            if self._pending:
                self._finish_sync(self._pending)
            while not self._finish_sync(self._send(ending=True)).all_ending:
                pass
        self.at_anchor = True

    def abandon_sync(self) -> None:
        """Forget the round under way. Its collectives are completed later, since the other ranks wait for them."""
        self._abandoned, self._pending, self.outgoing = self._pending or self._abandoned, None, None

    def _catch_up(self) -> None:
        """Follow edits, and send again what was in flight when a loaded state was saved."""
        self.weights.notice_edits()
        unsent = self.outgoing is not None and self._pending is None
        if not (self.at_anchor or self.weights.edited or self._abandoned or unsent):
            return
        with self.weights.writing():
            if self._abandoned:
                self._abandoned.wait()
                self._abandoned = None
            if self.at_anchor:
                # Comparing values also finds writes through `.data`, and ignores those that changed nothing.
                self.weights.edited = set(filter(self.anchor.differs, range(len(self._names))))
            if self.outgoing is None:
                self._follow_edits()
            elif unsent:
                self._start_sync(self.outgoing)

    def _follow_edits(self) -> None:
        """Move the anchor to edited weights. Counted as progress, a load would be amplified by the outer step."""
        for index in self.weights.edited:
            self.anchor.rebase(index)
        self.rebased |= self.weights.edited
        self.weights.edited = set()

    def _send(self, ending: bool) -> PendingSync:
        steps, figures = self.counter.finished, [not self.anchor.measure(), *self.length.microseconds()]
        if shards := self.topology.shards:  # they must all decide alike, since they flatten together
            worst = torch.tensor(figures, device=self.anchor.points.device)
            shards.all_reduce(worst, dist.ReduceOp.MAX)
            figures = worst.tolist()
        healthy, (step_time, work_time, wire_time) = not figures[0], figures[1:]
        if not healthy:
            self.anchor.recover()
        buffers = self.buffers.snapshot()
        mine = RankStatus(
            self.number,
            self.length.chosen,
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
        self.counter.begun -= steps
        self.length.steps += steps
        self.rebased, self.outgoing = set(), Outgoing(mine, buffers)
        pending = self._start_sync(self.outgoing)
        if not healthy:
            warnings.warn(
                f"torch_acgd: the weights of rank {dist.get_rank()} were not finite after step {self.length.steps}. "
                "It is left out of this round, and goes on from the weights that all ranks share.",
                stacklevel=2,
            )
        return pending

    def _start_sync(self, outgoing: Outgoing) -> PendingSync:
        self._pending = pending = PendingSync(outgoing, self._transport, self.anchor.points.device)
        if outgoing.status.steps or pending.status.anyone_stepped:
            with self._meter.timing("encode"):
                self.anchor.write_message()
            pending.send(self._bucket, self.anchor.message)
        return pending

    def _finish_sync(self, pending: PendingSync) -> GroupStatus:
        self.buffers.write(pending.wait())
        status, trained_since = pending.status, self.counter.finished > 0
        self._pending = self.outgoing = None
        outer, repaired = self._outer_step(status), []
        with self._meter.timing("decode"):
            for index, name in enumerate(self._names):
                editors, start, step = status.editors(index), None, outer
                if status.anchors_differ(index):
                    start = self._average_anchor(index, editors or [status.leader])
                    repaired.append(name)
                    if len(editors) < len(status.ranks):  # the others made their progress from other weights
                        step = outer._replace(weight=0.0)
                elif index in self.weights.edited:
                    continue  # an edit made after the round was sent takes the place of the outer step
                if editors or start is not None:
                    self.anchor.forget_velocity(index)
                self.anchor.step(index, step, start, trained_since, status.all_ending)
        self._follow_edits()
        self.number = status.ranks[status.leader].number + status.anyone_stepped
        self.length.update(status)
        if repaired and not self._warned_of_edits:
            self._warned_of_edits = True
            warnings.warn(
                f"torch_acgd: {len(repaired)} parameters, such as {repaired[0]}, were changed outside the optimizers "
                "that register was given, and not alike on all ranks. Each time, they are averaged uncompressed "
                "over the ranks that changed them.",
                stacklevel=2,
            )
        return status

    def _outer_step(self, status: GroupStatus) -> OuterStep:
        lr, momentum = self._settings.outer_step
        if not (status.contributors and status.same_round and self.anchor.average_is_finite()):
            self.anchor.message.zero_()
            return OuterStep.nesterov(lr, momentum, share=0.0, weight=0.0)
        share = min(1.0, statistics.fmean(rank.steps for rank in status.contributors) / self.length.current)
        return OuterStep.nesterov(lr, momentum, share, weight=len(status.ranks) / len(status.contributors))

    def _average_anchor(self, index: int, ranks: list[int]) -> Tensor:
        comm = self.topology.receivers
        share = self.anchor.point(index) * ((comm.rank in ranks) / len(ranks))
        comm.all_reduce(share)
        self._meter.count(2 * (comm.size - 1) * share.nbytes // comm.size, elements=0)
        return share
