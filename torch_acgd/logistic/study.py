"""The runs behind the paper's figures. Each is saved as it ends, so an interrupted study carries on.

A saved run is used only for the same data, settings and package version.
"""

import dataclasses
import functools
import hashlib
import json
import math
import multiprocessing
import pickle
import signal
import tempfile
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import torch
from tqdm import tqdm

from .. import __version__
from ..utils.arguments import check_integer
from .libsvm import Dataset
from .problem import Problem
from .rounds import ROUND_METHODS, solve_in_rounds
from .runs import Run, solve

WORKERS = 20
EXACT = ("dcgd", "diana", "adiana")
TUNED = "adiana-tuned"
COMPRESSED = ("rand_k", "dithering", "natural")
ROUND_COMPRESSORS = ("dithering", "natural")
NODE_DATASETS, NODE_COMPRESSORS, NODE_COUNTS = ("a9a", "w6a"), ("dithering", "natural"), (10, 20, 50, 100)


class Settings(NamedTuple):
    l2: float = 1e-3
    tol: float = 1e-8
    seed: int = 0


QUICK = Settings(l2=1e-2, tol=1e-7)  # a problem that is ten times better conditioned


class Job(NamedTuple):
    dataset: str
    method: str
    compressor: str
    workers: int = WORKERS


Results = dict[Job, Run]


class Study(NamedTuple):
    problems: dict[str, Problem]
    results: Results
    reused: int  # runs that an earlier call had finished


def jobs(dataset: str) -> list[Job]:
    listed = [Job(dataset, method, c) for method in (*EXACT, TUNED) for c in ("none", *COMPRESSED)]
    listed += [Job(dataset, method, c) for method in ROUND_METHODS for c in ROUND_COMPRESSORS]
    if dataset in NODE_DATASETS:
        counts = [n for n in NODE_COUNTS if n != WORKERS]
        listed += [Job(dataset, "adiana", c, n) for c in NODE_COMPRESSORS for n in counts]
    return listed


def run_study(datasets: Sequence[Dataset], folder: Path, settings: Settings, processes: int = 1) -> Study:
    """Run whatever `folder` does not yet hold for this data and these settings."""
    check_integer("processes", processes, 1)
    folder.mkdir(parents=True, exist_ok=True)
    problems = {data.name: Problem(data, WORKERS, settings.l2) for data in datasets}
    stamps = {name: _stamp(problem.data, settings) for name, problem in problems.items()}
    wanted = [job for name in problems for job in jobs(name)]
    paths = {job: folder / f"{'_'.join(map(str, job))}_{stamps[job.dataset]}.json" for job in wanted}
    results = {job: run for job, path in paths.items() if (run := _read(path))}
    reused = len(results)
    # The unaccelerated methods come first, so the processes end together on short runs.
    order = sorted(paths.keys() - results.keys(), key=lambda job: (job.method.startswith("adiana"), job))
    with closing(_finished(order, problems, settings, min(processes, len(order)))) as finished:
        for job, run in tqdm(finished, total=len(paths), initial=reused, unit="run", disable=None):
            partial = paths[job].with_suffix(".part")
            partial.write_text(json.dumps(dataclasses.asdict(run)))
            partial.replace(paths[job])
            results[job] = run
    return Study(problems, {job: results[job] for job in paths}, reused)


def datasets_of(results: Results) -> list[str]:
    return list(dict.fromkeys(job.dataset for job in results))


def _stamp(data: Dataset, settings: Settings) -> str:
    """A hash of everything that affects a result."""
    digest = hashlib.sha256(repr((__version__, settings, data.rows.shape)).encode())
    for array in (data.rows.indptr, data.rows.indices, data.rows.data, data.labels):
        digest.update(array.tobytes())
    return digest.hexdigest()[:12]


def _read(path: Path) -> Run | None:
    try:
        return Run(**json.loads(path.read_text()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def _finished(
    order: list[Job], problems: dict[str, Problem], settings: Settings, processes: int
) -> Generator[tuple[Job, Run], None, None]:
    if processes <= 1:
        yield from (_run(job, problems[job.dataset], settings) for job in order)
        return
    # The problems go through files, since a pool that is ended while it sends a large task hangs.
    with tempfile.TemporaryDirectory() as scratch:
        for name, problem in problems.items():
            _ = problem.L, problem.optimum  # worked out once, for all processes
            Path(scratch, name).write_bytes(pickle.dumps(problem))
        with multiprocessing.get_context("spawn").Pool(processes, _start_process) as pool:
            yield from pool.imap_unordered(functools.partial(_run_saved, scratch, settings), order)


def _run_saved(folder: str, settings: Settings, job: Job) -> tuple[Job, Run]:
    return _run(job, pickle.loads(Path(folder, job.dataset).read_bytes()), settings)


def _start_process() -> None:
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C, and ends the pool


def _run(job: Job, problem: Problem, settings: Settings) -> tuple[Job, Run]:
    if job.method in ROUND_METHODS:
        problem = problem.sorted_by_label()
        rounds = 10 * math.ceil(0.05 * problem.L / problem.l2 + 30)  # about twice what those with shifts need
        return job, solve_in_rounds(
            problem, job.method, job.compressor, tol=settings.tol, max_rounds=rounds, seed=settings.seed
        )
    problem = problem.with_workers(job.workers)
    # Gradient descent needs about 5 L/mu rounds. DCGD never converges, so it stops soon after that.
    rounds = 10 * math.ceil((0.7 if job.method == "dcgd" else 3) * problem.L / problem.l2 + 30)
    run = solve(problem, job.method, job.compressor, tol=settings.tol, max_rounds=rounds, seed=settings.seed)
    return job, run
