"""``torch-acgd solve``: logistic regression on a LIBSVM file, by one of the paper's methods."""

import argparse
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .. import compressors
from ..logistic import METHODS, Problem, Run, plot_runs, read_libsvm, solve
from ..logistic.problem import SIZE_LIMIT
from ..logistic.runs import MAX_ROUNDS, SINGLE_MACHINE, optimum_is_wrong
from ..logistic.study import WORKERS
from ..utils.arguments import check_integer
from .report import Report

_PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="a two-class LIBSVM file, plain or .gz, .bz2 or .xz")
    add("--method", choices=METHODS, default="adiana", help="cgd and acgd use one machine (default: adiana)")
    add("--compressor", default="natural", help="none, rand_k:F, dithering, natural (default) or rotated:B")
    add("--workers", type=int, help=f"default: {WORKERS}; workers x features may be at most {SIZE_LIMIT}")
    add("--l2", type=float, default=1e-3, help="adds l2 |x|^2 / 2 (default: 1e-3)")
    add("--l1", type=float, default=0.0, help="adds l1 |x|_1 (default: 0)")
    add("--tol", type=float, default=1e-8, help="stop once f - f* is this small (default: 1e-8)")
    add("--max-rounds", type=int, default=MAX_ROUNDS, help=f"stop here at the latest (default: {MAX_ROUNDS})")
    add("--features", type=int, help="the number of features, if the file does not use the last ones")
    add("--seed", type=int, default=0, help="of the compressor and ADIANA's coin (default: 0)")
    add("--weights", type=Path, metavar="FILE", help="save the weights: .npy, or else text with one a line")
    add("--plot", type=Path, metavar="FILE", help=f"save a convergence plot: {', '.join(_PLOT_ENDINGS)}")


def run(args: argparse.Namespace) -> Report:
    compressor = compressors.get(args.compressor)
    _check_outputs(args)
    data = read_libsvm(args.file, args.features)
    problem = Problem(data, _workers(args, data.rows.shape[0]), args.l2, args.l1)
    with _progress_bar(args.tol) as progress:
        settings = {"tol": args.tol, "max_rounds": args.max_rounds, "seed": args.seed, "progress": progress}
        result = solve(problem, args.method, compressor, **settings)
    if args.weights and args.weights.suffix == ".npy":
        np.save(args.weights, result.weights)
    elif args.weights:
        np.savetxt(args.weights, result.weights, "%.17g")
    if args.plot:
        plot_runs([result], args.plot, args.file.name)
    if not result.converged:
        print(_why_short(result, problem, args.tol), file=sys.stderr)
    if problem.optimum.error > args.tol > 0:
        doubt = f"is only known to within {problem.optimum.error:.1e}" if args.l2 else "may not be attained"
        print(f"f* {doubt}, so the true gap may be larger. A larger --l2 helps.", file=sys.stderr)
    facts = {"rows": data.rows.shape[0], "features": problem.features, "L": problem.L, "tol": args.tol}
    facts |= {"optimum": problem.optimum.value, "positive_label": data.classes[1]}
    facts["rounds_per_second"] = result.rounds_per_second
    return Report(_describe(result, problem), result.summary() | facts)


def _check_outputs(args: argparse.Namespace) -> None:
    """Check the output paths before the run, so that a typing error does not lose its results."""
    if args.plot and args.plot.suffix.lower() not in _PLOT_ENDINGS:
        raise ValueError(f"--plot cannot write {args.plot}. End the name with {', '.join(_PLOT_ENDINGS)}.")
    for path in filter(None, (args.weights, args.plot)):
        if path.is_dir() or not path.parent.is_dir() or path.resolve() == args.file.resolve():
            raise ValueError(f"Cannot save to {path}. Name another file, in a folder that exists.")


def _workers(args: argparse.Namespace, rows: int) -> int:
    if args.workers is None:
        return 1 if args.method in SINGLE_MACHINE else min(WORKERS, rows)
    if check_integer("--workers", args.workers, 1) > 1 and args.method in SINGLE_MACHINE:
        print(f"{args.method} is a single-machine method, so one machine holds all rows.", file=sys.stderr)
        return 1
    return args.workers


@contextmanager
def _progress_bar(tol: float) -> Iterator[Callable[[int, float], None]]:
    """A bar that tracks the logarithm of the gap, from f(0) = log 2 down to `tol`."""
    digits = math.log(math.log(2) / tol) if 0 < tol < 0.5 else 40.0
    look = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=100, bar_format=look, miniters=0, disable=None) as bar:

        def show(rounds: int, gap: float) -> None:
            done = 1.0 if gap <= max(tol, 0) else math.log(math.log(2) / gap) / digits if gap < 1 else 0.0
            bar.set_postfix_str(f"round {rounds}, gap {gap:.1e}", refresh=False)
            bar.update(max(0, min(100, int(100 * done)) - bar.n))

        yield show


def _why_short(result: Run, problem: Problem, tol: float) -> str:
    if not math.isfinite(result.gap):
        return f"Stopped short of --tol {tol:g}: the run diverged after {result.rounds} rounds."
    if optimum_is_wrong(problem, result.gap, tol):
        return (
            "Stopped short: f* was not found, so the gap means nothing. Raise --l2, or rescale the features."
        )
    if result.method == "dcgd" and result.compressor != "none":
        advice = "Compressed dcgd levels off near the optimum. diana and adiana reach it."
    elif result.method == "cgd" and result.compressor != "none" and problem.l1:
        advice = "With --l1, compressed cgd levels off near the optimum. diana and adiana reach it."
    else:
        advice = "Raise --max-rounds or --l2, or scale the features to about 1."
    return f"Stopped short of --tol {tol:g} at a gap of {result.gap:.2e} in {result.rounds} rounds. {advice}"


def _describe(result: Run, problem: Problem) -> str:
    ending = "converged" if result.converged else "stopped short of --tol"
    return (
        f"{problem.data.rows.shape[0]} rows x {problem.features} features, L = {problem.L:.7g}\n"
        f"{result.method} with {result.compressor} on {result.workers} worker(s): "
        f"{ending} after {result.rounds} rounds\n"
        f"objective {result.objective:.12f}, f* {problem.optimum.value:.12f}, gap {result.gap:.2e}\n"
        f"each worker sent {result.bits_per_worker:,} bits by the paper's count "
        f"({result.payload_bits_per_worker:,} as fp64 payloads)"
    )
