"""What a rank offers to its peers at the end of a round, and what it gets back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..topology import Topology
from ..transport import Transport
from .payloads import Compressed, Payload
from .status import GroupStatus, RankStatus


class Offer(NamedTuple):
    """One rank's part in a round. An exchange that fails can be repeated with the same offer."""

    status: RankStatus
    compressed: dict[str, Compressed]  # these payloads are sent at once, if any rank has taken a step
    # The message for the shifts, which is laid out like them. It is sent too if any rank has shifts.
    shifts: Callable[[], Compressed]
    # These depend on the statuses, and are sent after them.
    exact: Callable[[GroupStatus], dict[str, Payload]]
    # Only replicas use the rest.
    shared: Sequence[Tensor]  # what must be equal on all peers, beside the anchors that the status describes
    # The state for a peer that is behind, with or without the frozen parameters.
    state: Callable[[bool], dict[str, Any]]


class Outcome(NamedTuple):
    """All that a rank needs to take the round's outer step."""

    status: GroupStatus
    rank: int  # in this round
    results: dict[str, Tensor]  # by the payloads' names
    state: dict[str, Any] | None = None  # a peer's, if this replica was behind


class Flight(Protocol):
    """An exchange that is under way. Until it has `replied`, other ranks may be waiting for this one."""

    replied: bool

    @property
    def status(self) -> GroupStatus:
        """It waits for the statuses of all ranks."""

    def reply(self) -> None:
        """Start the collectives that depend on the first ones."""

    def wait(self) -> Outcome:
        """It may be called more than once."""

    def abandon(self) -> None:
        """Do only what the other ranks need of this one, since a load has made the outcome useless."""


class Attender(Protocol):
    """One model's part in the rounds of other ranks, once this rank has left its training loop."""

    def reply(self) -> None: ...

    def attend(self) -> None: ...

    def attend_probe(self) -> None: ...

    def attend_closing(self) -> None: ...


class Peers:
    """The rounds' transport is built on this `topology`. Call `start` when the rounds begin."""

    topology: Topology
    workers: int  # in the latest round
    pace = 1.0  # the share of a round's steps that this worker takes

    def start(self, attender: Attender) -> None:
        raise NotImplementedError

    def exchange(self, offer: Offer, transport: Transport, announce: bool) -> Flight:
        """Start an exchange. Do not `announce` one that all ranks already know of."""
        raise NotImplementedError

    def wait_for_all(self, in_last_step: bool = False) -> bool:
        """Wait until all peers have called `synchronize`, or are `in_last_step`. It tells whether they have come.

        Replicas never wait.
        """
        return False

    def miss_last_step(self) -> None:
        """Tell the peers not to wait for this rank in the run's last step, which it may skip."""

    def agree_to_probe(self) -> None:
        """Wait until all peers are ready to measure the link."""

    def agree_to_gather(self) -> None:
        """Raise unless all ranks that a gathered checkpoint holds are here to save one."""

    def note_step(self) -> None:
        """This rank is still training."""

    def leave(self) -> None:
        """This rank has finished its run."""

    def close(self) -> None:
        """End any threads."""
