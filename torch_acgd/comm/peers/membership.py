"""Carries one round through to its commit, whoever dies on the way.

Each try asks the Lighthouse for a quorum, and exchanges on that quorum's group within a deadline. After a failure the
same progress is sent again. A replica commits if all its ranks succeeded. Others may not have, and are then behind.
"""

import functools
import logging
import time
import uuid
from collections.abc import Callable
from typing import Any

import torch

from ...engine.rounds.anchor import Anchor
from ..communicator import Communicator
from ..topology import Topology
from ..transport import Transport
from .flight import Outgoing
from .group import Group, Outcome
from .lighthouse import Lighthouse
from .quorum import Member, Quorum
from .threads import in_thread

logger = logging.getLogger("torch_acgd")
_LEAST_SECONDS = 8.0  # of a try's deadline, to which the time for its bytes is added
_FIRST_SECONDS_A_BYTE, _MARGIN = 2e-7, 4  # until the link is measured, it is taken to have 40 Mbit/s
_MOST_DOUBLINGS = 8  # of the deadline, after tries in a row that missed it
_STATE_IN_MODELS, _COMPRESSION = 5, 4
_COPY_RATE = 5e8  # bytes a second
_PAUSE_SECONDS = 0.3


class Membership:
    """`within` holds the ranks of this replica, if it has several. Only its rank 0 has a `lighthouse`.

    If the replica is `sharded`, each rank exchanges its shard. Otherwise rank 0 does it for all.
    """

    def __init__(
        self,
        lighthouse: Lighthouse | None,
        within: Communicator | None,
        sharded: bool,
        min_replicas: int,
        anchor: Anchor,
        transport_for: Callable[[Topology], Transport],
    ) -> None:
        self._lighthouse, self._within, self._sharded, self._least = lighthouse, within, sharded, min_replicas
        self._anchor, self._transport_for = anchor, transport_for
        self._group: Group | None = None
        self._seconds_a_byte, self._missed, self._lacked_company = _FIRST_SECONDS_A_BYTE, 0, False
        self._established, self._count = False, 0

    def ask(self, **facts: Any) -> Quorum:
        """Wait for a quorum of at least `min_replicas`. The `facts` are the fields of `Member` about the state."""
        answer = None
        if self._lighthouse:
            with self._lighthouse.waiting():
                answer = self._ask(self._lighthouse, facts)
        if self._within:
            answer = self._within.broadcast_object(answer)[0]
        if not isinstance(answer, Quorum):
            raise ValueError(answer)
        return answer

    def _ask(self, lighthouse: Lighthouse, facts: dict[str, Any]) -> Quorum | str:
        while True:
            member = Member(
                established=self._established,
                group=self._group.name if self._group else "",
                nonce=uuid.uuid4().hex,
                seconds_a_byte=self._seconds_a_byte * 2**self._missed,
                **facts,
            )
            try:
                quorum = Quorum(lighthouse.quorum(member._asdict()), lighthouse.replica_id)
            except ValueError as error:
                lighthouse.close()
                return str(error)
            count, told = len(quorum.members), self._lacked_company
            self._lacked_company = count < self._least
            if not self._lacked_company:
                return quorum
            if not told:
                logger.warning(
                    "torch_acgd: only %d of min_replicas=%d are there. Training waits.", count, self._least
                )
            time.sleep(_PAUSE_SECONDS)

    def attempt(
        self, quorum: Quorum, outgoing: Outgoing, state: Callable[[], dict[str, Any]]
    ) -> Outcome | None:
        """One try, on all ranks of the replica. It calls `state` if this replica must give its own to others."""
        outcome = None
        if self._sharded or self._lighthouse:
            given = state() if quorum.behind and quorum.rank == quorum.source else None
            outcome = self._within_deadline(quorum, outgoing, given)
        if self._within and self._sharded:
            outcome = outcome if self._within.true_on_all(outcome is not None) else None
        elif self._within:
            mine = outcome and outcome._replace(average=outcome.average.cpu())
            outcome = self._within.broadcast_object(mine)[0]
        if outcome is None:
            self.drop_group()
        else:
            self._note(quorum, outcome)
        return outcome

    def drop_group(self) -> None:
        """That closes its connections, so peers that still wait on it learn of the failure at once."""
        group, self._group = [self._group], None
        in_thread(group.clear)  # its destructor waits for any collective that is under way

    def _within_deadline(
        self, quorum: Quorum, outgoing: Outgoing, state: dict[str, Any] | None
    ) -> Outcome | None:
        members, model = quorum.members, self._anchor.points.nbytes
        of_states = _STATE_IN_MODELS * model * len(quorum.behind)
        # A state is sent only after the delay, and is first copied. A newcomer has not measured the link.
        to_meet = _LEAST_SECONDS + (2 * max(m.lag for m in members) + of_states / _COPY_RATE) * bool(
            of_states
        )
        rate = max(member.seconds_a_byte for member in [m for m in members if m.established] or members)
        seconds = to_meet + (model / _COMPRESSION + of_states) * rate
        if self._group and self._group.name != quorum.group:
            self.drop_group()
        work = in_thread(
            functools.partial(self._exchange, self._group, quorum, outgoing, state, to_meet, seconds + 1)
        )
        try:
            self._group, outcome = work.result(seconds)
        except (torch.AcceleratorError, torch.OutOfMemoryError):
            raise  # this replica is broken, and the others can go on only without it
        except (TimeoutError, RuntimeError) as error:
            self._missed = min(self._missed + isinstance(error, TimeoutError), _MOST_DOUBLINGS)
            cause = str(error).partition("\n")[0] or f"no answer within {seconds:.0f} s"
            logger.warning(
                "torch_acgd: a round of %d replicas failed, and is tried again: %s", len(members), cause
            )
            return None
        return outcome

    def _exchange(
        self,
        group: Group | None,
        quorum: Quorum,
        outgoing: Outgoing,
        state: dict[str, Any] | None,
        to_meet: float,
        seconds: float,
    ) -> tuple[Group, Outcome]:
        if (device := self._anchor.points.device).type != "cpu":
            torch.accelerator.set_device_index(device)
        column = self._within.rank if self._within else 0
        with torch.no_grad():
            group = group or Group(quorum, column, self._anchor, self._transport_for, to_meet, seconds)
            return group, group.exchange(quorum, outgoing, state, seconds)

    def _note(self, quorum: Quorum, outcome: Outcome) -> None:
        count, before = len(quorum.members), self._count
        self._established, self._missed, self._count = True, 0, count
        # A round without steps sends no progress, and so says nothing about the link.
        if count > 1 and not quorum.behind and any(status.steps for status in outcome.statuses):
            self._seconds_a_byte = _MARGIN * _COMPRESSION * outcome.seconds / self._anchor.points.nbytes
        if self._lighthouse and (count != before or outcome.state):
            took = ", and this one took the state of another" * bool(outcome.state)
            logger.info("Round %d has %d replicas%s.", quorum.leader.number, count, took)
