"""The verdicts of roll calls, on single cases and on generated histories. Nothing here has a network or a clock.

    PYTHONPATH=tests/support python -m tests.comm.replicas.test_quorum FIRST_SEED COUNT

runs further histories.
"""

import collections
import itertools
import random
import sys

import pytest
from replicas import logged

from torch_acgd.comm.replicas.notices import Notices
from torch_acgd.comm.replicas.presence import Presence
from torch_acgd.comm.replicas.quorum import (
    Admitted,
    LeftBehind,
    Member,
    Quorum,
    Refused,
    Role,
    Stranger,
    Wait,
    decide,
)
from torch_acgd.comm.replicas.sealing import Keys

pytest.importorskip("cryptography")
OURS, OTHER = {"local_steps": "8"}, {"local_steps": "9"}


def member(name, steps=0, anchor=0, role=Role.WAITING, setup=OURS, admitted=True, **more):
    return Member(name, setup, admitted, role, steps, anchor=anchor, **more)


def verdicts(*members, strangers=(), least=1):
    return [decide(me, members, strangers, least) for me in members]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("members", "behind"),
    [
        ([member("a", 200, 1, number=25), member("b", 2560, 2, number=20)], [0]),  # steps, and not rounds
        ([member("a", 0, 1), member("b", 0, 1), member("c", 8, 2)], [0, 1]),  # nor numbers or age
        ([member("a", 50, 1), member("b", 0, 2, own_steps=100)], [0]),  # those within a round count
        ([member("a", 0, 1, own_steps=8), member("b", 8, 2)], [0]),  # one has missed a commit
        ([member("a", 8, 1), member("b", 8, 2), member("c", 8, 2)], [0]),
        ([member("a", 0, 1), member("b", 0, 2)], [1]),
        ([member("a", 8, 1), member("b", 8, 1, frozen=1)], [1]),
    ],
)
def test_the_most_steps_win_then_the_commonest_state_and_then_the_oldest(members, behind):
    assert [verdict.behind for verdict in verdicts(*members)] == [behind] * len(members)


@pytest.mark.quick
def test_a_resting_replica_is_waited_for_if_it_is_ahead_or_if_the_round_may_be_the_last():
    resting = member("a", 1000, role=Role.RESTING)
    assert "at step 1000" in verdicts(resting, member("b"), member("c"))[1].reason
    assert verdicts(resting, member("b", 1000, own_steps=8))[1].names == ["b"]
    last = member("b", 1000, own_steps=3, closing=True)
    assert verdicts(resting, last)[1] == Wait()
    assert verdicts(resting._replace(role=Role.AWAY), last)[1].names == ["b"]


@pytest.mark.quick
def test_newcomers_are_refused_by_name_however_many_they_are():
    run = member("z", 1000, role=Role.AWAY)
    newcomers = [member(name, role=Role.AWAY, setup=OTHER, admitted=False) for name in "ab"]
    _, *refused = verdicts(run, *newcomers)
    assert all(
        "differ in local_steps: the run has 8, and this replica has 9" in each.reason for each in refused
    )
    assert isinstance(verdicts(run._replace(closing=True), *newcomers)[1], Wait)
    assert verdicts(run, newcomers[0]._replace(shared_steps=2000))[1] == Admitted()
    assert "TORCH_ACGD_SECRET" in verdicts(newcomers[0], strangers=[Stranger("z", True)])[0].reason
    assert verdicts(member("b"), strangers=[Stranger("a", True)])[0].names == ["b"]


class Replica:
    """What the engine does with its verdicts. A model is the tuple of the anchors that it has come through."""

    def __init__(self, world, setup, model, steps):
        self.presence, self.notices = Presence("", "", world.keys, setup, world.least), Notices()
        self.presence.update(name=f"{next(world.count):05d}", shared_steps=steps)
        self.model, self.own_steps, self.role = model, 0, Role.WAITING
        self.is_cut_off = self.was_told = False
        self.has_to_know = set()  # the final models of others that were in its run

    @property
    def me(self):
        me = self.presence.me._replace(role=self.role if self.presence.me.admitted else Role.AWAY)
        return me._replace(own_steps=self.own_steps, anchor=self.model[-1]) if me.role >= Role.READY else me


class World:
    keys = None

    def __init__(self, seed):
        World.keys = World.keys or Keys(on_loopback=True)
        self.draw, self.count, self.seen = random.Random(seed), itertools.count(), collections.Counter()
        self.least, self.most = self.draw.choice([1, 1, 1, 2]), self.draw.choice([2, 2, 3, 5])
        self.replicas, self.checkpoints, self.finished = [], [], []
        self.number, self.names = 0, set()  # of the latest roll call

    def happen(self):
        draw, kinds = self.draw, ["start", "kill", "load", "save", "cut", "rest", "finish", *["go on"] * 12]
        if (kind := draw.choice(kinds)) == "start" or not self.replicas:
            if len(self.replicas) < self.most:
                fresh = OTHER if draw.random() < 0.15 else OURS, (next(self.count),), 0
                self.replicas.append(
                    Replica(self, *draw.choice([fresh, draw.choice([fresh, *self.checkpoints])]))
                )
            return
        replica = draw.choice(self.replicas)
        me, is_between_steps = replica.me, replica.role < Role.READY
        if kind == "kill":
            self.replicas.remove(replica)
        elif kind == "cut":  # a pause looks the same
            replica.is_cut_off = True
        elif kind == "save":
            self.checkpoints.append((me.setup, replica.model, me.shared_steps))
        elif (
            kind == "load"
            and is_between_steps
            and (found := [c for c in self.checkpoints if c[0] == me.setup])
        ):
            _, replica.model, steps = draw.choice(found)
            replica.presence.note_anchor(steps)
            replica.has_to_know = set()  # its script has chosen another model
        elif kind == "rest" and is_between_steps:
            replica.role = draw.choice([Role.RESTING, Role.AWAY])
        elif kind in ("finish", "go on"):
            replica.is_cut_off &= draw.random() < 0.7
            self.go_on(replica, finishes=kind == "finish")

    def go_on(self, replica, finishes=False):
        if replica.role < Role.READY:
            replica.own_steps = self.draw.randrange(1, 9)
            replica.presence.update(closing=finishes)
        replica.role = Role.WAITING if finishes or replica.role >= Role.READY else Role.READY

    def roll_call(self, may_fail=True):
        present = [replica for replica in self.replicas if not replica.is_cut_off]
        stated = {replica: replica.me for replica in present}
        data = {
            me.name: {"admitted": me.admitted, "sealed": self.keys.seal(me, me.name)}
            for me in stated.values()
        }
        if data and data.keys() != self.names:
            self.number, self.names = self.number + 1, set(data)
        with logged():
            found = {each: each.presence._hear(data, self.number).verdict for each in present}
        for replica, verdict in found.items():
            me, self.seen[type(verdict)] = stated[replica], self.seen[type(verdict)] + 1
            run = [other for other in stated.values() if other.setup == me.setup]
            if isinstance(verdict, Admitted):
                replica.presence.update(admitted=True)
            elif isinstance(verdict, Refused):
                assert not me.admitted and any(o.steps >= me.steps for o in stated.values() if o not in run)
                self.replicas.remove(replica)
            elif isinstance(verdict, LeftBehind) and me.role >= Role.READY and self.draw.random() < 0.5:
                self.replicas.remove(replica)  # with an error
            elif isinstance(verdict, Quorum) and me.name == verdict.leader.name:
                members = [each for each in present if stated[each].name in verdict.names]
                assert all(found[each] == verdict and stated[each] in run for each in members), (
                    "they disagree"
                )
                self.check(verdict, run)
                self.take_round(verdict, members, may_fail)

    def check(self, quorum, run):
        steps = max(each.steps for rank, each in enumerate(quorum.members) if rank not in quorum.behind)
        assert all(each.steps <= steps for each in quorum.members), (
            "a state was replaced by one with fewer steps"
        )
        if any(each.own_steps or not each.closing for each in quorum.members):
            assert len(quorum.members) >= self.least
            assert all(each.steps <= steps for each in run), (
                "they train on without the state with the most steps"
            )

    def take_round(self, quorum, members, may_fail):
        source, stepped = members[quorum.source], [m for r, m in enumerate(members) if r not in quorum.behind]
        own_steps = max(each.own_steps for each in stepped)
        model = source.model + (next(self.count),) * bool(own_steps)
        fails = may_fail and len(members) > 1 and self.draw.random() < 0.2
        committing = [each for each in members if not fails or self.draw.random() < 0.5]
        for replica in sorted(committing, key=lambda each: each is not source):
            steps, presence = quorum.leader.shared_steps + own_steps, replica.presence
            with logged() as lines:
                replica.notices.after_round(
                    quorum, members.index(replica), steps, presence.note_anchor(steps)
                )
            if members.index(replica) in quorum.behind:
                replica.has_to_know, replica.was_told = set(source.has_to_know), source.was_told
            replica.was_told |= any("gone" in line for line in lines)
            replica.model, replica.own_steps = model, 0
            if not presence.me.closing:
                replica.role = Role.TRAINING
        for replica in [] if fails else [each for each in committing if each.me.closing]:
            self.finish(replica)

    def finish(self, replica):
        self.replicas.remove(replica)
        if not replica.was_told:
            assert replica.has_to_know <= set(replica.model), "two models came out of one run in silence"
        self.seen["told" if replica.was_told else "finished"] += 1
        for other in [] if replica.was_told else self.replicas:
            # One that has the final model may go on from it, and take a state with more steps like any replica.
            if replica.me.name in other.me.others and replica.model[-1] not in other.model:
                other.has_to_know.add(replica.model[-1])

    def settle(self):
        """Once the faults end, all come to one model, unless too few are left or they are told to stop."""
        for _ in range(12):
            for replica in self.replicas:
                replica.is_cut_off = False
                self.go_on(replica)
                self.go_on(replica)
            self.roll_call(may_fail=False)
        for setup in (OURS, OTHER):
            run = [each for each in self.replicas if each.me.setup == setup and each.me.admitted]
            if len(run) >= self.least and not all(each.me.missing for each in run):
                assert len({each.model for each in run}) == 1, "they hang, or do not meet"


def play(seed):
    world = World(seed)
    for _ in range(150):
        world.happen()
        if world.draw.random() < 0.6:
            world.roll_call()
    world.settle()
    return world.seen


def test_in_generated_histories_the_most_steps_are_never_lost_and_two_models_never_arise_in_silence():
    seen = sum(map(play, range(300)), collections.Counter())
    assert min(seen[each] for each in (Admitted, Refused, Wait, LeftBehind, Quorum, "told", "finished")) >= 10


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[1]) + int(sys.argv[2])):
        try:
            play(seed)
        except AssertionError as error:
            print(seed, error)
