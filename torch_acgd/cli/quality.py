"""``torch-acgd quality``"""

import argparse
import math
import statistics
from pathlib import Path

from ..bench import network
from ..bench.data import load_images, load_text
from ..bench.launch import launch
from ..bench.quality import STUDIES, Row, run_study
from .options import add_images, positive
from .report import Report, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_images(parser)
    parser.add_argument(
        "--text", metavar="FILE", help="for the transformer (default: Python's language reference)"
    )
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES), help="default: all")
    parser.add_argument("--steps", type=positive, default=600, help="default: %(default)s")
    parser.add_argument("--seeds", type=positive, default=3, help="default: %(default)s")
    parser.add_argument(
        "--cache", type=Path, metavar="FILE", help="keep finished runs here, and carry on from them"
    )


def _table(task: str, rows: list[Row]) -> str:
    baseline, lines = statistics.mean(rows[0].scores), []
    for recipe, scores, sent in rows:
        mean, ratio = statistics.mean(scores), f"{rows[0].bytes_a_step / sent:.1f}" if sent else "-"
        if task == "cnn":
            figures = (
                f"{100 * mean:.2f} ({100 * min(scores):.2f} to {100 * max(scores):.2f})",
                f"{100 * (mean - baseline):+.2f}",
            )
        else:
            figures = f"{mean:.3f} ({min(scores):.3f} to {max(scores):.3f})", f"{mean / baseline - 1:+.1%}"
        note = ", no shifts" * (recipe.shift_rate == 0) + ", shifts dropped often" * bool(recipe.forget_every)
        lines.append((recipe.optimizer, recipe.hook + note, recipe.lr, *figures, ratio))
    score = "Test accuracy, %" if task == "cnn" else "Validation loss"
    return table(("Optimizer", "Exchange", "lr", score, "Against fp32", "Times fewer bytes"), lines)


def run(args: argparse.Namespace) -> Report:
    names = [name for name in STUDIES if name in args.studies]
    tasks = {STUDIES[name].task for name in names}
    data = {task: load_images(args.data) if task == "cnn" else load_text(args.text) for task in tasks}
    isolated = network.namespace_prefix() is not None  # so that no other traffic is counted
    rates: dict[tuple[str, str], float] = {}
    texts, results = [], {}
    for name in names:
        task, ranks, _ = STUDIES[name]
        rows = launch(
            run_study, ranks, name, data[task], args.steps, args.seeds, rates, args.cache, isolated=isolated
        )
        rates |= {(row.recipe.optimizer, row.recipe.hook): row.recipe.lr for row in rows if row.recipe.lr}
        texts.append(f"{name}: {data[task].name} on {ranks} ranks\n\n{_table(task, rows)}")
        results[name] = [
            {
                **recipe._asdict(),
                "scores": [s if math.isfinite(s) else None for s in scores],
                "bytes_a_step": sent,
            }
            for recipe, scores, sent in rows
        ]
    return Report("\n\n".join(texts), results)
