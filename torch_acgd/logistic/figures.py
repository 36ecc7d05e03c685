"""The paper's figures and their numbers, as PNG and CSV files."""

import csv
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import study
from .plots import Curve, save_panels
from .rounds import WITH_SHIFTS, WITHOUT_SHIFTS
from .study import (
    COMPRESSED,
    EXACT,
    NODE_COMPRESSORS,
    NODE_COUNTS,
    NODE_DATASETS,
    ROUND_COMPRESSORS,
    TUNED,
    Job,
    Results,
)

_LOOKS = {
    "dcgd": ("DCGD", "tab:orange"),
    "diana": ("DIANA", "tab:green"),
    "adiana": ("ADIANA", "tab:blue"),
    TUNED: ("ADIANA, tuned (ours)", "tab:purple"),
}


def save_figures(results: Results, folder: Path) -> None:
    def curve(name: str, method: str, compressor: str) -> Curve:
        label, color = _LOOKS[method]
        if compressor != "none":
            return results[Job(name, method, compressor)], {"label": label, "color": color}
        # Uncompressed, DCGD and DIANA are both gradient descent. A pale band keeps both visible.
        line = {"linewidth": 4, "alpha": 0.3} if method == "dcgd" else {"linestyle": "--"}
        style = {"label": f"{label}, uncompressed", "color": color, **line}
        return results[Job(name, method, compressor)], style

    names = study.datasets_of(results)
    for name in names:
        methods = {f"{name}, {c}": [curve(name, method, c) for method in _LOOKS] for c in COMPRESSED}
        save_panels(methods, folder / f"methods_{name}.png", columns=3, log_bits=True)
        compression = {
            f"{name}, {c}": [curve(name, method, used) for used in (c, "none") for method in EXACT]
            for c in COMPRESSED
        }
        save_panels(compression, folder / f"compression_{name}.png", columns=3, log_bits=True)
    rounds = {
        f"{name}, split by label": [
            (results[Job(name, method, c)], {"label": f"{label}, {c}", "linestyle": line})
            for method, label, line in (
                (WITHOUT_SHIFTS, "No shifts", "--"),
                (WITH_SHIFTS, "Shifts", "-"),
            )
            for c in ROUND_COMPRESSORS
        ]
        for name in names
    }
    save_panels(rounds, folder / "rounds.png", columns=min(2, len(names)))
    if varied := [name for name in NODE_DATASETS if name in names]:
        nodes = {}
        for c, name in itertools.product(NODE_COMPRESSORS, varied):
            curves = [(results[Job(name, "adiana", c, n)], {"label": f"{n} nodes"}) for n in NODE_COUNTS]
            nodes[f"ADIANA on {name}, {c}"] = curves
        save_panels(nodes, folder / "nodes.png", columns=len(varied), all_workers=True)


def save_numbers(results: Results, folder: Path) -> None:
    summaries = [{"dataset": job.dataset, **run.summary()} for job, run in results.items()]
    write_csv(folder / "summary.csv", list(summaries[0]), (summary.values() for summary in summaries))
    points = []
    for job, run in results.items():
        key = (job.dataset, run.method, run.compressor, run.workers)
        for rounds, bits, gap in zip(run.checked, run.bits, run.gaps, strict=True):
            payload = rounds * run.messages * run.payload_bits
            points.append((*key, rounds, round(bits), payload, gap))
    header = (*Job._fields, "rounds", "bits_per_worker", "payload_bits_per_worker", "gap")
    write_csv(folder / "curves.csv", header, points)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
