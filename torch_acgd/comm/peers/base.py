"""What a rank offers to its peers at the end of a round, and what it gets back."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..topology import Topology
from ..transport import Transport
from .payloads import Compressed, Payload
from .status import GroupStatus, RankStatus


class Holdings(NamedTuple):
    """What replicas need beside an offer's payloads, since they may not all have come the same way."""

    velocity: Tensor  # it must be equal on all, like the anchors that the status describes
    frozen: Sequence[Tensor]  # the live parameters
    timetable: Sequence[int]  # the round's length and delay, on which its outer step depends
    points: Sequence[Tensor]  # each parameter's anchor
    constrained: Mapping[int, Tensor]  # those that a closing replica wants averaged exactly; see `closing.py`
    state: Callable[[], dict[str, Any]]  # for a peer that is behind


class Offer(NamedTuple):
    """One rank's part in a round. An exchange that fails can be repeated with the same offer."""

    status: RankStatus
    compressed: dict[str, Compressed]  # these payloads are sent at once, if any rank has taken a step
    # The message for the shifts, which is laid out like them. It is sent too if any rank has shifts.
    shifts: Callable[[], Compressed]
    # These depend on the statuses, and are sent after them.
    exact: Callable[[GroupStatus], dict[str, Payload]]
    holdings: Holdings


class Outcome(NamedTuple):
    """All that a rank needs to take the round's outer step."""

    status: GroupStatus
    rank: int  # in this round
    results: dict[str, Tensor]  # by the payloads' names
    state: dict[str, Any] | None = None  # a peer's, if this replica was behind
    timetable: Sequence[int] = ()  # that which all replicas must use for this outer step


class Flight(Protocol):
    """An exchange that is under way. Until it has `replied`, other ranks may be waiting for this one."""

    replied: bool

    @property
    def status(self) -> GroupStatus:
        """It waits for the statuses of all ranks."""

    def has_arrived(self) -> bool:
        """Whether the average is there. It never waits."""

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
    """The rounds' transport is built on this `topology`."""

    topology: Topology
    workers: int  # in the latest round
    pace = 1.0  # the share of a round's steps that this worker takes

    def start(self, attender: Attender) -> None:
        """The rounds begin."""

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

    def note_load(self, steps: int) -> None:
        """This rank has loaded a state whose anchor has so many steps."""

    def working(self) -> AbstractContextManager[None]:
        """Inside, this rank works on a round, however long that takes."""
        return nullcontext()

    def closers_go_on(self) -> bool:
        """Wait until the peers that synchronized in the latest round have trained on, or have left. It tells which."""
        return False

    def needs_closing_round(self, wanted: bool) -> bool:
        """Whether any rank of this replica has `wanted` one, or a live peer may not know of the latest round."""
        return wanted

    def leave(self) -> None:
        """This rank has finished its run. Any threads end, until it trains again."""
