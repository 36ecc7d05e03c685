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
    add = parser.add_argument
    add("--text", metavar="FILE", help="for the transformer (default: Python's language reference)")
    add("--studies", nargs="+", choices=STUDIES, default=list(STUDIES), help="default: all")
    add("--steps", type=positive, default=600, help="default: %(default)s")
    add("--seeds", type=positive, default=3, help="default: %(default)s")
    add("--cache", type=Path, metavar="FILE", help="keep finished runs here, and carry on from them")


def _table(task: str, rows: list[Row]) -> str:
    baseline, lines = statistics.mean(rows[0].scores), []
    for recipe, scores, sent in rows:
        mean, ratio = statistics.mean(scores), f"{rows[0].bytes_a_step / sent:.1f}" if sent else "-"
        if task == "cnn":
            spread = f"{100 * mean:.2f} ({100 * min(scores):.2f} to {100 * max(scores):.2f})"
            figures = spread, f"{100 * (mean - baseline):+.2f}"
        else:
            figures = f"{mean:.3f} ({min(scores):.3f} to {max(scores):.3f})", f"{mean / baseline - 1:+.1%}"
        note = ", no shifts" if recipe.shift_rate == 0 else ""
        if recipe.forget_every:
            note = ", shifts dropped often"
        lines.append((recipe.optimizer, recipe.hook + note, recipe.lr, *figures, ratio))
    score = "Test accuracy, %" if task == "cnn" else "Validation loss"
    return table(("Optimizer", "Exchange", "lr", score, "Against fp32", "Times fewer bytes"), lines)


def run(args: argparse.Namespace) -> Report:
    names = [name for name in STUDIES if name in args.studies]
    tasks = {STUDIES[name].task for name in names}
    data = {task: load_images(args.data) if task == "cnn" else load_text(args.text) for task in tasks}
    isolated = network.namespace_prefix() is not None  # so that no other traffic is counted
    rates: dict[tuple[str, str], float] = {}
    texts: list[str] = []
    results: dict[str, list[object]] = {}
    for name in names:
        task, ranks, _ = STUDIES[name]
        job = (name, data[task], args.steps, args.seeds, rates, args.cache)
        rows = launch(run_study, ranks, *job, isolated=isolated)
        rates |= {(row.recipe.optimizer, row.recipe.hook): row.recipe.lr for row in rows if row.recipe.lr}
        texts.append(f"{name}: {data[task].name} on {ranks} ranks\n\n{_table(task, rows)}")
        results[name] = []
        for recipe, scores, sent in rows:
            finite = [score if math.isfinite(score) else None for score in scores]
            results[name].append({**recipe._asdict(), "scores": finite, "bytes_a_step": sent})
    return Report("\n\n".join(texts), results)
