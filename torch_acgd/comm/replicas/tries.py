"""A round of replicas that is under way."""

import threading
from collections.abc import Callable
from typing import NamedTuple

from ..peers.base import Flight, Outcome
from ..peers.status import GroupStatus
from .quorum import Quorum
from .threads import in_thread


class Success(NamedTuple):
    quorum: Quorum
    outcome: Outcome
    steps_heard: dict[str, int]  # by replica, since the round before


class Tries(Flight):
    """A thread makes the tries behind the steps of the delay. Only one that moves a state must wait for their end."""

    replied = True
    is_obsolete = False  # whether a load has replaced the state that it offers

    def __init__(
        self,
        keep_trying: Callable[["Tries"], Success | None],
        commit: Callable[[Callable[[], Success]], Outcome],
    ) -> None:
        self.is_waiting, self.cancelled, self._commit = threading.Event(), threading.Event(), commit
        self._outcome: Outcome | None = None
        self._keep_trying = keep_trying
        self._tries = in_thread(lambda: keep_trying(self))

    @property
    def status(self) -> GroupStatus:
        return self.wait().status

    def has_arrived(self) -> bool:
        return self._tries.done()

    def reply(self) -> None:
        return

    def wait(self) -> Outcome:
        if self._outcome is None:
            self.is_waiting.set()
            try:
                self._outcome = self._commit(self._success)
            finally:
                self.is_waiting.clear()
        return self._outcome

    def _success(self) -> Success:
        """A replica that has left in mid-round, and trains on after all, offers that round again."""
        if (found := self._tries.result()) is None:
            self.cancelled.clear()
            self._tries = in_thread(lambda: self._keep_trying(self))
        return found or self._success()

    def abandon(self) -> None:
        self._tries.exception()
