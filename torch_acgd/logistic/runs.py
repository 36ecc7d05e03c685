"""One method on one problem, with its theorem's parameters, and the count of the bits that it sends."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import compressors, prox
from ..compressors import Compressor
from ..kernels.formats import Dithering, Natural
from ..kernels.hashing import Purpose
from ..optim.acgd import ACGD
from ..optim.adiana import ADIANA
from ..optim.base import CompressedOptimizer
from ..optim.descent import CGD, DCGD, DIANA
from ..optim.simulation import SimulatedWorkers
from ..utils.arguments import check_integer, check_range
from .problem import Problem

METHODS: dict[str, Callable[..., CompressedOptimizer]] = {
    "cgd": CGD.from_theory,
    "acgd": ACGD.from_theory,
    "dcgd": DCGD.from_theory,
    "diana": DIANA.from_theory,
    "adiana": ADIANA.from_theory,
    "adiana-tuned": functools.partial(ADIANA.from_theory, tuned=True),
}
SINGLE_MACHINE = ("cgd", "acgd")
CHECK_EVERY = 10  # rounds
MAX_ROUNDS = 100_000
_ROUNDING = 1e-14  # of the objective


@dataclass(frozen=True)
class Run:
    """What `solve` found. `gaps[i]` is f - f* after `checked[i]` rounds, at y for the accelerated methods."""

    method: str
    compressor: str
    workers: int
    converged: bool
    objective: float
    messages: int  # how many a worker sends in a round
    message_bits: float  # as the paper counts them
    payload_bits: int  # of a message as it was really encoded, from fp64
    checked: list[int]
    gaps: list[float]
    weights: list[float]
    # Wall-clock speed without the first rounds, which compile kernels. None if the run was too short.
    rounds_per_second: float | None = field(default=None, compare=False)

    @property
    def rounds(self) -> int:
        return self.checked[-1]

    @property
    def gap(self) -> float:
        return self.gaps[-1]

    @property
    def bits(self) -> np.ndarray:
        """The paper's count of what one worker had sent at each check."""
        return np.array(self.checked) * self.messages * self.message_bits

    @property
    def bits_per_worker(self) -> int:
        return round(self.bits[-1])

    @property
    def payload_bits_per_worker(self) -> int:
        return self.rounds * self.messages * self.payload_bits

    def summary(self) -> dict[str, Any]:
        """The run without its curve and weights. None stands for a number that is not finite."""
        names = ("method", "compressor", "workers", "converged", "rounds", "objective", "gap", "messages")
        values = {n: getattr(self, n) for n in (*names, "bits_per_worker", "payload_bits_per_worker")}
        return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()}

    def __repr__(self) -> str:
        return f"Run({', '.join(f'{name}={value!r}' for name, value in self.summary().items())})"


def paper_bits(compressor: Compressor, features: int) -> float:
    """The bits of one message by the paper's count. Where it has none, those of the payload for fp32.

    >>> [paper_bits(compressors.get(name), 100) for name in ("none", "rand_k:0.25", "dithering", "natural")]
    [3200, 800, 312.0, 900]
    """
    match compressor.format:
        case Natural():
            return 9 * features
        case Dithering(p=2) as used if used.levels(features) == Dithering(2, 0).levels(features):
            return 2.8 * features + 32
    return 8 * compressor.nbytes(features, torch.float32)


def solve(
    problem: Problem,
    method: str = "adiana",
    compressor: str | Compressor = "natural",
    *,
    tol: float = 1e-8,
    max_rounds: int = MAX_ROUNDS,
    seed: int = 0,
    progress: Callable[[int, float], object] | None = None,
) -> Run:
    """Run one of `METHODS` from x = 0, in fp64, until f - f* <= `tol`, `max_rounds` have passed or it diverges.

    cgd and acgd run on one machine that holds all the rows. ``progress(rounds, gap)`` is called at each check.
    """
    check_range("tol", tol)
    check_integer("max_rounds", max_rounds, 0)
    compressor = compressors.get(compressor)
    problem = problem.with_workers(1) if method in SINGLE_MACHINE else problem
    x = torch.zeros(problem.features, dtype=torch.float64, requires_grad=True)
    optimizer = _optimizer(x, problem, method, seed)
    workers = SimulatedWorkers(optimizer, problem.workers, compressor)
    closure = _closure(x, problem, workers)
    checked, gaps, times = [], [], []
    while True:
        point = optimizer.evaluation_points().get(x, x).detach().numpy()
        value = problem.objective(point)
        checked.append(optimizer.steps)
        times.append(time.perf_counter())
        gaps.append(value - problem.optimum.value)
        if progress is not None:
            progress(checked[-1], gaps[-1])
        if not tol < gaps[-1] < math.inf or optimizer.steps == max_rounds:
            break
        for _ in range(min(CHECK_EVERY, max_rounds - optimizer.steps)):
            optimizer.step(closure)
    return Run(
        method,
        compressor.name,
        problem.workers,
        converged=gaps[-1] <= tol and not optimum_is_wrong(problem, gaps[-1], tol),
        objective=value,
        messages=2 if optimizer.needs_closure and workers.omega > 0 else 1,
        message_bits=paper_bits(compressor, problem.features),
        payload_bits=8 * compressor.nbytes(problem.features, x.dtype),
        checked=checked,
        gaps=gaps,
        weights=point.tolist(),
        rounds_per_second=(checked[-1] - checked[1]) / (times[-1] - times[1]) if len(times) > 2 else None,
    )


def optimum_is_wrong(problem: Problem, gap: float, tol: float) -> bool:
    """Whether some point, such as a run's with this `gap`, is known to lie more than `tol` below f*."""
    return max(-gap, problem.optimum.least_error) > max(tol, _ROUNDING)


def _optimizer(x: Tensor, problem: Problem, method: str, seed: int) -> CompressedOptimizer:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {', '.join(METHODS)}.")
    if method == "acgd" and problem.l1:
        raise ValueError("acgd has no proximal step, so it cannot take l1. Use cgd, or adiana on one worker.")
    if method.startswith("adiana") and not problem.l2:
        raise ValueError(f"{method} needs a strongly convex problem. Set l2 above 0, or use acgd or diana.")
    extra = {"prox": prox.l1(problem.l1)} if problem.l1 else {}
    return METHODS[method]([x], L=problem.L, mu=problem.l2, seed=seed, **extra)


def _closure(x: Tensor, problem: Problem, workers: SimulatedWorkers) -> Callable[[], None]:
    """Sends the workers' gradients at x. Exact ADIANA's w seldom moves, so the gradients there are kept."""
    point = x.detach().numpy()
    kept: dict[Purpose, tuple[bytes, Tensor]] = {}

    def closure() -> None:
        purpose, place = workers.next_gradient.purpose, point.tobytes()
        if purpose not in kept or kept[purpose][0] != place:
            kept[purpose] = (place, torch.from_numpy(problem.gradients(point)))
        workers.send([kept[purpose][1]])

    return closure
