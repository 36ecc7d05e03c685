"""``torch-acgd reproduce``: all the paper's figures, and a verdict on each of its claims."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from ..logistic import Run, datasets
from ..logistic.claims import Claim, judge
from ..logistic.figures import save_figures, save_numbers, write_csv
from ..logistic.rounds import LOCAL_STEPS, ROUND_METHODS
from ..logistic.study import (
    COMPRESSED,
    EXACT,
    QUICK,
    ROUND_COMPRESSORS,
    TUNED,
    Job,
    Settings,
    Study,
    run_study,
)
from .report import Report, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="where the LIBSVM files are; missing ones are downloaded")
    add("--out", type=Path, metavar="DIR", default="results", help="for plots and CSV (default: results)")
    add("--quick", action="store_true", help=f"about a minute: l2 = {QUICK.l2:g}, to a gap of {QUICK.tol:g}")
    add("--datasets", nargs="+", metavar="NAME", default=[*datasets.SHAPES], help="default: the paper's four")
    add("--processes", type=int, default=min(4, os.cpu_count() or 1), help="runs at a time (%(default)s)")
    add("--seed", type=int, default=0, help="of the compressors and ADIANA's coin (default: 0)")


def run(args: argparse.Namespace) -> Report:
    names = list(dict.fromkeys(args.datasets))
    if any(not name or Path(name).name != name for name in names):
        raise ValueError("--datasets takes names of files, such as a5a. Give their folder with --data.")
    settings = (QUICK if args.quick else Settings())._replace(seed=args.seed)
    study = run_study(_load(names, args.data), args.out / "runs", settings, args.processes)
    save_figures(study.results, args.out)
    save_numbers(study.results, args.out)
    claims = judge(study.results)
    header = ["Claim", "Measure", *names, "Verdict", "With one message counted"]
    rows = [
        [claim.text, claim.measure, *_figures(claim), claim.verdict, lenient.verdict]
        for claim, lenient in zip(claims, judge(study.results, both_messages=False), strict=True)
    ]
    write_csv(args.out / "claims.csv", header, rows)
    methods = dict(zip((*EXACT, TUNED), ("DCGD", "DIANA", "ADIANA", "ADIANA, tuned"), strict=True))
    in_rounds = dict(zip(ROUND_METHODS, ("Without shifts", "With shifts"), strict=True))
    text = (
        f"Rounds to a gap of {settings.tol:g} at l2 = {settings.l2:g}, with the Mbit that one worker sent by the "
        f"paper's count:\n\n{_rounds(study, methods, ('none', *COMPRESSED))}\n\n"
        f"The same for rounds of {LOCAL_STEPS} local steps, on data that are split by label. No theorem of the paper "
        f"covers them.\n\n{_rounds(study, in_rounds, ROUND_COMPRESSORS)}\n\n"
        f"The claims, by ratios of those bits:\n\n{table(header, rows)}\n"
    )
    if args.quick:
        text += "\nThese verdicts are on an easier problem than the paper's. Leave out --quick to judge it.\n"
    (args.out / "report.md").write_text(text, encoding="utf-8")
    data = {
        **settings._asdict(),
        "out": str(args.out),
        "reused": study.reused,
        "datasets": {name: {"L": p.L, "optimum": p.optimum.value} for name, p in study.problems.items()},
        "runs": [{"dataset": job.dataset, **result.summary()} for job, result in study.results.items()],
        "claims": [{**claim._asdict(), "verdict": claim.verdict} for claim in claims],
    }
    return Report(f"{text}\nPlots and CSV files are in {args.out}", data)


def _load(names: list[str], folder: Path | None) -> list[datasets.Dataset]:
    """Load the data sets. One error names all the files that are missing."""
    found, missing = [], []
    for name in names:
        try:
            found.append(datasets.load(name, folder))
        except FileNotFoundError as error:
            missing.append(str(error))
    if missing:
        raise FileNotFoundError("\n".join(missing))
    return found


def _figures(claim: Claim) -> list[str]:
    return ["-" if x is None else f"{x:.2f}" if x > 0.01 else f"{x:.1e}" for x in claim.figures.values()]


def _rounds(study: Study, methods: dict[str, str], compressors: Sequence[str]) -> str:
    """The `methods` come with the titles of their columns."""

    def cell(result: Run) -> str:
        if result.converged:
            return f"{result.rounds} ({result.bits_per_worker / 1e6:.2f})"
        return f"gap {result.gap:.0e} at {result.rounds}"

    rows = [
        [name, c, *(cell(study.results[Job(name, method, c)]) for method in methods)]
        for name in study.problems
        for c in compressors
    ]
    return table(["Data", "Compressor", *methods.values()], rows)
