"""``torch-acgd soak``: it trains once undisturbed and once with kills, and compares the two runs."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..engine.gradients.consistency import MOST_DRIFT
from .benchmarks import joining, network, replica_soak, soak
from .benchmarks.launch import launch
from .benchmarks.links import Link
from .options import add_images, positive
from .report import Report, table

_MOST_GROWTH, _MOST_LOSS, _LONGEST_STALL, _SLOWEST_JOIN = 1.02, 1.02, 15.0, 1.5
_REPLICAS = "replicas"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=positive, default=20_000, help="default: %(default)s")
    parser.add_argument("--ranks", type=positive, default=4, help="default: %(default)s")
    parser.add_argument("--kills", type=positive, help="default: 3; for replicas, 36 events of all kinds")
    parser.add_argument(
        "--mode", choices=[*soak.MODES, _REPLICAS], default="default", help="nodes have two ranks each"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the kills' ranks and moments")
    parser.add_argument(
        "--link",
        type=Link.parse,
        help="such as 10mbit+50ms; each replica then gets a network namespace of its own",
    )
    add_images(parser)


def _torchrun(args: argparse.Namespace, kills: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        options = f"--nproc-per-node {args.ranks} --max-restarts {kills} --rdzv-backend c10d"
        options += " --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
        command = [sys.executable, "-m", "torch.distributed.run", *options.split(), "-m", soak.__name__]
        environment = {**os.environ, "GLOO_SOCKET_IFNAME": network.LOOPBACK, "OMP_NUM_THREADS": "1"}
        command += map(str, (folder, args.steps, kills, args.mode, args.seed))
        if subprocess.run(command, env=environment, stdout=2).returncode:
            raise OSError("The soak run failed. The ranks' messages are above.")
        return json.loads(Path(folder, "result.json").read_text())


def _report(checks: dict[str, tuple[bool, str]], summary: str, data: dict[str, Any]) -> Report:
    rows = [(name.replace("_", " "), "yes" if ok else "NO", detail) for name, (ok, detail) in checks.items()]
    holds = {name: ok for name, (ok, _) in checks.items()}
    text = f"{table(('Check', 'Holds', 'Figure'), rows)}\n\n{summary}"
    return Report(text, {**holds, **data}, status=0 if all(holds.values()) else 1)


def _check_memory(early: int, late: int) -> tuple[bool, str]:
    return late < _MOST_GROWTH * early, f"{early / 1e6:.1f} MB early, {late / 1e6:.1f} MB at the end"


def _in_new_folder(link: Link | None, function: Callable[..., Any], *arguments: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        arguments = Path(folder), *arguments, link
        return launch(function, 1, *arguments, isolated=True) if link else function(*arguments)


def _replicas(args: argparse.Namespace) -> Report:
    if args.ranks < 3:
        raise ValueError(f"--ranks {args.ranks} leaves no two replicas to go on. Give 3 or more.")
    print("First an undisturbed run, then one with faults.")
    calm, shaken = (
        _in_new_folder(args.link, replica_soak.soak, args.ranks, args.steps, events, args.seed, args.data)
        for events in (0, args.kills)
    )
    identical = not (calm.differing_rounds or shaken.differing_rounds) and calm.models == shaken.models == 1
    stalls = ", ".join(f"{seconds:.1f} s after a {kind}" for kind, seconds in shaken.stalls.items())
    loss, calm_loss = max(shaken.losses), max(calm.losses)
    checks = {
        "anchors_identical": (identical, f"after {shaken.rounds} rounds, and at the end"),
        "newest_state_kept": (not shaken.setbacks, f"a replica fell back {shaken.setbacks} times"),
        "short_stalls": (shaken.stalls.get("kill", 0) <= _LONGEST_STALL, stalls),
        "memory_flat": _check_memory(*shaken.memory),
        "loss_kept": (loss < _MOST_LOSS * calm_loss, f"{loss:.4f} against {calm_loss:.4f}"),
    }
    if args.link:
        captured = f"{shaken.leaks} samples of the weights in {shaken.captured_bytes / 1e6:.0f} MB"
        checks["capture_unreadable"] = not shaken.leaks, captured
    if args.link and args.link.rate:
        seconds, needed = _in_new_folder(args.link, joining.time_a_join)
        checks["quick_join"] = (
            seconds <= _SLOWEST_JOIN * needed,
            f"{seconds:.1f} s, where its bytes need {needed:.1f}",
        )
    listed = ", ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in shaken.events.items())
    data = {"undisturbed": calm._asdict(), "disturbed": shaken._asdict()}
    return _report(checks, f"{args.steps} steps on {args.ranks} replicas, with {listed}.", data)


def run(args: argparse.Namespace) -> Report:
    args.kills = args.kills or (36 if args.mode == _REPLICAS else 3)
    if args.steps < (least := 10 * (args.kills + 1)):
        raise ValueError(f"--steps {args.steps} leaves no room for {args.kills} kills. Give {least} or more.")
    if args.mode == _REPLICAS:
        return _replicas(args)
    if args.link:
        raise ValueError("--link applies only to --mode replicas. Leave it out.")
    if args.mode == "nodes" and (args.ranks < 4 or args.ranks % 2):
        raise ValueError(f"--ranks {args.ranks} does not make several nodes of two. Give 4, 6 or 8.")
    print("First an unbroken run, then one with kills. Each kill makes the other ranks print errors.")
    calm, killed = (_torchrun(args, kills) for kills in (0, args.kills))
    early, late = calm["memory"][len(calm["memory"]) // 10], calm["memory"][-1]
    drift = max(calm["drift"] + killed["drift"])
    identical = calm["identical"] and killed["identical"]
    same_bits = all(calm[key] == killed[key] for key in ("weights", "shifts"))
    resumed = same_bits and killed["restarts"] == args.kills
    checks = {
        "replicas_identical": (identical, f"at {len(calm['drift'])} checkpoints"),
        "same_bits_after_kills": (resumed, f"weights and shifts, after {killed['restarts']} restarts"),
        "no_drift": (drift < MOST_DRIFT, f"the mean shift is within {drift:.1e} of the ranks' average"),
        "memory_flat": _check_memory(early, late),
    }
    summary = f"{args.steps} steps on {args.ranks} ranks, {calm['skipped']} skipped; accuracy {calm['accuracy']:.1%}."
    return _report(checks, summary, {"unbroken": calm, "killed": killed})
