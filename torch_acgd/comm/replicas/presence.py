"""A replica's voice in the roll calls. A thread answers them whatever the script does, so a live process counts."""

import logging
import math
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch.distributed as dist

from .addresses import is_on_loopback, joined
from .lighthouse import Lighthouse
from .quorum import (
    Admitted,
    LeftBehind,
    Member,
    Quorum,
    Refused,
    Role,
    Stranger,
    Verdict,
    Wait,
    after_hearing,
    decide,
    mark,
    with_missed,
)
from .sealing import Keys
from .threads import in_thread

logger = logging.getLogger("torch_acgd")
_LEAST_PATIENCE, _PATIENCE_IN_STEPS = 8.0, 5  # a replica that takes no step for longer is resting
_RESTING_SECONDS = 120.0  # after so many more, it is away
_TRAINING_SILENCE = 2.0  # in the middle of a round, it answers a roll call only after so long
_PAUSE_SECONDS = 0.1  # between roll calls that would otherwise follow each other at once
_SECONDS_TO_RETURN = 15.0  # that a replica which is left behind waits for the others
_LEFT_BEHIND = (
    "The run went on without this replica, and the other replicas have since finished or died. So this one lacks the "
    "final model, and is at step {} of its own. Use the model of a replica that finished. If none did, start again "
    "from the newest checkpoint. This replica's state is whole, and can still be saved."
)


class _Heard(NamedTuple):
    members: list[Member]
    me: Member | None  # as this roll call has it
    verdict: Verdict


class Presence:
    """`me` is what it states between offers. The store, at which groups meet, listens only on the `host`."""

    def __init__(self, address: str, host: str, keys: Keys, setup: dict[str, str], min_replicas: int) -> None:
        self._address, self._host, self._keys, self._min_replicas = address, host, keys, min_replicas
        self._me = Member(f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}", setup)
        self._steps_heard: dict[str, int] = {}  # each replica's shared steps, as it last stated them
        self.seconds_to_heal = 0.0  # waiting so long for a replica costs no more than leaving it behind
        self._lighthouse: Lighthouse[_Heard] | None = None
        self._store: dist.TCPStore | None = None
        self._active_at, self._step_seconds = -math.inf, 0.0
        self._work: list[None] = []  # one entry for each block of `working` that is open
        self._is_asking, self._stated_role, self._statements = False, Role.TRAINING, 0
        self._heard_at, self._heard_an_offer, self._has_rivals = 0.0, False, False
        self._lock, self._wake = threading.RLock(), threading.Event()

    @property
    def me(self) -> Member:
        return self._me._replace(role=self._role())

    def update(self, **changes: Any) -> None:
        with self._lock:
            self._me = self._me._replace(**changes)

    def note_anchor(self, steps: int) -> dict[str, int]:
        """A round or a load has brought it to so many steps. It returns those that it has heard of since the last."""
        with self._lock:
            self.update(shared_steps=steps, missing=[])
            heard, self._steps_heard = self._steps_heard, {}
        return heard

    def _role(self) -> Role:
        patience = max(_LEAST_PATIENCE, _PATIENCE_IN_STEPS * self._step_seconds, self.seconds_to_heal)
        overdue = time.monotonic() - self._active_at - patience
        if self._work or overdue < 0:
            return Role.TRAINING
        return Role.RESTING if overdue < _RESTING_SECONDS else Role.AWAY

    def note_step(self) -> None:
        now = time.monotonic()
        if self._active_at > -math.inf:  # let the patience shrink again after a pause
            self._step_seconds = max(now - self._active_at, self._step_seconds / 2)
        self._active_at = now
        if self._me.closing:
            self.update(closing=False)
        self._enter()
        if self._stated_role < Role.TRAINING:
            self._wake.set()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Inside, the others wait for this replica although it takes no steps."""
        self._work.append(None)
        if self._stated_role < Role.TRAINING:
            self._wake.set()
        try:
            yield
        finally:
            self._active_at = time.monotonic()
            self._work.pop()

    def _enter(self) -> Lighthouse[_Heard]:
        if self._lighthouse is None:
            # torch's store would listen on every interface.
            family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
            listener = socket.create_server((self._host, 0), family=family)
            port = listener.getsockname()[1]
            self._store = dist.TCPStore(
                self._host, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
            )
            self._store_address, self._heard_at = joined(self._host, port), time.monotonic()
            self._lighthouse = lighthouse = Lighthouse(self._address, self._me.name, self._hear)
            in_thread(lambda: self._answer_roll_calls(lighthouse))
        return self._lighthouse

    def leave(self) -> None:
        """End the threads, until the next step or offer."""
        lighthouse, self._lighthouse, self._store = self._lighthouse, None, None
        if lighthouse:
            lighthouse.closed.set()
            self.update(heard=(), others=())
            self._wake.set()

    # Roll calls.

    def _answer_roll_calls(self, lighthouse: Lighthouse[_Heard]) -> None:
        """The others wait for the answer of a replica that trains. One that rests must not hold them up."""
        answer = None
        while not lighthouse.closed.is_set():
            with self._lock:
                me, silence = self.me, time.monotonic() - self._heard_at
                if answer and not answer.done():
                    is_due = self._stated_role < me.role == Role.TRAINING
                elif me.role == Role.TRAINING:
                    is_due = silence > _TRAINING_SILENCE
                else:
                    is_due = self._heard_an_offer or silence > _PAUSE_SECONDS
                if is_due and not self._is_asking:
                    answer = in_thread(self._statement(lighthouse, me, lambda: False))
                    answer.add_done_callback(lambda _: self._wake.set())
            self._wake.wait(_PAUSE_SECONDS)
            self._wake.clear()

    def _statement(
        self, lighthouse: Lighthouse[_Heard], me: Member, gives_up: Callable[[], bool]
    ) -> Callable[[], _Heard | None]:
        """The function waits for the roll call, unless a later statement takes this one's place."""
        with self._lock:
            self._stated_role, self._statements = Role(me.role), (count := self._statements + 1)
        data = {"admitted": me.admitted, "sealed": self._keys.seal(me, me.name)}
        return lambda: lighthouse.roll_call(data, lambda: self._statements != count or gives_up())

    def _hear(self, entries: dict[str, Any], number: int) -> _Heard:
        read = [self._read(name, data) for name, data in entries.items()]
        now = mark(number, entries)
        members = [with_missed(each, now) for each in read if isinstance(each, Member)]
        strangers = [each for each in read if isinstance(each, Stranger)]
        me = next((member for member in members if member.name == self._me.name), None)
        verdict = decide(me, members, strangers, self._min_replicas) if me else Wait()
        run = [member for member in members if member.setup == self._me.setup]
        with self._lock:
            self._me = after_hearing(self._me, members, now, self._min_replicas)
            self._steps_heard |= {member.name: member.shared_steps for member in run}
            self._heard_at = time.monotonic()
            self._heard_an_offer = any(member.role >= Role.READY for member in members)
        rivals = [member.admitted for member in members if member not in run]
        rivals += [stranger.admitted for stranger in strangers]
        if self._me.admitted and not self._has_rivals and any(rivals):
            self._has_rivals = True
            logger.warning(
                "torch_acgd: this Lighthouse also has replicas with another model, other settings or another secret. "
                "They train a model of their own, and each run slows the other."
            )
        return _Heard(members, me, verdict)

    def _read(self, name: str, data: Any) -> Member | Stranger:
        """Without a secret, a replica deals only with those that it can meet on loopback."""
        data = data if isinstance(data, dict) else {}
        if fields := self._keys.open(data.get("sealed"), name):
            member = Member(*fields)
            if self._keys.are_secret or not member.store or is_on_loopback(member.store):
                return member
        return Stranger(name, bool(data.get("admitted", True)))

    def wait_for_a_step(self, names: list[str]) -> bool:
        """Whether any of these replicas, which have synchronized, trains on before all of them are gone or away."""
        lighthouse, self._is_asking = self._enter(), True
        try:
            while heard := self._statement(lighthouse, self.me, lambda: lighthouse.is_down)():
                found = [each for each in heard.members if each.name in names and each.role != Role.AWAY]
                if not found or any(each.role >= Role.READY or not each.closing for each in found):
                    return bool(found)
                time.sleep(_PAUSE_SECONDS)
            return False
        finally:
            self._is_asking = False

    def ask(
        self, offer: Callable[[], dict[str, Any]], is_cancelled: Callable[[], bool], has_failed: bool = False
    ) -> Quorum | None:
        """Wait until this replica is admitted, or else until it is in a quorum. `offer` gives the fields to state.

        One that is stopping goes on alone if the Lighthouse is away, or if its last try `has_failed`.
        """
        told, since, self._is_asking = Wait(), time.monotonic(), True

        def gives_up() -> bool:
            return lighthouse.is_down and (is_cancelled() or offer().get("stopping", False))

        try:
            while not is_cancelled():
                lighthouse = self._enter()
                me = self.me._replace(**offer(), store=self._store_address, nonce=uuid.uuid4().hex)
                if me.stopping and (has_failed or lighthouse.is_down):
                    return Quorum([me], 0, [])
                heard = self._statement(lighthouse, me, gives_up)()
                if not (heard and heard.me and heard.me.nonce == me.nonce):
                    continue
                verdict = heard.verdict
                if isinstance(verdict, Refused):
                    raise ValueError(verdict.reason)
                if isinstance(verdict, Admitted):
                    self.update(admitted=True)
                    break
                if isinstance(verdict, Quorum):
                    return verdict
                if isinstance(verdict, Wait):
                    since = time.monotonic()
                    if verdict.reason and verdict.reason != told.reason:
                        logger.warning("torch_acgd: training waits, since %s.", (told := verdict).reason)
                if isinstance(verdict, LeftBehind) and time.monotonic() - since > _SECONDS_TO_RETURN:
                    self.update(missing=[])
                    raise RuntimeError(_LEFT_BEHIND.format(me.steps))
                if Role.TRAINING not in (member.role for member in heard.members):  # else the next one waits
                    time.sleep(_PAUSE_SECONDS)
            return None
        finally:
            self._is_asking = False
