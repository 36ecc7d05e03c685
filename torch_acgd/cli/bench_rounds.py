"""The suites of ``torch-acgd bench`` that time whole rounds of local steps."""

import argparse
import os

from . import bench_tables
from .benchmarks import automatic, lockstep, network, peers, rounds, speed
from .benchmarks.launch import launch
from .benchmarks.links import Link
from .options import LINKS
from .report import Report, table


def _links(args: argparse.Namespace) -> tuple[list[Link], bool]:
    """The links, and whether the ranks get a network namespace."""
    if args.local_steps == 1 or "LOCAL_RANK" in os.environ:
        raise ValueError(
            f"--suite {args.suite} needs --local-steps of 2 or more, and starts its ranks without torchrun."
        )
    links = list(dict.fromkeys(Link.parse(text) for text in args.links or LINKS))
    return links, links != [Link(None)] or network.namespace_prefix() is not None


def auto_suite(args: argparse.Namespace) -> Report:
    (links, isolated), sections, data = _links(args), [], {}
    for model in args.models:
        jobs = ((model, link, args.repeats, args.local_steps) for link in links)
        results = [launch(automatic.measure, args.ranks, *job, isolated=isolated) for job in jobs]
        sections += [f"{model}, {args.ranks} ranks, H={args.local_steps}", bench_tables.automatic(results)]
        data[model] = [{**result._asdict(), "link": str(result.link)} for result in results]
        if args.plot and model == args.models[0]:
            from .benchmarks.plot import draw

            draw({f"{model}: ms a step": automatic.medians_in_ms(results)}, args.plot)
    return Report("\n\n".join(sections), {"results": data})


def rounds_suite(args: argparse.Namespace) -> Report:
    links, isolated = _links(args)
    peers.check_installed(args.methods)
    recipes = {method: rounds.recipe(method, args.local_steps) for method in args.methods}
    sections, data = [], {}
    for model in args.models:
        timings = launch(speed.compare, args.ranks, model, recipes, links, args.repeats, isolated=isolated)
        data[model] = [
            {
                "link": str(t.link),
                "method": t.method,
                "seconds": t.each,
                "sent": t.sent,
                "memory": t.models_held,
            }
            for t in timings
        ]
        for link in links:
            sections.append(f"{model}, {link}, {args.ranks} ranks, H={args.local_steps}")
            sections.append(bench_tables.rounds([timing for timing in timings if timing.link == link]))
    return Report("\n\n".join(sections), {"timings": data})


def trl_suite(args: argparse.Namespace) -> Report:
    seconds = launch(lockstep.compare, args.ranks)
    rows = [(name, f"{1e3 * each:.0f}", f"{each / seconds['Trainer']:.2f}") for name, each in seconds.items()]
    return Report(
        table((f"H={lockstep.LOCAL_STEPS}", "ms a step", "Against the Trainer"), rows), {"seconds": seconds}
    )
