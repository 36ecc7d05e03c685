"""The soak of replicas: they are killed, paused, cut off and started again at random, under a real Lighthouse."""

import itertools
import math
import mmap
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from ... import register
from . import models
from .data import load_images, normalize
from .fleet import Fleet, Place
from .links import Link
from .soak import digest, resident_bytes

LOCAL_STEPS, _BATCH, _PATIENCE_SECONDS = 32, 32, 90
_LONG_PAUSE, _SHORT_FAULT = 60.0, 15.0  # in seconds
# Faults are planned for this share of the run. One that is late may come until so many times that share.
_SHARE_WITH_FAULTS, _LAST_FAULT = 0.85, 1.05
_CHECKPOINTS, _SAMPLED_VALUES = 40, 4
_NETWORK = 0  # it stands for the slot of a fault that hits no single replica


class Result(NamedTuple):
    events: dict[str, int]
    rounds: int
    differing_rounds: int  # the rounds after which two members of the quorum had different anchors
    setbacks: int  # how often a replica took a state with fewer steps than its own
    stalls: dict[str, float]  # for each kind of event, the longest time without a round that followed it
    longest_pause: float
    memory: tuple[int, int]  # of the replica that lived longest, early and late
    losses: list[float]  # held out, for each replica that reached the end
    models: int  # how many different ones those have
    captured_bytes: int
    leaks: int  # how many of the samples of the anchors the capture holds


class _Job(NamedTuple):
    steps: int
    seed: int
    images: Path | None
    folder: Path


def _replica(place: Place, job: _Job, era: int, checkpoint: Path | None) -> None:
    """Train one replica with the default settings, and note a line after each round. A restart begins a new `era`."""
    torch.manual_seed(1000 * job.seed + place.number)  # each replica starts from different weights
    data = load_images(job.images)
    model = models.mlp(data.train_x[0].numel())
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    state = register(model, optimizer, local_steps=LOCAL_STEPS, lighthouse=place.address)
    least = 0
    if checkpoint:
        state.load_state_dict(saved := torch.load(checkpoint, weights_only=True))
        least = saved["steps"]
    rounds, saved_at = state.stats.rounds, state.step
    while state.step < job.steps:
        optimizer.param_groups[0]["lr"] = 5e-4 * (1 + math.cos(math.pi * state.step / job.steps))
        rows, least = torch.randint(len(data.train_y), (_BATCH,)), max(least, state.step)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(normalize(data.train_x[rows])), data.train_y[rows]).backward()
        optimizer.step()
        if rounds != (rounds := state.stats.rounds):
            shared = state.shared_weights()  # it is empty if the weights are the anchor
            anchor = [shared.get(p, p).detach() for p in model.parameters()]
            place.note(
                round=(era, state.state_dict(shifts=False)["step"]),
                step=state.step,
                fell_back=state.step < least,
                anchor=digest(anchor),
                sample=anchor[2].flatten()[:_SAMPLED_VALUES].numpy().tobytes().hex(),
                time=time.time(),
                memory=resident_bytes(),
            )
        if state.step >= saved_at + job.steps / _CHECKPOINTS:
            torch.save(state.gathered_state_dict(), partial := place.log.with_suffix(".partial"))
            partial.replace(job.folder / f"{(saved_at := state.step):012d}.pt")
    state.finish()
    with torch.no_grad():
        loss = nn.functional.cross_entropy(model(normalize(data.test_x)), data.test_y).item()
    place.log.with_suffix(".end").write_text(f"{loss!r} {digest(model.parameters())}")


class _Faults:
    """One pause lasts a minute, one event restarts all replicas, and between machines two split the network."""

    def __init__(self, fleet: Fleet, job: _Job, replicas: int, events: int) -> None:
        self._fleet, self._job, self._slots = fleet, job, range(1, replicas + 1)
        self._chance, self._era = random.Random(job.seed), 0
        early = ["long pause", "restart", *(["cut", "split"] if fleet.machines else [])] * (events >= 8)
        early += [""] * (events // 2 - len(early))
        self._chance.shuffle(early)
        self._plan = early + [""] * (events - len(early))
        # For each slot, when and how its fault ends.
        self._mends: dict[int, tuple[float, Callable[[], object]]] = {}
        self.history: list[tuple[str, float]] = []
        self.longest_pause = 0.0
        for slot in self._slots:
            fleet.start(slot, _replica, job, 0, None)

    def tend(self, reached: int, training: list[int]) -> None:
        """A replica that returned after the others had finished would fail, so all faults end in time."""
        share = reached / self._job.steps / _SHARE_WITH_FAULTS
        for slot, (until, mend) in list(self._mends.items()):
            if until < time.time() or share > _LAST_FAULT:
                del self._mends[slot]
                mend()
        count, awake = len(self.history), [slot for slot in training if slot not in self._mends]
        is_due = count < len(self._plan) and (count + 1) / len(self._plan) <= share <= _LAST_FAULT
        if is_due and _NETWORK not in self._mends and (kind := self._disturb(self._plan[count], awake)):
            self.history.append((kind, time.time()))

    def _disturb(self, planned: str, awake: list[int]) -> str | None:
        """At least two replicas keep running, except in a restart. The oldest of them is never killed."""
        fleet, chance = self._fleet, self._chance
        free = sorted(set(self._slots) - fleet.alive().keys())
        if len(awake) <= 2 and free and planned:
            fleet.start(free[0], _replica, self._job, self._era, None)  # a planned fault needs a third
            return None
        kinds = ["join"] * 3 * len(free) + ["kill", "kill", "pause"] * (len(awake) > 2)
        if not kinds or (planned and len(awake) <= 2) or (planned == "restart" and self._mends):
            return None
        if (kind := planned or chance.choice(kinds)) == "join":
            fleet.start(free[0], _replica, self._job, self._era, None)
        elif kind == "kill":
            fleet.kill(chance.choice(awake[1:]))
        elif kind == "restart":
            self._restart()
        elif kind.endswith("pause"):
            self._pause(chance.choice(awake), _LONG_PAUSE if planned else chance.uniform(1, _SHORT_FAULT))
        elif machines := fleet.machines:
            # In a cut, one loses all others. In a split, two lose each other but not the Lighthouse.
            first, second = chance.sample(awake, 2)
            machines.cut((first, other) for other in ((0, *self._slots) if kind == "cut" else (second,)))
            self._mends[_NETWORK] = time.time() + _SHORT_FAULT, lambda: machines.cut(())
        return kind

    def _pause(self, slot: int, seconds: float) -> None:
        def resume() -> None:
            self._fleet.pause(slot, is_paused=False)
            self.longest_pause = max(self.longest_pause, time.time() - start)

        self._fleet.pause(slot)
        self._mends[slot] = (start := time.time()) + seconds, resume

    def _restart(self) -> None:
        """In any order, one starts from the newest checkpoint, one from none, and the others from older ones."""
        self._fleet.kill_all()
        *older, newest = [None, *sorted(self._job.folder.glob("*.pt"))]
        checkpoints = [newest, None, *self._chance.choices(older or [None], k=len(self._slots) - 2)]
        self._chance.shuffle(checkpoints)
        self._era += 1
        for slot, checkpoint in zip(self._slots, checkpoints, strict=True):
            self._fleet.start(slot, _replica, self._job, self._era, checkpoint)
            time.sleep(self._chance.uniform(0, 3))


def soak(
    folder: Path,
    replicas: int,
    steps: int,
    events: int,
    seed: int,
    images: Path | None,
    link: Link | None = None,
) -> Result:
    """Train with so many `events`. With a `link`, call it inside a network namespace of our own."""
    with Fleet(folder, replicas, link) as fleet:
        faults = _Faults(fleet, _Job(steps, seed, images, folder), replicas, events)
        reached, moved_at = 0, time.time()
        while alive := fleet.alive():
            by_age = sorted(alive.items(), key=lambda item: item[1].number)
            training = {slot: lines[-1]["step"] for slot, place in by_age if (lines := place.lines())}
            if reached != (reached := max(training.values(), default=reached)):
                moved_at = time.time()
            if time.time() - moved_at > _PATIENCE_SECONDS:
                raise OSError(f"The replicas hang after step {reached}.")
            faults.tend(reached, list(training))
            # The end of a short run is soon over. Using the faults' own chance would tie the events to the speed.
            time.sleep(random.uniform(0.02, 0.06) * (4 if link else 1))
    return _judge(fleet, faults, [file.read_text().split() for file in sorted(folder.glob("*.end"))])


def _judge(fleet: Fleet, faults: _Faults, ends: list[list[str]]) -> Result:
    logs = [place.lines() for place in fleet.places]
    anchors = defaultdict(set)
    ended: dict[tuple[int, int], float] = {}
    for line, after in (pair for lines in logs for pair in itertools.pairwise(lines)):
        era, number = line["round"]
        ended[era, number] = min(line["time"], ended.get((era, number), math.inf))
        # A replica that skips rounds had dropped out, so its anchor from before need not match.
        if after["round"] == [era, number + 1]:
            anchors[era, number].add(line["anchor"])
    stalls: dict[str, float] = defaultdict(float)
    for start, end in itertools.pairwise(sorted(ended.values())):
        # A stall counts for the events within it, or else for the latest one before it.
        before = [kind for kind, moment in faults.history if moment < start][-1:]
        within = [kind for kind, moment in faults.history if start <= moment < end]
        for kind in within[-1:] or before:
            stalls[kind] = max(stalls[kind], end - start)
    longest, lines = max(logs, key=len), [line for each in logs for line in each]
    return Result(
        dict(Counter(kind for kind, _ in faults.history)),
        len(anchors),
        sum(len(digests) > 1 for digests in anchors.values()),
        sum(line["fell_back"] for line in lines),
        dict(stalls),
        faults.longest_pause,
        (longest[len(longest) // 4]["memory"], longest[-1]["memory"]),
        [float(loss) for loss, _ in ends],
        len({weights for _, weights in ends}),
        *(_search(fleet.capture, lines) if fleet.machines else (0, 0)),
    )


def _search(capture: Path, lines: list[dict[str, Any]]) -> tuple[int, int]:
    """Each state that has crossed the link held one of these anchors."""
    with capture.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as packets:
        samples = {bytes.fromhex(line["sample"]) for line in lines}
        return len(packets), sum(packets.find(sample) >= 0 for sample in samples)
