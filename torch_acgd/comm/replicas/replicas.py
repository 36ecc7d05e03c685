"""The replicas as the peers of rounds. torchft has the Lighthouse and the process groups.

Each try at a round waits for a quorum, and exchanges on that quorum's group. If a link fails, the same offer is sent
again. A replica commits if all its ranks succeeded. Others may not have, and are then behind.
"""

import atexit
import functools
import logging
import threading
import weakref
import zlib
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ...kernels.hashing import checksums
from ..communicator import Communicator
from ..peers.base import Flight, Offer, Outcome, Peers
from ..streams import wait_for
from ..topology import Topology
from ..transport import Transport
from .addresses import host_toward_lighthouse, is_loopback
from .channel import LinkError
from .group import Group
from .lighthouse import import_torchft
from .notices import Notices
from .presence import Presence
from .quorum import Quorum, Role
from .sealing import Keys
from .signals import StopSignals
from .threads import Result, join_all
from .tries import Success, Tries

logger = logging.getLogger("torch_acgd")
_SLOWER = 1.25  # a replica whose step takes so many times as long as the fastest one's takes fewer steps
_WAIT_FOR_RANK_ZERO = timedelta(days=7)  # since rank 0 waits as long as the Lighthouse is away
_MEETINGS_OF_A_NEWCOMER = 3  # it gives up after so many failed tries with the same members
# A signal counts for the round that waits, for one that may follow at once, and for a closing one.
_ROUNDS_TO_STOP = 3
_STATE_IN_MODELS, _STRETCHES, _SECONDS_AT_EXIT = 3.5, 16, 6.0
# The latest that each thread has registered at each Lighthouse.
_registered: "weakref.WeakValueDictionary[tuple[str, int], Replicas]" = weakref.WeakValueDictionary()


@functools.cache
def _leave_at_exit() -> None:
    def leave() -> None:
        for each in list(_registered.values()):
            each.leave()
        join_all(_SECONDS_AT_EXIT)

    atexit.register(leave)


class Replicas(Peers):
    """`group` holds the ranks of this replica, if it has several. Only its rank 0 talks to the Lighthouse.

    If the replica is sharded, each rank exchanges its shard. Otherwise rank 0 does it for all. `setup` describes what
    all replicas must have in common. The constructor raises if the run refuses this replica, which has so many `steps`.
    """

    def __init__(
        self,
        address: str,
        topology: Topology,
        group: Any,
        setup: dict[str, str],
        min_replicas: int,
        steps: int,
    ) -> None:
        import_torchft()
        self._host = host_toward_lighthouse(address)
        self._keys = Keys(is_loopback(self._host))
        self.topology, self.workers, self.may_shorten = topology, 1, True
        self._within: Communicator | None = None
        if group is not None and dist.get_world_size(group) > 1:
            ranks = dist.get_process_group_ranks(group)
            is_subgroup = len(ranks) < dist.get_world_size()
            own: Any = dist.new_group(
                ranks, _WAIT_FOR_RANK_ZERO, "gloo", use_local_synchronization=is_subgroup
            )
            self._within = Communicator(own)
        self._speaks = not (self._within and self._within.rank)
        self._presence = Presence(address, self._host, self._keys, setup, min_replicas)
        self._signals, self._notices = StopSignals(), Notices()
        self._group: Group | None = None
        self._flights: weakref.WeakSet[Tries] = weakref.WeakSet()  # an offer must not keep its model alive
        self._frozen: int | None = None
        self._closers: list[str] = []
        self._rounds, self._stops_until, self._all_know, self._is_replaced = 0, 0, True, False
        self._admit((address, threading.get_ident()), steps)

    def _admit(self, key: tuple[str, int], steps: int) -> None:
        """An earlier state of the same script would count as a replica that rests, and be waited for in vain."""
        _leave_at_exit()
        if earlier := _registered.get(key):
            earlier.leave()
        self.note_load(steps)
        try:
            self._on_first_rank(lambda: self._presence.ask(dict, is_cancelled=lambda: False))
        except BaseException:
            self.leave()
            raise
        _registered[key] = self
        if earlier:
            earlier._is_replaced = True

    def _on_first_rank(self, work: Callable[[], Result]) -> Result:
        """All ranks of the replica get its result, or its error."""
        if not self._within:
            return work()
        answer: Any = None
        try:
            answer = work() if self._speaks else None
        except Exception as error:
            answer = error
        if isinstance(answer := self._within.broadcast_object(answer), Exception):
            raise answer
        return answer

    # Following the script.

    def note_step(self) -> None:
        if self._is_replaced:
            raise RuntimeError(
                "Another model of this script has since been registered at the same Lighthouse, which serves one. "
                "Register one module that holds both, or give each a Lighthouse of its own."
            )
        if self._speaks:
            self._presence.note_step()

    def note_load(self, steps: int) -> None:
        for flight in self._flights:
            flight.is_obsolete = True
            flight.cancelled.set()
        self._presence.note_anchor(steps)
        self._frozen = None

    def working(self) -> AbstractContextManager[None]:
        return self._presence.working() if self._speaks else nullcontext()

    def wait_for_all(self, in_last_step: bool = False) -> bool:
        self._presence.update(closing=True)
        return False

    def closers_go_on(self) -> bool:
        return self._on_first_rank(lambda: self._presence.wait_for_a_step(self._closers))

    def needs_closing_round(self, wanted: bool) -> bool:
        is_settled = not wanted and self._confirm() and self._all_know
        return not (self._within.true_on_all(is_settled) if self._within else is_settled)

    def _confirm(self) -> bool:
        try:
            if self._group:
                self._group.confirm()
        except LinkError:
            self._drop_group()
            return False
        return True

    def leave(self) -> None:
        for flight in (under_way := [each for each in self._flights if not each.has_arrived()]):
            flight.cancelled.set()
        if not under_way:
            self._confirm()  # what it has sent last may still be on its way
        self._presence.leave()
        self._drop_group()

    def _drop_group(self) -> None:
        group, self._group = self._group, None
        if group:
            group.close()

    # A round.

    def exchange(self, offer: Offer, transport: Transport, announce: bool) -> Flight:
        status, holdings = offer.status, offer.holdings
        if self._frozen is None:
            self._frozen = self._checksum_of_all_shards(checksums(each.flatten() for each in holdings.frozen))
        anchors = [each // 2 for each in status.anchors]
        (progress, _), *_ = offer.compressed.values()
        stated = {
            "shared_steps": status.step - status.steps,
            "own_steps": status.steps,
            "number": status.number,
            "anchor": self._checksum_of_all_shards([*anchors, *checksums([holdings.velocity])]),
            "replaced": [index for index, each in enumerate(status.anchors) if each % 2],
            "frozen": self._frozen,
            "timetable": holdings.timetable,
            "knows_link": transport.meter.link.seconds_to_measure > 0,
            "sums": progress.view(_STRETCHES, -1).sum(1).float().nan_to_num().tolist(),
        }
        wait_for(self.topology.across.device)  # another thread reads the payloads
        self._presence.seconds_to_heal = transport.meter.link.seconds(_STATE_IN_MODELS * 4 * len(progress))
        flight = Tries(functools.partial(self._keep_trying, offer, transport, stated), self._commit)
        self._flights.add(flight)
        return flight

    def _checksum_of_all_shards(self, sums: Iterable[int]) -> int:
        mine = zlib.crc32(repr(list(sums)).encode())
        rows = self._within.all_gather_numbers([mine]) if self._within and self.topology.shards else mine
        return zlib.crc32(repr(rows).encode())

    def _keep_trying(
        self, offer: Offer, transport: Transport, stated: dict[str, Any], flight: Tries
    ) -> Success | None:
        """None if the flight was cancelled."""
        if (device := self.topology.across.device).type != "cpu":
            torch.accelerator.set_device_index(device)
        failed: list[list[str]] = []  # the members of each try

        def fields() -> dict[str, Any]:
            if self._signals.have_come():
                self._stops_until = self._rounds + _ROUNDS_TO_STOP
            return stated | {
                "role": Role.WAITING if flight.is_waiting.is_set() else Role.READY,
                # Before its first round it has nothing to save, and its script would take its weights for the run's.
                "stopping": 0 < self._rounds < self._stops_until,
                "group": self._group.name if self._group else "",
            }

        def ask() -> tuple[Quorum, int] | None:
            quorum = self._presence.ask(fields, flight.cancelled.is_set, has_failed=bool(failed))
            return quorum and (quorum, quorum.names.index(self._presence.me.name))

        while answer := self._on_first_rank(ask):
            quorum, rank = answer
            with self.working():
                outcome = self._try_on_all_ranks(
                    functools.partial(self._try, *answer, offer, transport, flight)
                )
                if isinstance(outcome, Outcome):
                    heard = {} if flight.is_obsolete else self._presence.note_anchor(outcome.status.step)
                    return Success(quorum, outcome, heard)
            self._drop_group()
            failed.append(quorum.names)
            if not self._rounds and failed.count(quorum.names) == _MEETINGS_OF_A_NEWCOMER:
                raise RuntimeError(_cannot_meet(quorum, rank, outcome))
            if self._speaks:
                text = "torch_acgd: a round of %d replicas is tried again, since %s"
                logger.warning(text, len(quorum.members), outcome)
        return None

    def _try_on_all_ranks(self, attempt: Callable[[], Outcome | str]) -> Outcome | str:
        if not self._within:
            return attempt()
        if not self.topology.shards:
            return self._on_first_rank(lambda: _on_cpu(attempt()))
        outcome = attempt()
        causes = self._within.all_gather_objects(outcome if isinstance(outcome, str) else "")
        return max(causes) or outcome

    def _try(
        self, quorum: Quorum, rank: int, offer: Offer, transport: Transport, flight: Tries
    ) -> Outcome | str:
        """The outcome, or why the link has failed. Any other error would come again, so it is raised."""
        try:
            if not (group := self._group) or group.name != quorum.group:
                self._drop_group()
                self._group = group = Group(quorum, rank, self._host, self._keys, transport)
            with torch.no_grad():
                return group.exchange(quorum, offer, flight.is_waiting)
        except LinkError as error:
            return str(error)

    def _commit(self, result: Callable[[], Success]) -> Outcome:
        try:
            found = result()
        except Exception:
            self.leave()  # the others can go on only without this replica
            raise
        (quorum, outcome, steps_heard), presence = found, self._presence
        ranks, step = outcome.status.ranks, outcome.status.step
        self._rounds, self._frozen, self.workers = self._rounds + 1, quorum.leader.frozen, len(ranks)
        self._all_know = quorum.members[outcome.rank].closing or set(presence.me.others) <= set(quorum.names)
        self._closers = [name for name, rank in zip(quorum.names, ranks, strict=True) if rank.idle]
        mine = ranks[outcome.rank].step_time
        if self.may_shorten and mine and all(rank.step_time for rank in ranks if rank.steps):
            fastest = min(rank.step_time for rank in ranks if rank.step_time)
            self.pace = fastest / mine if mine > _SLOWER * fastest else 1.0
        if self._speaks:
            self._notices.after_round(quorum, outcome.rank, step, steps_heard)
        return outcome


def _on_cpu(outcome: Outcome | str) -> Outcome | str:
    if isinstance(outcome, str):
        return outcome
    return outcome._replace(results={name: values.cpu() for name, values in outcome.results.items()})


def _cannot_meet(quorum: Quorum, rank: int, cause: str) -> str:
    hosts = [member.store.rpartition(":")[0] for member in quorum.members]
    return (
        f"This replica at {hosts.pop(rank)} cannot exchange with the others at {', '.join(hosts)}. Each has the "
        "address of the interface that leads it to the Lighthouse, and must be reached there on any TCP port. Open the "
        f"firewall between them, or put them in one VPN, since NAT cannot work. In the last try, {cause}"
    )
