"""Rounds of local steps whose exchange goes through a quorum, and their schedule."""

import functools
import zlib
from collections.abc import Iterable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from ...comm.communicator import Communicator
from ...comm.peers.flight import Outgoing, Sync
from ...comm.peers.group import Outcome
from ...comm.peers.lighthouse import Lighthouse
from ...comm.peers.membership import Membership
from ...comm.peers.quorum import Quorum
from ...comm.peers.status import GroupStatus, RankStatus
from ...comm.peers.threads import in_thread
from ...comm.streams import wait_for
from ...kernels.hashing import checksums
from . import healing
from .anchor import Landing
from .rounds import Rounds
from .schedule import Schedule
from .unmoved import Unmoved

_SLOWER = 1.25  # a replica whose step takes so many times as long as the fastest one's takes fewer steps


class _WorkStatus(GroupStatus):
    """Each step counts alike, whichever replica took it. The average is as long as the busiest one's progress."""

    def __init__(self, statuses: Sequence[RankStatus]) -> None:
        super().__init__(statuses)
        if steps := [statuses[rank].steps for rank in self.contributors]:
            self.steps, self.weight = max(steps), len(statuses) * max(steps) / sum(steps)


class ElasticRounds(Rounds):
    """Call `connect` before the first round."""

    def connect(
        self,
        membership: Membership,
        lighthouse: Lighthouse | None,
        within: Communicator | None,
        setup: dict[str, str],
    ) -> None:
        self.membership, self.lighthouse, self._within, self._setup = membership, lighthouse, within, setup
        self._frozen_sum = self._combined(self.frozen.checksums())
        self.latest: Outcome | None = None
        self.may_shorten = True
        self.others_closed = False  # in the latest round they synchronized, and this replica did not
        self.completed = 0  # the rounds with steps that this process has taken part in
        self.is_closing = False
        self.plain_models = 0.0  # what plain DDP would have sent, in models

    def _combined(self, sums: Iterable[int]) -> int:
        """One checksum of these, and of those of the replica's other shards."""
        mine = zlib.crc32(repr(list(sums)).encode())
        rows = self._within.all_gather_numbers([mine]) if self._within and self.topology.shards else mine
        return zlib.crc32(repr(rows).encode())

    def abandon_sync(self) -> None:
        if isinstance(self.pending, _ElasticSync):
            self.pending.abandon()
        self.pending = self.outgoing = None

    def _start_sync(self, outgoing: Outgoing, announce: bool) -> Sync:
        status = outgoing.status._replace(idle=int(self.is_closing))
        ask = functools.partial(
            self.membership.ask,
            setup=self._setup,
            number=status.number,
            anchor=self._combined(
                [*(each // 2 for each in status.anchors), *checksums([self.anchor.velocity])]
            ),
            frozen=self._frozen_sum,
            steps=self.length.steps - status.steps,
            lag=(self.length.delay + 1) * status.step_time / 1e6,
        )
        wait_for(self.anchor.points.device)  # another thread reads the message
        self.pending = _ElasticSync(self, outgoing._replace(status=status), ask)
        return self.pending

    def commit(self, outcome: Outcome, own_buffers: list[Tensor], leaders_frozen_sum: int) -> None:
        """Make everything as if the round had been exchanged in place. `finish` then takes its outer step."""
        if outcome.state:
            healing.take_state(self, outcome.state)
        self._frozen_sum, mine = leaders_frozen_sum, outcome.statuses[outcome.rank]
        self.anchor.message.copy_(outcome.average)
        self.length.steps, count = outcome.steps_before + mine.steps, len(outcome.statuses)
        self.completed += any(status.steps for status in outcome.statuses)
        self.plain_models += 2 * mine.steps * (count - 1) / count
        buffers = dict(enumerate(own_buffers)) | outcome.buffers
        self.latest = outcome._replace(average=torch.empty(0), unmoved=[], buffers=buffers, state=None)
        self.length.rounds = mine.number
        self.others_closed = not mine.idle and any(status.idle for status in outcome.statuses)
        if (
            self.may_shorten
            and mine.step_time
            and all(status.step_time for status in outcome.statuses if status.steps)
        ):
            fastest = min(status.step_time for status in outcome.statuses if status.step_time)
            self.length.shorten_to(fastest / mine.step_time if mine.step_time > _SLOWER * fastest else 1.0)


class _ElasticSync(Sync):
    """It makes one try behind the steps of the delay. `wait` makes further ones, and any that transfers a state."""

    replied = True

    def __init__(self, rounds: ElasticRounds, outgoing: Outgoing, ask: functools.partial[Quorum]) -> None:
        self._rounds, self._outgoing, self._ask = rounds, outgoing, ask
        self._outcome: Outcome | None = None
        self.exact, self._first = {}, in_thread(self._try_at_once)

    def _try_at_once(self) -> tuple[Quorum, Outcome | None]:
        quorum = self._ask()
        return quorum, None if quorum.behind else self._attempt(quorum)

    def _attempt(self, quorum: Quorum) -> Outcome | None:
        state = functools.partial(healing.state_to_give, self._rounds, quorum.needs_frozen)
        return self._rounds.membership.attempt(quorum, self._outgoing, state)

    def abandon(self) -> None:
        if self._first.result()[0].behind:
            self._rounds.membership.drop_group()

    def reply(self) -> None:
        return

    def wait(self) -> None:
        self._committed()

    def _committed(self) -> Outcome:
        if self._outcome is None:
            lighthouse = self._rounds.lighthouse
            with lighthouse.waiting() if lighthouse else nullcontext():
                quorum, outcome = self._first.result()
                if quorum.behind:
                    outcome = self._attempt(quorum)
                while outcome is None:
                    outcome = self._attempt(quorum := self._ask())
            self._rounds.commit(outcome, self._outgoing.buffers, quorum.leader.frozen)
            self._outcome, self.buffers = outcome, outcome.buffers
            self.own_steps = outcome.statuses[outcome.rank].steps
        return self._outcome

    @functools.cached_property
    def status(self) -> GroupStatus:
        return _WorkStatus(self._committed().statuses)

    def unmoved(self) -> Unmoved:
        return Unmoved(self._committed().unmoved, self._rounds.anchor.velocity)


class ElasticSchedule(Schedule):
    """No replica waits for the others to call anything. It waits only for the end of their round."""

    def __init__(self, rounds: ElasticRounds) -> None:
        super().__init__(rounds)
        self._elastic = rounds

    def agree_to_gather(self) -> None:
        return

    def join(self) -> None:
        """Attend a round, with any steps that a loaded state holds, and so take the state of the run."""
        self._rounds.catch_up()
        with self._working():
            self._end_round(Landing.FINAL)
        self._rounds.at_anchor = True
        self._clock.restart()

    def synchronize(self) -> None:
        rounds = self._elastic
        self._counter.close()
        rounds.catch_up()
        if rounds.at_anchor:
            return
        with self._working():
            self._watch.observe(self._watch.everything)
            held = {index: self._weights.held(index) for index in self._watch.constrained()}
            bounds = {index: tensor.aminmax() for index, tensor in held.items() if tensor.numel()}
            if rounds.pending:
                rounds.finish(rounds.pending, Landing.KEEPING_STEPS)
            self._end_on_the_anchor()
            for index, (low, high) in bounds.items():  # the script would have done it after this step
                self._weights.put(index, slice(None), held[index].clamp(low, high), shared=True)
            self._watch.accept(self._watch.everything)
        rounds.at_anchor = True
        self._clock.restart()

    def _end_on_the_anchor(self) -> None:
        rounds, latest = self._elastic, self._elastic.latest
        if latest and rounds.others_closed and self._counter.finished <= self._length.delay:
            # They may have left, and these few steps were taken only to hide the round with which they did.
            rounds.anchor.recover()
            rounds.buffers.write(latest.buffers)
            rounds.owed, self._counter.begun, rounds.others_closed = set(), 0, False
            return
        rounds.is_closing = True
        try:
            self._end_round(Landing.FINAL)
        finally:
            rounds.is_closing = False
