"""Who takes whose state, who is refused, and who waits. It is a pure function of what the replicas state.

In a *roll call*, the Lighthouse hands each live replica the statements of all. So all come to the same verdict.
"""

import enum
import hashlib
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .sealing import VARIABLE


class Role(enum.IntEnum):
    """What a replica is doing. From `READY` on, it offers a round."""

    AWAY = 0  # it has taken no step for minutes, or none yet
    RESTING = 1  # it has taken no step for a while, as when it validates or saves
    TRAINING = 2  # it will offer a round soon
    READY = 3  # it trains on meanwhile
    WAITING = 4  # its training stands still, so its state can be copied


class Member(NamedTuple):
    """One replica's statement. It travels as JSON."""

    name: str  # the oldest sorts first
    setup: dict[str, str]  # the model and the settings, which the replicas of one run have in common
    admitted: bool = False  # a replica is refused at its start, or never
    role: int = Role.AWAY
    shared_steps: int = 0  # of the whole run, up to its anchor
    # It has called `synchronize` and has taken no step since, so it may be about to leave.
    closing: bool = False
    missing: Sequence[str] = ()  # the replicas that may have finished the run without this one
    heard: Sequence[int] = ()  # the `mark` of the latest roll call that it has heard
    others: Sequence[str] = ()  # the run's other replicas in that one
    # The rest is stated only with an offer.
    own_steps: int = 0  # that it offers
    stopping: bool = False  # a signal has asked its script to stop
    number: int = 0  # of the round
    anchor: int = 0  # a checksum of the anchor and its momentum
    replaced: Sequence[int] = ()  # the parameters whose anchor its script has replaced, by a load or an edit
    frozen: int = 0  # one of the frozen parameters with which that anchor's run began
    timetable: Sequence[int] = ()  # the length and the delay that it has planned for the round
    sums: Sequence[float] = ()  # of some stretches of its progress
    knows_link: bool = False  # whether it has measured one
    store: str = ""  # the address at which a group can meet
    group: str = ""  # the name of the group that it has, if any
    nonce: str = ""

    @property
    def steps(self) -> int:
        return self.shared_steps + self.own_steps

    @property
    def version(self) -> tuple[int, int, int]:
        return self.number, self.anchor, self.frozen


class Stranger(NamedTuple):
    """One whose statement cannot be read."""

    name: str
    admitted: bool


class Admitted(NamedTuple):
    pass


class Refused(NamedTuple):
    reason: str


class Wait(NamedTuple):
    """Ask again. There is a `reason` if that may go on for long."""

    reason: str = ""


class LeftBehind(NamedTuple):
    """The replicas that went on with the run are gone, and may have finished it."""


class Quorum(NamedTuple):
    """These members take a round. The ranks that are `behind` first take the state of the `source`."""

    members: Sequence[Member]
    source: int
    behind: Sequence[int]

    @property
    def leader(self) -> Member:
        return self.members[self.source]

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @property
    def digest(self) -> str:
        """No other quorum has the same, since each statement has a new nonce."""
        return hashlib.sha256(repr(self).encode()).hexdigest()

    @property
    def group(self) -> str:
        """The name of the group to use: the one that exactly these members have, or else one that is new."""
        members = hashlib.sha256(" ".join(self.names).encode()).hexdigest()[:16]
        if len({member.group for member in self.members}) == 1 and self.leader.group.startswith(members):
            return self.leader.group
        return f"{members}-{self.digest}"


Verdict = Admitted | Refused | Wait | LeftBehind | Quorum


def decide(
    me: Member, members: Sequence[Member], strangers: Sequence[Stranger], min_replicas: int
) -> Verdict:
    """The verdict for `me`, which is one of the `members`. A quorum holds `me` only if that offers a round."""
    members = sorted(members, key=lambda member: member.name)
    run = [member for member in members if member.setup == me.setup]
    if not me.admitted:
        return _admission(run, members, strangers)
    ready = [member for member in run if member.role >= Role.READY]
    if not ready or any(member.role == Role.TRAINING for member in run):
        return Wait()
    obstacle = _obstacle(run, ready, min_replicas)
    if obstacle is None:
        return _quorum(ready)
    # One that is about to stop must get out of its step in order to save. One that offers no steps changes nothing.
    exempt = [member for member in ready if member.stopping or (member.closing and not member.own_steps)]
    return _quorum(exempt) if me in exempt and obstacle != Wait() else obstacle


def _admission(run: Sequence[Member], members: Sequence[Member], strangers: Sequence[Stranger]) -> Verdict:
    """Of two setups, that with more steps has the Lighthouse, and then the one that was there first."""
    if any(member.admitted for member in run):
        return Admitted()
    if any(stranger.admitted or stranger.name < run[0].name for stranger in strangers):
        return Refused(
            f"This replica cannot join the run at this Lighthouse, which has another {VARIABLE} or another release of "
            "torch-acgd. Give all replicas of a run the same, and give each run a Lighthouse of its own."
        )

    def standing(member: Member) -> tuple[int, bool, int, int]:
        alike = sum(other.setup == member.setup for other in members)
        return member.steps, member.admitted, alike, -members.index(member)

    rivals = [member for member in members if standing(member) > max(map(standing, run))]
    if not rivals:
        return Admitted()
    if all(rival.closing for rival in rivals):
        return Wait("a run with another model or other settings has synchronized, and may be about to end")
    mine, theirs = run[0].setup, max(rivals, key=standing).setup
    name = next(name for name in (*theirs, *mine) if mine.get(name) != theirs.get(name))
    return Refused(
        f"This replica cannot join the run at this Lighthouse, since they differ in {name}: the run has "
        f"{theirs.get(name)}, and this replica has {mine.get(name)}. Start it with the same model and settings, or "
        "give it a Lighthouse of its own."
    )


def _obstacle(run: Sequence[Member], ready: Sequence[Member], min_replicas: int) -> Wait | LeftBehind | None:
    furthest, shared = max(run, key=lambda member: member.steps), _leader(ready).shared_steps
    if furthest.steps > max(member.steps for member in ready):
        return Wait(
            f"another replica is at step {furthest.steps}, and can give its state only when it trains on"
        )
    # The last round of a run should include a replica that saves just before it.
    if any(member.closing for member in ready) and any(
        member.role == Role.RESTING and member.shared_steps >= shared for member in run
    ):
        return Wait()
    if all(set(member.missing).difference(each.name for each in run) for member in run):
        return LeftBehind()
    if len(ready) < min_replicas:
        return Wait(f"only {len(ready)} of min_replicas={min_replicas} are there")
    return None


def _leader(ready: Sequence[Member]) -> Member:
    """The state with the most steps wins. Among equals it is the one that most members have, and then the oldest."""

    def standing(member: Member) -> tuple[int, int, int]:
        alike = [other for other in ready if other.version == member.version]
        return max(other.steps for other in alike), member.shared_steps, len(alike)

    return max(ready, key=standing)


def _quorum(ready: Sequence[Member]) -> Quorum | Wait:
    version = _leader(ready).version
    behind = [rank for rank, member in enumerate(ready) if member.version != version]
    sources = (rank for rank, member in enumerate(ready) if rank not in behind)
    source = next((rank for rank in sources if not behind or ready[rank].role == Role.WAITING), None)
    return Wait() if source is None else Quorum(ready, source, behind)


def mark(number: int, names: Iterable[str]) -> list[int]:
    """The Lighthouse numbers its roll calls from 1, and counts up whenever their members change."""
    return [number, zlib.crc32(" ".join(sorted(names)).encode())]


def with_missed(member: Member, now: Sequence[int]) -> Member:
    """If there were roll calls without it, as when it was paused or cut off, the others may have finished meanwhile."""
    if not member.heard or now[0] in (1, member.heard[0] + (member.heard[1] != now[1])):
        return member
    return member._replace(missing=sorted({*member.missing, *member.others}))


def after_hearing(me: Member, members: Sequence[Member], now: Sequence[int], min_replicas: int) -> Member:
    """What `me` should state after a roll call with this mark."""
    others = [member for member in members if member.setup == me.setup and member.name != me.name]
    verdict = decide(me._replace(admitted=True), members, (), min_replicas)
    going_on = verdict.names if isinstance(verdict, Quorum) and me.name not in verdict.names else []
    missing = with_missed(me, now).missing
    if ahead := [each for each in others if each.shared_steps > me.shared_steps or each.name in going_on]:
        missing = [member.name for member in ahead if member.closing and not member.stopping]
    return me._replace(missing=missing, heard=now, others=[each.name for each in others if each.admitted])
