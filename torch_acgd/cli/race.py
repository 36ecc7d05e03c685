"""``torch-acgd race``: whole runs on real data, beside plain DDP, PowerSGD, DiLoCo and Streaming DiLoCo."""

import argparse

from .benchmarks import whole_runs
from .benchmarks.quality import JOBS
from .benchmarks.recipes import Recipe
from .options import add_cache, add_images, add_plot, add_text, positive
from .report import Report

_PLAIN = {"transformer": Recipe("AdamW", "fp32", 0.02), "cnn": Recipe("SGD", "fp32", 0.06)}
_LINKS_HELP = (
    "150steps is a link on which the bytes of a plain exchange take as long as 150 steps. Others are 10mbit, "
    "150steps+50ms and uncapped (default: %(default)s)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_images(parser)
    add_text(parser)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=_PLAIN, default=list(_PLAIN), help="default: both")
    add("--steps", type=positive, default=1500, help="of each run (default: %(default)s)")
    add("--lr", type=float, help="for all methods (default: one that suits 1500 steps)")
    add("--links", nargs="+", default=["150steps"], help=_LINKS_HELP)
    add("--methods", nargs="+", default=whole_runs.METHODS, help="default: %(default)s")
    add("--seeds", type=positive, default=3, help="the peers take only the first (default: %(default)s)")
    add("--ranks", type=positive, default=2, help="default: %(default)s")
    add_plot(parser, "the first task's loss against the wall clock, on the first link")
    add_cache(parser)


def run(args: argparse.Namespace) -> Report:
    whole_runs.check_options(args.links, args.methods, args.ranks)
    results = {}
    for name in args.tasks:
        task, plain = JOBS[name].load(args.data, args.text), _PLAIN[name]
        race = whole_runs.Race(
            task, plain._replace(lr=args.lr or plain.lr), args.steps, args.ranks, args.cache
        )
        title = f"{task.name}, {args.steps} steps on {args.ranks} ranks"
        results[title] = race.run(args.links, args.methods, args.seeds)
    return whole_runs.report(results, args.plot)
