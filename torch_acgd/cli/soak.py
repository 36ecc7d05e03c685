"""``torch-acgd soak``"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ..bench import network, soak
from ..hooks.consistency import MOST_DRIFT
from .options import positive
from .report import Report, table

_MOST_GROWTH = 1.02


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=positive, default=20_000, help="default: %(default)s")
    parser.add_argument("--ranks", type=positive, default=4, help="default: %(default)s")
    parser.add_argument("--kills", type=positive, default=3, help="default: %(default)s")
    parser.add_argument("--mode", choices=soak.MODES, default="default", help="nodes have two ranks each")
    parser.add_argument("--seed", type=int, default=0, help="of the kills' ranks and moments")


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


def run(args: argparse.Namespace) -> Report:
    if args.steps < (least := 10 * (args.kills + 1)):
        raise ValueError(f"--steps {args.steps} leaves no room for {args.kills} kills. Give {least} or more.")
    if args.mode == "nodes" and (args.ranks < 4 or args.ranks % 2):
        raise ValueError(f"--ranks {args.ranks} does not make several nodes of two. Give 4, 6 or 8.")
    print("First an unbroken run, then one with kills. Each kill makes the other ranks print errors.")
    calm, killed = (_torchrun(args, kills) for kills in (0, args.kills))
    early, late = calm["memory"][len(calm["memory"]) // 10], calm["memory"][-1]
    drift = max(calm["drift"] + killed["drift"])
    identical = calm["identical"] and killed["identical"]
    same_bits = all(calm[key] == killed[key] for key in ("weights", "shifts"))
    resumed, flat = same_bits and killed["restarts"] == args.kills, late < _MOST_GROWTH * early
    checks = {
        "replicas_identical": (identical, f"at {len(calm['drift'])} checkpoints"),
        "same_bits_after_kills": (resumed, f"weights and shifts, after {killed['restarts']} restarts"),
        "no_drift": (drift < MOST_DRIFT, f"the mean shift is within {drift:.1e} of the ranks' average"),
        "memory_flat": (flat, f"{early / 1e6:.1f} MB early, {late / 1e6:.1f} MB at the end"),
    }
    rows = [(name.replace("_", " "), "yes" if ok else "NO", detail) for name, (ok, detail) in checks.items()]
    text = table(("Check", "Holds", "Figure"), rows)
    text += f"\n\n{args.steps} steps on {args.ranks} ranks, {calm['skipped']} skipped; accuracy {calm['accuracy']:.1%}."
    holds = {name: ok for name, (ok, _) in checks.items()}
    return Report(text, {**holds, "unbroken": calm, "killed": killed}, status=0 if all(holds.values()) else 1)
