"""``torch-acgd quality``: the accuracy or loss that each method reaches, beside plain DDP's."""

import argparse
import math
import statistics

from .benchmarks import network
from .benchmarks.launch import launch
from .benchmarks.quality import JOBS, STUDIES, Row, run_study
from .options import add_cache, add_images, add_text, positive
from .report import Report, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_images(parser)
    add_text(parser)
    add = parser.add_argument
    add("--studies", nargs="+", choices=STUDIES, default=list(STUDIES), help="default: all")
    add("--steps", type=positive, help="default: each task's own, from 100 to 5400")
    add("--seeds", type=positive, default=3, help="default: %(default)s")
    add_cache(parser)


def _table(by_accuracy: bool, rows: list[Row]) -> str:
    baseline, lines = statistics.mean(rows[0].scores), []
    for recipe, scores, sent in rows:
        mean, ratio = statistics.mean(scores), f"{rows[0].bytes_a_step / sent:.1f}" if sent else "-"
        if by_accuracy:
            spread = f"{100 * mean:.2f} ({100 * min(scores):.2f} to {100 * max(scores):.2f})"
            figures = spread, f"{100 * (mean - baseline):+.2f}"
        else:
            figures = f"{mean:.3f} ({min(scores):.3f} to {max(scores):.3f})", f"{mean / baseline - 1:+.1%}"
        lines.append((recipe.optimizer, recipe.describe(), recipe.lr, *figures, ratio))
    score = "Test accuracy, %" if by_accuracy else "Held-out loss"
    return table(("Optimizer", "Exchange", "lr", score, "Against fp32", "Times fewer bytes"), lines)


def run(args: argparse.Namespace) -> Report:
    names = [name for name in STUDIES if name in args.studies]
    tasks = {job: JOBS[job].load(args.data, args.text) for job in {STUDIES[name].job for name in names}}
    isolated = network.namespace_prefix() is not None  # so that no other traffic is counted
    rates: dict[str, float | None] = {}  # each job's learning rate, once a study has found it
    texts: list[str] = []
    results: dict[str, list[object]] = {}
    for name in names:
        job, ranks = STUDIES[name].job, STUDIES[name].ranks
        task, steps = tasks[job], args.steps or JOBS[job].steps
        lr = STUDIES[name].lr or rates.get(job)
        rows = launch(run_study, ranks, name, task, steps, args.seeds, lr, args.cache, isolated=isolated)
        rates[job] = rows[0].recipe.lr
        texts.append(
            f"{name}: {task.name}, {steps} steps on {ranks} ranks\n\n{_table(task.by_accuracy, rows)}"
        )
        results[name] = []
        for recipe, scores, sent in rows:
            finite = [score if math.isfinite(score) else None for score in scores]
            results[name].append({**recipe._asdict(), "scores": finite, "bytes_a_step": sent})
    return Report("\n\n".join(texts), results)
