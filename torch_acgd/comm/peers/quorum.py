"""What the replicas tell each other through the Lighthouse, and what all of them conclude from it."""

import collections
import hashlib
import json
from collections.abc import Sequence
from typing import Any, NamedTuple


class Member(NamedTuple):
    """One replica, as it asks for a round. It travels as JSON."""

    setup: dict[str, str]  # the model and the settings, which must be the same for all
    established: bool  # it has taken part in a round
    number: int  # of the round that it wants to end
    anchor: int  # a checksum of the anchor and its momentum
    frozen: int  # one of the frozen parameters, as of its start
    steps: int  # of the whole run, before this round
    group: str  # the name of the process group that it has, if any
    nonce: str
    lag: float  # the seconds that its delay takes
    seconds_a_byte: float  # that it allows for a transfer

    @property
    def version(self) -> tuple[int, int, int]:
        return self.number, self.anchor, self.frozen


class Quorum:
    """The members that belong to the run, in the order of their ranks. `answers` are the Lighthouse's, oldest first."""

    def __init__(self, answers: Sequence[tuple[str, str, Any]], own_id: str) -> None:
        known = [(name, store, Member(**data)) for name, store, data in answers if _is_member(data)]
        by_setup = collections.defaultdict(list)
        for entry in known:
            by_setup[json.dumps(entry[2].setup, sort_keys=True)].append(entry)
        run = max(by_setup.values(), key=lambda its: (sum(m.established for *_, m in its), len(its)))
        ids, stores, self.members = zip(*run, strict=True)
        if own_id not in ids:
            mine = next(member for name, _, member in known if name == own_id)
            raise ValueError(_turned_away(mine.setup, self.members[0].setup))
        self.rank, self.store, self._ids = ids.index(own_id), stores[0], ids
        # Replicas can disagree on whether a round was completed. The highest round wins, and then the majority.
        versions = collections.Counter(member.version for member in self.members)
        self.source = max(
            range(len(ids)), key=lambda r: (self.members[r].number, versions[self.members[r].version])
        )
        self.leader: Member = self.members[self.source]
        self.behind = [
            rank for rank, member in enumerate(self.members) if member.version != self.leader.version
        ]

    @property
    def group(self) -> str:
        """The name of the group to use: the one that exactly these members have, or else one that is new."""
        members = hashlib.sha256(" ".join(self._ids).encode()).hexdigest()[:16]
        if len({member.group for member in self.members}) == 1 and self.leader.group.startswith(members):
            return self.leader.group
        return f"{members}-{self.members[0].nonce}"

    @property
    def needs_frozen(self) -> bool:
        return any(member.frozen != self.leader.frozen for member in self.members)


def _is_member(data: object) -> bool:
    """Another program, or another release, may use the same Lighthouse."""
    return isinstance(data, dict) and data.keys() == set(Member._fields)


def _turned_away(mine: dict[str, str], theirs: dict[str, str]) -> str:
    name = next(name for name in (*theirs, *mine) if mine.get(name) != theirs.get(name))
    return (
        f"This replica cannot join the run at this Lighthouse, since they differ in {name}: the run has "
        f"{theirs.get(name)}, and this replica has {mine.get(name)}. Start it with the same model and settings."
    )
