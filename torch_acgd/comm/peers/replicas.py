"""Peers that die, leave and join. torchft has the Lighthouse, the process groups and the transfer of a state.

Each try at a round asks the Lighthouse for a quorum, and exchanges on that quorum's group within a deadline. After a
failure the same offer is sent again. A replica commits if all its ranks succeeded. Others may not have, and are then
behind.
"""

import functools
import logging
import time
import uuid
import zlib
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ...kernels.hashing import checksums
from ..communicator import Communicator
from ..streams import wait_for
from ..topology import Topology
from ..transport import Transport
from .base import Attender, Flight, Offer, Outcome, Peers
from .group import Group
from .lighthouse import Lighthouse, import_torchft, own_address
from .quorum import Member, Quorum
from .status import GroupStatus
from .threads import in_thread

logger = logging.getLogger("torch_acgd")
_LEAST_SECONDS = 8.0  # of a try's deadline, to which the time for its bytes is added
_FIRST_SECONDS_A_BYTE, _MARGIN = 2e-7, 4  # until the link is measured, it is taken to have 40 Mbit/s
_MOST_DOUBLINGS = 8  # of the deadline, after tries in a row that missed it
_STATE_IN_MODELS, _COMPRESSION = 5, 4
_COPY_RATE = 5e8  # bytes a second
_PAUSE_SECONDS = 0.3
_SLOWER = 1.25  # a replica whose step takes so many times as long as the fastest one's takes fewer steps
_WAIT_FOR_RANK_ZERO = timedelta(days=7)  # since rank 0 waits as long as the Lighthouse is away


class Replicas(Peers):
    """`group` holds the ranks of this replica, if it has several. Only its rank 0 talks to the Lighthouse.

    If the replica is sharded, each rank exchanges its shard. Otherwise rank 0 does it for all. `setup` describes what
    all replicas must have in common, and `frozen` has the checksums of this rank's frozen parameters.
    """

    def __init__(
        self,
        address: str,
        topology: Topology,
        group: Any,
        setup: dict[str, str],
        frozen: Sequence[int],
        min_replicas: int,
        delay: int,
    ) -> None:
        import_torchft()
        own_address(address)  # all ranks refuse a bad one
        self.topology, self.workers, self.may_shorten = topology, 1, True
        self._address, self._setup, self._min_replicas, self._delay = address, setup, min_replicas, delay
        self._within: Communicator | None = None
        if group is not None and dist.get_world_size(group) > 1:
            ranks = dist.get_process_group_ranks(group)
            is_subgroup = len(ranks) < dist.get_world_size()
            own: Any = dist.new_group(
                ranks, _WAIT_FOR_RANK_ZERO, "gloo", use_local_synchronization=is_subgroup
            )
            self._within = Communicator(own)
        self._frozen = self._checksum_of_all_shards(frozen)
        self._lighthouse: Lighthouse | None = None
        self._group: Group | None = None
        self._seconds_a_byte, self._missed = _FIRST_SECONDS_A_BYTE, 0
        self._established = self._lacked_company = False

    def start(self, attender: Attender) -> None:
        if not (self._within and self._within.rank):
            self._lighthouse = Lighthouse(self._address)

    def note_step(self) -> None:
        if self._lighthouse:
            self._lighthouse.note_step()

    def leave(self) -> None:
        if self._lighthouse:
            self._lighthouse.leave()

    def close(self) -> None:
        if self._lighthouse:
            self._lighthouse.close()

    def waiting(self) -> AbstractContextManager[None]:
        """Inside, the heartbeats go on although this replica takes no steps."""
        return self._lighthouse.waiting() if self._lighthouse else nullcontext()

    def exchange(self, offer: Offer, transport: Transport, announce: bool) -> Flight:
        anchors = [each // 2 for each in offer.status.anchors]
        checksum = self._checksum_of_all_shards([*anchors, *checksums(offer.shared)])
        wait_for(self.topology.across.device)  # another thread reads the payloads
        return _Tries(self, offer, transport, checksum)

    def _checksum_of_all_shards(self, sums: Iterable[int]) -> int:
        mine = zlib.crc32(repr(list(sums)).encode())
        rows = self._within.all_gather_numbers([mine]) if self._within and self.topology.shards else mine
        return zlib.crc32(repr(rows).encode())

    def ask(self, offer: Offer, checksum: int) -> Quorum:
        """Wait for a quorum of at least `min_replicas`. The `checksum` is that of this replica's shared state."""
        with self.waiting():
            answer = self._lighthouse and self._ask(self._lighthouse, offer, checksum)
        if self._within:
            answer = self._within.broadcast_object(answer)
        if not isinstance(answer, Quorum):
            raise ValueError(answer)
        return answer

    def _ask(self, lighthouse: Lighthouse, offer: Offer, checksum: int) -> Quorum | str:
        status = offer.status
        while True:
            member = Member(
                setup=self._setup,
                established=self._established,
                number=status.number,
                anchor=checksum,
                frozen=self._frozen,
                steps=status.step - status.steps,
                group=self._group.name if self._group else "",
                nonce=uuid.uuid4().hex,
                lag=(self._delay + 1) * status.step_time / 1e6,
                seconds_a_byte=self._seconds_a_byte * 2**self._missed,
            )
            try:
                quorum = Quorum(lighthouse.quorum(member._asdict()), lighthouse.replica_id)
            except ValueError as error:
                lighthouse.close()
                return str(error)
            count, told = len(quorum.members), self._lacked_company
            self._lacked_company = count < self._min_replicas
            if not self._lacked_company:
                return quorum
            if not told:
                text = "torch_acgd: only %d of min_replicas=%d are there. Training waits."
                logger.warning(text, count, self._min_replicas)
            time.sleep(_PAUSE_SECONDS)

    def attempt(self, quorum: Quorum, offer: Offer, transport: Transport) -> Outcome | None:
        """One try, on all ranks of the replica."""
        outcome, shards = None, self.topology.shards
        if shards or self._lighthouse:
            gives_state = quorum.behind and quorum.rank == quorum.source
            state = offer.state(quorum.needs_frozen) if gives_state else None
            outcome = self._within_deadline(quorum, offer, transport, state)
        if self._within and shards:
            outcome = outcome if self._within.true_on_all(outcome is not None) else None
        elif self._within:
            mine = outcome and outcome._replace(results={n: x.cpu() for n, x in outcome.results.items()})
            outcome = self._within.broadcast_object(mine)
        if outcome is None:
            self.drop_group()
        return outcome

    def drop_group(self) -> None:
        """That closes its connections, so peers that still wait on it learn of the failure at once."""
        group, self._group = [self._group], None
        in_thread(group.clear)  # its destructor waits for any collective that is under way

    def _within_deadline(
        self, quorum: Quorum, offer: Offer, transport: Transport, state: dict[str, Any] | None
    ) -> Outcome | None:
        members = quorum.members
        model = sum(len(values) * max(4, values.element_size()) for values, _ in offer.compressed.values())
        of_states, connect_timeout = _STATE_IN_MODELS * model * len(quorum.behind), _LEAST_SECONDS
        if of_states:  # a state is sent only after the delay, and must first be copied
            connect_timeout += 2 * max(member.lag for member in members) + of_states / _COPY_RATE
        # A newcomer has not measured the link.
        rate = max(member.seconds_a_byte for member in [m for m in members if m.established] or members)
        seconds = connect_timeout + (model / _COMPRESSION + of_states) * rate
        if self._group and self._group.name != quorum.group:
            self.drop_group()
        timeouts = connect_timeout, seconds + 1
        work = in_thread(
            functools.partial(self._try, self._group, quorum, offer, transport, state, *timeouts)
        )
        try:
            self._group, outcome, taken = work.result(seconds)
        except (torch.AcceleratorError, torch.OutOfMemoryError):
            raise  # this replica is broken, and the others can go on only without it
        except (TimeoutError, RuntimeError) as error:
            self._missed = min(self._missed + isinstance(error, TimeoutError), _MOST_DOUBLINGS)
            cause = str(error).partition("\n")[0] or f"no answer within {seconds:.0f} s"
            text = "torch_acgd: a round of %d replicas failed, and is tried again: %s"
            logger.warning(text, len(members), cause)
            return None
        # A round without steps sends no progress, and so says nothing about the link.
        if len(members) > 1 and not quorum.behind and outcome.status.anyone_stepped:
            self._seconds_a_byte = _MARGIN * _COMPRESSION * taken / model
        return outcome

    def _try(
        self,
        group: Group | None,
        quorum: Quorum,
        offer: Offer,
        transport: Transport,
        state: dict[str, Any] | None,
        connect_timeout: float,
        timeout: float,
    ) -> tuple[Group, Outcome, float]:
        if (device := self.topology.across.device).type != "cpu":
            torch.accelerator.set_device_index(device)
        with torch.no_grad():
            group = group or Group(quorum, self.topology.column, transport, connect_timeout, timeout)
            return group, *group.exchange(quorum, offer, state, timeout)

    def commit(self, quorum: Quorum, outcome: Outcome) -> None:
        count, ranks = len(quorum.members), outcome.status.ranks
        if self._lighthouse and (count != self.workers or outcome.state or not self._established):
            took = ", and this one took the state of another" * bool(outcome.state)
            logger.info("Round %d has %d replicas%s.", quorum.leader.number, count, took)
        self._established, self._missed, self._frozen, self.workers = True, 0, quorum.leader.frozen, count
        mine = ranks[outcome.rank].step_time
        if self.may_shorten and mine and all(rank.step_time for rank in ranks if rank.steps):
            fastest = min(rank.step_time for rank in ranks if rank.step_time)
            self.pace = fastest / mine if mine > _SLOWER * fastest else 1.0


class _Tries(Flight):
    """A thread makes one try behind the steps of the delay. `wait` makes further ones, and any that moves a state."""

    replied = True

    def __init__(self, replicas: Replicas, offer: Offer, transport: Transport, checksum: int) -> None:
        self._replicas = replicas
        self._outcome: Outcome | None = None
        self._ask = functools.partial(replicas.ask, offer, checksum)
        self._attempt = functools.partial(replicas.attempt, offer=offer, transport=transport)
        self._first = in_thread(self._try_at_once)

    def _try_at_once(self) -> tuple[Quorum, Outcome | None]:
        quorum = self._ask()
        return quorum, None if quorum.behind else self._attempt(quorum)

    @property
    def status(self) -> GroupStatus:
        return self.wait().status

    def reply(self) -> None:
        return

    def wait(self) -> Outcome:
        if self._outcome is None:
            with self._replicas.waiting():
                quorum, outcome = self._first.result()
                if quorum.behind:
                    outcome = self._attempt(quorum)
                while outcome is None:
                    outcome = self._attempt(quorum := self._ask())
            self._replicas.commit(quorum, outcome)
            self._outcome = outcome
        return self._outcome

    def abandon(self) -> None:
        if self._first.result()[0].behind:
            self._replicas.drop_group()
