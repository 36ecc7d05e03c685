"""``torch-acgd race``: local steps beside DiLoCo, DeMo and PowerSGD, by bytes and by time."""

import argparse
import statistics

from .benchmarks import peers, race, tasks
from .benchmarks.data import load_text
from .benchmarks.launch import launch
from .benchmarks.links import DEFAULT_LINKS, parse_links
from .options import add_cache, add_text, positive
from .report import Report, table

_STEPS_MULTIPLE = 75  # DiLoCo's ranks hold the same model only at the end of a round


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_text(parser)
    add = parser.add_argument
    add("--steps", type=positive, default=1500, help="of each run that compares bytes (default: %(default)s)")
    add("--seeds", type=positive, default=2, help="for each of those runs (default: %(default)s)")
    add("--ranks", type=positive, default=2, help="default: %(default)s")
    add("--target-loss", type=float, default=1.85, metavar="X", help="held out (default: %(default)s)")
    add("--links", nargs="+", help=f"such as 100mbit+50ms (default: {' '.join(DEFAULT_LINKS)})")
    add_cache(parser)


def run(args: argparse.Namespace) -> Report:
    if args.steps % _STEPS_MULTIPLE or args.steps == _STEPS_MULTIPLE or args.ranks == 1:
        raise ValueError(
            f"A race needs two ranks or more, and --steps of 150 or a larger multiple of {_STEPS_MULTIPLE}."
        )
    peers.check_installed()
    task, links = tasks.transformer(load_text(args.text)), parse_links(args.links)
    results = launch(race.by_bytes, args.ranks, task, args.steps, args.seeds, args.cache, isolated=True)
    tuned = {name: rows[0].recipe for name, rows in results.items() if name != "PowerSGD"}
    arrivals = launch(
        race.by_time, args.ranks, task, tuned, args.target_loss, links, args.cache, isolated=True
    )
    plain = results["plain DDP"][0].bytes_a_step
    points = {
        name: sorted((plain / row.bytes_a_step, statistics.mean(row.scores)) for row in rows)
        for name, rows in results.items()
    }
    seconds = {str(link): {name: a.seconds.get(link) for name, a in arrivals.items()} for link in links}
    losses = [
        (recipe.describe(), recipe.lr, f"{plain / sent:.0f}", ", ".join(f"{score:.3f}" for score in scores))
        for rows in results.values()
        for recipe, scores, sent in rows
    ]
    times = [
        (name, a.steps or "not reached", *(f"{a.seconds[link]:.1f}" if a.steps else "" for link in links))
        for name, a in arrivals.items()
    ]
    sections = [
        f"{task.name}, {args.steps} steps on {args.ranks} ranks",
        table(("Method", "lr", "Times fewer bytes", "Held-out loss of each seed"), losses),
        f"Seconds to a held-out loss of {args.target_loss}",
        table(("Method", "Steps", *seconds), times),
    ]
    steps = {name: arrival.steps for name, arrival in arrivals.items()}
    return Report("\n\n".join(sections), {"ratios_and_losses": points, "steps": steps, "seconds": seconds})
