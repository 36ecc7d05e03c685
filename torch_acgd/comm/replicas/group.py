"""The process group of one quorum, and one try at a round's exchange on it. A try writes only to its own buffers."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from ...kernels.hashing import checksums
from ...utils import compat
from ...utils.tensors import true_indices
from ..peers.base import Holdings, Offer, Outcome
from ..peers.flight import Collectives
from ..peers.payloads import ExactAverage
from ..peers.status import MODULUS
from ..streams import wait_for
from ..topology import Topology
from ..transport import Transport
from . import channel
from .addresses import host_toward, is_loopback, is_on_loopback
from .channel import Channel, LinkError
from .quorum import Quorum
from .sealed import SealedCommunicator
from .sealing import Keys
from .threads import in_thread
from .transfer import receive_state, send_state

_ALIVE_SECONDS = 1.0
_STATE_IN_MODELS, _SMALL_STATE_BYTES = 32, 1 << 26  # together, the most that a state may hold


def _connect(quorum: Quorum, rank: int, host: str, prefix: str) -> Any:
    """A replica on the Lighthouse's own machine may reach it through loopback, where no other machine finds it."""
    store = min((member.store for member in quorum.members), key=is_on_loopback)
    seconds = channel.SILENCE_SECONDS

    def connect() -> Any:
        group = compat.torchft_gloo(
            host_toward(store) if is_loopback(host) else host, timedelta(seconds=seconds)
        )
        group.configure(f"{store}/{prefix}", "", rank, len(quorum.members))
        return group

    try:
        return in_thread(connect).result(seconds)  # each of its stages has that timeout to itself
    except (OSError, RuntimeError) as error:
        cause = str(error).partition("\n")[0] or f"no answer within {seconds:.0f} s"
        raise LinkError(f"they could not connect to each other: {cause}") from None


class Group:
    """The constructor waits for all members, with this one on its `host`. Each column of shards has its own group."""

    def __init__(self, quorum: Quorum, rank: int, host: str, keys: Keys, transport: Transport) -> None:
        self.name, self._rank, self._meter = quorum.group, rank, transport.meter
        # The channels' keys follow from this name, and no other group has ever had it.
        peers, name = set(range(len(quorum.members))) - {rank}, f"{quorum.digest}/{transport.topology.column}"
        group = peers and _connect(quorum, rank, host, name)
        self._channels = {peer: Channel(group, rank, peer, keys, name) for peer in peers}
        self._comm = SealedCommunicator(self._channels, rank, transport.topology.across.device)
        self._transport = transport.on_other_ranks(Topology(self._comm, self._comm))
        self._unconfirmed: list[Channel] = []

    def close(self) -> None:
        """Peers that still wait on it learn of that at once."""
        for each in self._channels.values():
            each.close()

    def confirm(self) -> None:
        """Wait until each peer has said that it has all of the latest round."""
        while self._unconfirmed:
            self._unconfirmed.pop().receive(torch.empty(1, dtype=torch.uint8, device="cpu"))

    def exchange(self, quorum: Quorum, offer: Offer, is_waiting: threading.Event) -> Outcome:
        """The source reads its state only once its training `is_waiting`. Those that are behind offer no steps."""
        self.confirm()
        digest, is_closing = quorum.digest.encode(), any(member.closing for member in quorum.members)
        for each in self._channels.values():
            each.quorum = digest
        with self._saying_alive():
            if self._channels and not all(member.knows_link for member in quorum.members):
                self._transport.measure_link()
            compares_frozen = quorum.behind or (self._channels and is_closing)
            sums = self._checksums_by_member(offer.holdings.frozen if compares_frozen else ())
            state = self._move_state(quorum, offer, sums, is_waiting)
            outcome = self._average(quorum, offer)
            if is_closing:
                outcome.results.update(self._average_frozen(quorum, offer.holdings.frozen, sums))
                outcome.results.update(self._average_constrained(quorum, offer.holdings))
        wait_for(self._comm.device)
        for each in self._channels.values():
            with suppress(LinkError):  # this member has the whole round all the same
                each.send(torch.ones(1, dtype=torch.uint8, device="cpu"))
        self._unconfirmed = list(self._channels.values())
        return outcome._replace(state=state, timetable=quorum.leader.timetable)

    @contextmanager
    def _saying_alive(self) -> Iterator[None]:
        """The peers then wait while this member compiles a kernel, or gives its state to another."""
        done = threading.Event()

        def say_alive() -> None:
            while self._channels and not done.wait(_ALIVE_SECONDS):
                for each in self._channels.values():
                    each.say_alive()

        in_thread(say_alive)
        try:
            yield
        finally:
            done.set()

    def _checksums_by_member(self, tensors: Sequence[Tensor]) -> Tensor:
        """A row for each. Without tensors, nothing is sent."""
        mine = [checksum % MODULUS for checksum in checksums(each.flatten() for each in tensors)]
        rows = torch.empty(self._comm.size, len(mine), dtype=torch.int64, device="cpu")
        if mine:
            self._comm.all_gather(rows, rows.new_tensor(mine))
        return rows

    def _move_state(
        self, quorum: Quorum, offer: Offer, sums: Tensor, is_waiting: threading.Event
    ) -> dict[str, Any] | None:
        """It includes the frozen parameters that the receiver lacks."""
        frozen = offer.holdings.frozen
        if self._rank in quorum.behind:
            model = sum(4 * len(values) for values, _ in offer.compressed.values())
            most = _STATE_IN_MODELS * model + _SMALL_STATE_BYTES + sum(each.nbytes for each in frozen)
            return receive_state(self._channels[quorum.source], most)
        if self._rank == quorum.source and quorum.behind:
            is_waiting.wait()
            state = offer.holdings.state()
            for rank in quorum.behind:
                lacking = {index: frozen[index] for index in true_indices(sums[rank] != sums[self._rank])}
                self._meter.add("bytes_sent", send_state(self._channels[rank], state | {"frozen": lacking}))
        return None

    def _average(self, quorum: Quorum, offer: Offer) -> Outcome:
        # The quorum has compared the anchors, and a replica whose own differs takes a peer's.
        replaced = set(quorum.leader.replaced)
        anchors = [int(index in replaced) for index in range(len(offer.status.anchors))]
        status, copy = offer.status._replace(anchors=anchors), torch.clone
        if self._rank in quorum.behind:
            number, step = quorum.leader.number, quorum.leader.shared_steps
            status = status._replace(number=number, step=step, steps=0, healthy=0, flatness=0)
            copy = torch.zeros_like
        copies = {name: each._replace(values=copy(each.values)) for name, each in offer.compressed.items()}
        # A lone replica's own values are the average.
        offer = offer._replace(status=status, compressed=copies if self._channels else {})
        outcome = Collectives(offer, self._transport).wait()
        return outcome._replace(
            results={name: each.values for name, each in copies.items()} | outcome.results
        )

    def _average_frozen(self, quorum: Quorum, frozen: Sequence[Tensor], sums: Tensor) -> dict[str, Tensor]:
        """Those that the script has written to, as to a teacher."""
        sources = [rank for rank in range(self._comm.size) if rank not in quorum.behind]
        return {
            f"frozen {index}": ExactAverage(frozen[index], sources).send(self._comm, self._meter)()
            for index in true_indices((sums[sources] != sums[quorum.source]).any(0))
        }

    def _average_constrained(self, quorum: Quorum, holdings: Holdings) -> dict[str, Tensor]:
        """Over the members that offer them, since only those are known to hold them within their constraints."""
        mine = {} if self._rank in quorum.behind else holdings.constrained
        flags = torch.tensor([index in mine for index in range(len(holdings.points))], device="cpu")
        self._comm.all_gather(offered := flags.repeat(self._comm.size, 1), flags)
        found = {}
        for index in true_indices(offered.any(0)):
            average = ExactAverage(mine.get(index, holdings.points[index]), true_indices(offered[:, index]))
            found[f"constrained {index}"] = average.send(self._comm, self._meter)()
        return found
