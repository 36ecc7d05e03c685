"""The soak of replicas: they are killed, paused and started again at random, under a real Lighthouse."""

import itertools
import json
import logging
import math
import multiprocessing
import os
import random
import signal
import time
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from ... import register
from . import lighthouse, models, network
from .data import load_images, normalize
from .soak import digest, resident_bytes

LOCAL_STEPS, _BATCH, _PATIENCE_SECONDS = 32, 32, 90
_LONGEST_PAUSE = 12.0  # longer than the Lighthouse waits for a heartbeat, and than a round's deadline


class Result(NamedTuple):
    events: dict[str, int]
    rounds: int
    differing_rounds: int  # the rounds after which two members of the quorum had different anchors
    stalls: dict[str, float]  # for each kind of event, the longest time without a round that followed it
    memory: tuple[int, int]  # of the replica that lived longest, early and late
    losses: list[float]  # held out, for each replica that reached the end


class _Job(NamedTuple):
    address: str  # of the Lighthouse
    steps: int
    seed: int
    images: Path | None
    min_replicas: int


def _replica(job: _Job, number: int, log: Path) -> None:
    """Train one replica, and append a line of JSON to its `log` after each round."""
    os.environ["GLOO_SOCKET_IFNAME"] = network.LOOPBACK
    logging.getLogger("torch_acgd").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.manual_seed(1000 * job.seed + number)  # each replica starts from different weights
    data = load_images(job.images)
    model = models.mlp(data.train_x[0].numel())
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    state = register(
        model, optimizer, local_steps=LOCAL_STEPS, lighthouse=job.address, min_replicas=job.min_replicas
    )
    with log.open("w", buffering=1) as file:
        logged_rounds = state.stats.rounds
        while state.step < job.steps:
            optimizer.param_groups[0]["lr"] = 5e-4 * (1 + math.cos(math.pi * state.step / job.steps))
            rows = torch.randint(len(data.train_y), (_BATCH,))
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(normalize(data.train_x[rows])), data.train_y[rows]).backward()
            optimizer.step()
            if (count := state.stats.rounds) != logged_rounds:
                logged_rounds = count
                shared = state.shared_weights()  # it is empty if the weights are the anchor
                line = {
                    "round": state.state_dict(shifts=False)["step"],
                    "step": state.step,
                    "anchor": digest(shared.get(p, p) for p in model.parameters()),
                    "time": time.time(),
                    "memory": resident_bytes(),
                }
                print(json.dumps(line), file=file)
        state.finish()
        with torch.no_grad():
            loss = nn.functional.cross_entropy(model(normalize(data.test_x)), data.test_y).item()
    log.with_suffix(".loss").write_text(repr(loss))


def _lines(log: Path) -> list[dict[str, Any]]:
    """Read a log without its last line, which a kill may have cut short."""
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]] if log.exists() else []


class _Fleet:
    """The replicas' processes, each known by the path of its log."""

    def __init__(self, folder: Path, job: _Job) -> None:
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload([__name__, "torch._dynamo", "torch_acgd.kernels.cpu", "torchft"])
        self._folder, self._job = folder, job
        self.processes: dict[Path, Any] = {}
        self.paused_until: dict[Path, float] = {}

    def start(self) -> None:
        number = len(self.processes)
        log = self._folder / f"{number}.jsonl"
        self.processes[log] = self._context.Process(
            target=_replica, args=(self._job, number, log), daemon=True
        )
        self.processes[log].start()

    def signal(self, log: Path, number: int) -> None:
        os.kill(self.processes[log].pid, number)

    def tend(self) -> list[Path]:
        """Resume the replicas whose pause is over, and return those that are alive."""
        for log in [log for log, until in self.paused_until.items() if until < time.time()]:
            del self.paused_until[log]
            self.signal(log, signal.SIGCONT)
        if any((process.exitcode or 0) > 0 for process in self.processes.values()):
            raise OSError("A replica failed. Its message is above.")
        return [log for log, process in self.processes.items() if process.is_alive()]

    def end(self) -> None:
        for process in self.processes.values():
            process.kill()
            process.join()


def soak(folder: Path, replicas: int, steps: int, events: int, seed: int, images: Path | None) -> Result:
    """Train with `events` disturbances in the first nine tenths of the run. The oldest replica is never killed."""
    address, chance = lighthouse.free_address(), random.Random(seed)
    history: list[tuple[str, float]] = []
    fleet = _Fleet(folder, _Job(address, steps, seed, images, min_replicas=min(2, replicas - 1)))
    with lighthouse.running(address):
        try:
            for _ in range(replicas):
                fleet.start()
            reached, moved_at = 0, time.time()
            while alive := fleet.tend():
                running = {log: lines[-1]["step"] for log in alive if (lines := _lines(log))}
                if (furthest := max(running.values(), default=0)) > reached:
                    reached, moved_at = furthest, time.time()
                # A replica that returns after the others have finished would wait for them forever.
                if any(folder.glob("*.loss")) and time.time() - moved_at > _LONGEST_PAUSE:
                    break
                if time.time() - moved_at > _PATIENCE_SECONDS:
                    raise OSError(f"The replicas hang after step {reached}.")
                if len(history) < events and reached >= 0.9 * steps * (len(history) + 1) / events:
                    awake = [log for log in running if log not in fleet.paused_until]
                    if kind := _disturb(fleet, chance, awake, replicas - len(alive)):
                        history.append((kind, time.time()))
                # The last tenth of a short run is soon over. Using `chance` would tie the events to the speed.
                time.sleep(random.uniform(0.02, 0.06))
        finally:
            fleet.end()
    return _judge([_lines(log) for log in fleet.processes], history, sorted(folder.glob("*.loss")))


def _disturb(fleet: _Fleet, chance: random.Random, awake: list[Path], missing: int) -> str | None:
    """Start, kill or pause a replica, and return which it was. At least two replicas keep running."""
    kinds = ["join"] * 3 * missing + ["kill", "kill", "pause"] * (len(awake) > 2)
    if not kinds:
        return None
    if (kind := chance.choice(kinds)) == "join":
        fleet.start()
    elif kind == "kill":
        fleet.signal(chance.choice(awake[1:]), signal.SIGKILL)
    else:
        fleet.signal(log := chance.choice(awake), signal.SIGSTOP)
        fleet.paused_until[log] = time.time() + chance.uniform(1, _LONGEST_PAUSE)
    return kind


def _judge(logs: list[list[dict[str, Any]]], history: list[tuple[str, float]], losses: list[Path]) -> Result:
    anchors = defaultdict(set)
    ended: dict[int, float] = {}
    for lines in logs:
        for line, after in itertools.pairwise(lines):
            ended[line["round"]] = min(line["time"], ended.get(line["round"], math.inf))
            # A replica that skips rounds had dropped out, so its anchor from before need not match.
            if after["round"] == line["round"] + 1:
                anchors[line["round"]].add(line["anchor"])
    stalls: dict[str, float] = defaultdict(float)
    for start, end in itertools.pairwise(sorted(ended.values())):
        if kinds := [kind for kind, moment in history if moment < end]:
            stalls[kinds[-1]] = max(stalls[kinds[-1]], end - start)
    longest = max(logs, key=len)
    return Result(
        {kind: [each for each, _ in history].count(kind) for kind in ("kill", "pause", "join")},
        len(anchors),
        sum(len(digests) > 1 for digests in anchors.values()),
        dict(stalls),
        (longest[len(longest) // 4]["memory"], longest[-1]["memory"]),
        [float(file.read_text()) for file in losses],
    )
