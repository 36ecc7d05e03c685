"""One round's collectives, from the ranks' statuses to the average. They run behind the steps after the round."""

import functools
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.futures import Future

from ...engine.rounds.anchor import Anchor
from ...engine.rounds.unmoved import Unmoved, describe
from ..messages.stage import Step
from ..reducer import Bucket
from ..transport import Transport
from .fixed_group import Announcement, explaining_errors
from .payloads import ExactAverage
from .status import GroupStatus, RankStatus


class Outgoing(NamedTuple):
    """What a rank sends beside its progress."""

    status: RankStatus
    buffers: list[Tensor]  # the bytes of each


class Sync(Protocol):
    """A round that has been sent. `status` waits for the ranks' statuses, and the rest is there after `wait`."""

    replied: bool
    own_steps: int
    buffers: dict[int, Tensor]  # those that this rank must take
    exact: dict[int, ExactAverage]  # of the parameters whose anchors differ

    @property
    def status(self) -> GroupStatus: ...

    def reply(self) -> None: ...

    def wait(self) -> None: ...

    def unmoved(self) -> Unmoved: ...


class PendingSync(Sync):
    """Building one sends this rank's status. All ranks then start the same collectives in the same order.

    Until it has replied, other ranks may be waiting for this one. After that, `wait` needs nothing more of them.
    """

    def __init__(
        self, outgoing: Outgoing, announcement: Announcement | None, anchor: Anchor, transport: Transport
    ) -> None:
        self._announcement, self._anchor, self._transport = announcement, anchor, transport
        self._comm, self._meter = transport.topology.receivers, transport.reducer.meter
        self._device, status = anchor.points.device, outgoing.status
        self._unmoved = (
            describe(anchor.sent, anchor.velocity) if status.steps else torch.empty(0, dtype=torch.uint8)
        )
        self._outgoing = outgoing._replace(status=status._replace(unmoved_bytes=len(self._unmoved)))
        mine = torch.tensor(self._outgoing.status.numbers(), dtype=torch.int32, device=self._device)
        self._numbers, copies = mine.new_empty(self._comm.size, len(mine)), mine.repeat(self._comm.size, 1)
        with explaining_errors():
            self._status_work = self._comm.all_to_all(self._numbers, copies, async_op=True)
        self._meter.count(mine.nbytes * (self._comm.size - 1), elements=0)
        self._average: Future[Tensor] | None = None
        self.replied, self.own_steps = False, status.steps
        self._works: list[Any] = []
        self.buffers, self.exact = {}, {}

    @functools.cached_property
    def status(self) -> GroupStatus:
        """It waits for the statuses of all ranks."""
        with explaining_errors():
            if self._announcement:
                self._announcement.wait()
            self._status_work.wait()
        return GroupStatus([self._outgoing.status.read(numbers) for numbers in self._numbers.tolist()])

    def send(self, bucket: Bucket) -> None:
        entry, step = self._transport.entry, Step(self._transport.settings.seed, self._outgoing.status.number)
        entry.begin_step()
        with explaining_errors():
            self._average = entry.reduce(bucket, self._anchor.message, self._anchor.message, step)

    def reply(self) -> None:
        """Start what depends on the first collectives: an exchange's second stage, and all that is sent exactly."""
        if self.replied:
            return
        self.replied, status = True, self.status
        with explaining_errors():
            self._send_unmoved(max(rank.unmoved_bytes for rank in status.ranks))
            if self._average is not None:
                self._transport.entry.end_step()
            self._send_buffers(status.differing_buffers(), status.buffer_source)
            for index in status.differing_anchors():
                weights = self._anchor.as_sent(index)
                self.exact[index] = ExactAverage(weights, status.sources(index), self._comm, self._meter)

    def _send_unmoved(self, longest: int) -> None:
        mine = nn.functional.pad(self._unmoved, (0, longest - len(self._unmoved))).to(self._device)
        self._all_unmoved = mine.new_empty(self._comm.size, longest)
        if longest:
            copies = mine.repeat(self._comm.size, 1)
            self._works.append(self._comm.all_to_all(self._all_unmoved, copies, async_op=True))
            self._meter.count(longest * (self._comm.size - 1), elements=0)

    def _send_buffers(self, indices: list[int], source: int) -> None:
        if not indices:
            return
        mine = [self._outgoing.buffers[index] for index in indices]
        packed = torch.cat(mine).to(self._device)
        self._works.append(self._comm.broadcast(packed, source, async_op=True))
        if self._comm.rank == source:
            self._meter.count(len(packed) * (self._comm.size - 1), elements=0)
        else:
            self.buffers = dict(zip(indices, packed.split([len(b) for b in mine]), strict=True))

    def wait(self) -> None:
        """Once this returns, the anchor's message holds the average. Repeating it changes nothing."""
        self.reply()
        with explaining_errors():
            self._transport.entry.complete()
            for pending in (self._average, *self._works, *self.exact.values()):
                if pending is not None:
                    pending.wait()

    def unmoved(self) -> Unmoved:
        """Call it after `wait`, if any rank has contributed."""
        return Unmoved(self.unmoved_by_contributors(), self._anchor.velocity)

    def unmoved_by_contributors(self) -> list[Tensor]:
        status = self.status
        return [self._all_unmoved[rank, : status.ranks[rank].unmoved_bytes] for rank in status.contributors]
