"""The process group of one quorum, and one try at a round's exchange on it. A try writes only to its own buffers."""

import time
from datetime import timedelta
from typing import Any

import torch

from ..other_communicators import QuorumCommunicator
from ..streams import wait_for
from ..topology import Topology
from ..transport import Transport
from .base import Offer, Outcome
from .flight import Collectives
from .quorum import Quorum


class Group:
    """The constructor waits up to `connect_timeout` for all members. Each `column` of shards has a group of its own."""

    def __init__(
        self, quorum: Quorum, column: int, transport: Transport, connect_timeout: float, timeout: float
    ) -> None:
        from torchft import ProcessGroupGloo

        self.name, size, self._device = quorum.group, len(quorum.members), transport.topology.across.device
        self._group = ProcessGroupGloo(timedelta(seconds=connect_timeout))
        self._group.configure(f"{quorum.store}/{self.name}/{column}", "", quorum.rank, size)
        self._group.parent.set_timeout(timedelta(seconds=timeout))
        comm = QuorumCommunicator(self._group, quorum.rank, size, self._device)
        self._transport = transport.on_other_ranks(Topology(comm, comm))
        self._transport.measure_link()

    def exchange(
        self, quorum: Quorum, offer: Offer, state: dict[str, Any] | None, seconds: float
    ) -> tuple[Outcome, float]:
        """The outcome, and the seconds that the payloads took.

        The source passes the `state` for the members that are behind. Those take part with no steps of their own.
        """
        from torchft.checkpointing.pg_transport import PGTransport

        timeout, leader, received = timedelta(seconds=seconds), quorum.leader, None
        self._group.parent.set_timeout(timeout)
        transfer: Any = PGTransport(self._group, timeout, torch.device("cpu"))
        if state is not None:
            transfer.send_checkpoint(quorum.behind, leader.number, state, timeout)
        # The quorum has compared the anchors, and a replica whose own differs takes a peer's.
        status, copy = offer.status._replace(anchors=[0] * len(offer.status.anchors)), torch.clone
        if quorum.rank in quorum.behind:
            received = transfer.recv_checkpoint(quorum.source, transfer.metadata(), leader.number, timeout)
            status = status._replace(number=leader.number, step=leader.steps, steps=0, healthy=0, flatness=0)
            copy = torch.zeros_like
        copies = {name: each._replace(values=copy(each.values)) for name, each in offer.compressed.items()}
        # A lone replica's own values are the average.
        start, is_alone = time.perf_counter(), len(quorum.members) == 1
        offer = offer._replace(status=status, compressed={} if is_alone else copies)
        outcome = Collectives(offer, self._transport).wait()
        wait_for(self._device)
        results = {name: each.values for name, each in copies.items()} | outcome.results
        return outcome._replace(results=results, state=received), time.perf_counter() - start
