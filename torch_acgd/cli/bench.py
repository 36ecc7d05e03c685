"""``torch-acgd bench``: its options. Each suite is a module in `benchmarks` with a function ``run(args)``."""

import argparse

from .benchmarks import (
    advice,
    automatic,
    lockstep,
    micro,
    nodes,
    rounds,
    scaling,
    steps,
    whole_runs,
    workloads,
)
from .benchmarks.links import DEFAULT_LINKS, parse_links
from .options import add_images, add_plot, positive
from .report import Report

_SUITES = {
    "hooks": (steps.run, "the time of a step under each hook (default)"),
    "rounds": (rounds.run, "whole rounds of local steps, with the optimizer"),
    "auto": (automatic.run, "whole runs under local_steps='auto'"),
    "nodes": (nodes.run, "two nodes of --ranks each"),
    "ranks": (scaling.run, "2 to 8 ranks, and a projection to 1024"),
    "kernels": (micro.run, "encoding, decoding and the optimizers"),
    "trl": (lockstep.run, "whether TRL's ranks wait for each other"),
}
_LINKS_HELP = (
    f"rates to cap the link to, or uncapped (default: {' '.join(DEFAULT_LINKS)}; for your own model, 1gbit). "
    "The suites rounds and auto also take a latency, as in 100mbit+50ms, and auto a link such as 150steps"
)
_METHODS_HELP = (
    f"torch's hooks and our compressors (default: {steps.METHODS}). "
    f"The suite rounds also takes {rounds.FURTHER_METHODS} (default: {rounds.METHODS}). "
    f"The suite auto takes {whole_runs.METHODS} (default: the first)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    suites = "; ".join(f"{name}: {summary}" for name, (_, summary) in _SUITES.items())
    add("--suite", choices=_SUITES, default="hooks", help=suites)
    add("--models", "--model", nargs="+", default=["resnet18", "transformer"], help=workloads.WORKLOADS)
    add("--links", nargs="+", help=_LINKS_HELP)
    add("--methods", nargs="+", help=_METHODS_HELP)
    add("--local-steps", type=positive, default=32, metavar="H", help="for the suite rounds (default: 32)")
    add("--ranks", type=positive, default=2, help="local ranks (default: %(default)s)")
    add("--script", choices=advice.SCRIPTS, help="your kind of script (default: by the model's class)")
    add("--bucket-mb", type=positive, metavar="MB", help="DDP's bucket_cap_mb, for all methods")
    add("--repeats", type=positive, help="default: 15, or 3 seeds for the suite auto")
    add("--steps", type=positive, default=1500, help="of each run of the suite auto (default: %(default)s)")
    add("--target-loss", type=float, metavar="X", help="also time ResNet-18 to this training loss, e.g. 0.7")
    add_images(parser)
    add_plot(parser, "the first model's times")


def run(args: argparse.Namespace) -> Report | None:
    args.models = list(dict.fromkeys(args.models))
    for name in args.models:
        workloads.workload(name)  # reports a wrong name before any rank starts
    if args.suite not in ("rounds", "auto") and any(link.latency for link in parse_links(args.links)):
        raise ValueError(f"--suite {args.suite} cannot add latency. Give only rates in --links.")
    args.repeats = args.repeats or (3 if args.suite == "auto" else 15)
    run_suite, _ = _SUITES[args.suite]
    return run_suite(args)
