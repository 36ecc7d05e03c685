"""The process group of one quorum, and one try at a round's exchange on it. A try writes only to its own buffers."""

import copy
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...engine.rounds.anchor import Anchor
from ...engine.savings import Link
from ..other_communicators import QuorumCommunicator
from ..streams import wait_for
from ..topology import Topology
from ..transport import Transport
from .flight import Outgoing, PendingSync
from .quorum import Quorum
from .status import RankStatus


class Outcome(NamedTuple):
    """All that a replica needs to take a round's outer step."""

    statuses: list[RankStatus]
    rank: int
    steps_before: int  # of the whole run
    average: Tensor
    unmoved: list[Tensor]
    buffers: dict[int, Tensor]
    state: dict[str, Any] | None  # of a peer, if this replica was behind
    link: Link
    seconds: float  # of the exchange alone


class Group:
    """Building it waits `to_meet` all members. Under FSDP2, each `column` of shards has a group of its own."""

    def __init__(
        self,
        quorum: Quorum,
        column: int,
        anchor: Anchor,
        transport_for: Callable[[Topology], Transport],
        to_meet: float,
        seconds: float,
    ) -> None:
        from torchft import ProcessGroupGloo

        self.name, size, device = quorum.group, len(quorum.members), anchor.points.device
        self._group = ProcessGroupGloo(timedelta(seconds=to_meet))
        self._group.configure(f"{quorum.store}/{self.name}/{column}", "", quorum.rank, size)
        self._group.parent.set_timeout(timedelta(seconds=seconds))
        comm = QuorumCommunicator(self._group, quorum.rank, size, device)
        self._transport = transport_for(Topology(comm, comm))
        self._transport.measure_link()
        self._bucket = self._transport.entry.bucket(dict(enumerate(anchor.offsets)))
        self._message, self._anchor = anchor.message, copy.copy(anchor)
        self._anchor.message = torch.empty_like(anchor.message)

    def exchange(
        self, quorum: Quorum, outgoing: Outgoing, state: dict[str, Any] | None, seconds: float
    ) -> Outcome:
        """The source passes the `state` for those that are behind. They take part with no steps of their own."""
        from torchft.checkpointing.pg_transport import PGTransport

        timeout, number, received = timedelta(seconds=seconds), quorum.leader.number, None
        self._group.parent.set_timeout(timeout)
        transfer: Any = PGTransport(self._group, timeout, torch.device("cpu"))
        if state is not None:
            transfer.send_checkpoint(quorum.behind, number, state, timeout)
        # The quorum has compared the anchors, and a replica whose own differs takes a peer's.
        status = outgoing.status._replace(anchors=[0] * len(outgoing.status.anchors))
        if quorum.rank in quorum.behind:
            received = transfer.recv_checkpoint(quorum.source, transfer.metadata(), number, timeout)
            status = status._replace(number=number, steps=0, healthy=0, flatness=0)
            self._anchor.message.zero_()
        else:
            self._anchor.message.copy_(self._message)
        start = time.perf_counter()
        sync = PendingSync(outgoing._replace(status=status), None, self._anchor, self._transport)
        if len(quorum.members) > 1 and (status.steps or sync.status.anyone_stepped):
            sync.send(self._bucket)
        sync.wait()
        wait_for(self._message.device)
        return Outcome(
            list(sync.status.ranks),
            quorum.rank,
            quorum.leader.steps,
            self._anchor.message,
            [each.cpu() for each in sync.unmoved_by_contributors()],
            {index: contents.cpu() for index, contents in sync.buffers.items()},
            received,
            self._transport.link,
            time.perf_counter() - start,
        )
