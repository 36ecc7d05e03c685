"""f*, found without the methods under test, by L-BFGS-B and Newton steps. Rows come multiplied by their labels."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

_NEWTON_STEPS = 8


class Optimum(NamedTuple):
    x: np.ndarray
    value: float
    error: float  # a bound on value - f* from strong convexity; infinite without an l2 term
    least_error: float = 0.0  # a step along one coordinate would lower the value by this much


def objective(rows: sparse.csr_array, x: np.ndarray, l2: float, l1: float = 0.0) -> float:
    with np.errstate(over="ignore", invalid="ignore"):  # the result shows whether a run diverged
        margins = rows @ x
        losses = np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)
        return float(losses.mean() + l2 / 2 * np.square(x).sum() + l1 * np.abs(x).sum())


def minimize(rows: sparse.csr_array, l2: float, l1: float) -> Optimum:
    x = _quasi_newton(rows, l2, l1)
    slope = _least_subgradient(rows, x, l2, l1)
    # L-BFGS-B stops where rounding hides its progress in f. Newton steps go on by the gradient alone.
    for _ in range(_NEWTON_STEPS if l2 else 0):
        candidate = _newton_step(rows, x, slope, l2, l1)
        next_slope = _least_subgradient(rows, candidate, l2, l1)
        if not next_slope @ next_slope < slope @ slope:
            break
        x, slope = candidate, next_slope
    error = float(slope @ slope) / (2 * l2) if l2 else math.inf
    return Optimum(x, objective(rows, x, l2, l1), error, _best_coordinate_step(rows, x, l2, l1))


def _curvatures(rows: sparse.csr_array, l2: float) -> np.ndarray:
    """An upper bound on the second derivative of f along each coordinate."""
    return rows.power(2).mean(axis=0) / 4 + l2


def _best_coordinate_step(rows: sparse.csr_array, x: np.ndarray, l2: float, l1: float) -> float:
    """The decrease of f that the best proximal step in one coordinate guarantees, at any scale of the features."""
    g, curvature = _gradient(rows, x, l2), np.maximum(_curvatures(rows, l2), 1e-300)
    step = np.clip(-x, -(g + l1) / curvature, -(g - l1) / curvature)
    return float(np.max(-step * (g + curvature * step / 2) - l1 * (np.abs(x + step) - np.abs(x))))


def _gradient(rows: sparse.csr_array, x: np.ndarray, l2: float) -> np.ndarray:
    return l2 * x - rows.T @ expit(-(rows @ x)) / rows.shape[0]


def _least_subgradient(rows: sparse.csr_array, x: np.ndarray, l2: float, l1: float) -> np.ndarray:
    g = _gradient(rows, x, l2)
    return np.where(x == 0, g - g.clip(-l1, l1), g + l1 * np.sign(x))


def _quasi_newton(rows: sparse.csr_array, l2: float, l1: float) -> np.ndarray:
    """With an l1 term, x is the difference of two nonnegative parts, in which f is smooth."""
    curvature = _curvatures(rows, l2)
    # Only features much larger than 1 are rescaled: that helps raw measurements, and would slow indicators.
    signs = np.array([[1.0], [-1.0]] if l1 else [[1.0]])
    scale = signs / np.sqrt(np.maximum(curvature, min(1, curvature.max())))

    def point(parts: np.ndarray) -> np.ndarray:
        return (scale * parts.reshape(scale.shape)).sum(0)

    cost = l1 * np.abs(scale).ravel()

    def value_and_gradient(parts: np.ndarray) -> tuple[float, np.ndarray]:
        x = point(parts)
        return objective(rows, x, l2) + cost @ parts, (scale * _gradient(rows, x, l2)).ravel() + cost

    result = optimize.minimize(
        value_and_gradient,
        np.zeros(scale.size),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, np.inf) if l1 else None,
        options={"ftol": 0, "gtol": 1e-12, "maxcor": 20, "maxiter": 10_000},
    )
    return point(result.x)


def _newton_step(
    rows: sparse.csr_array, x: np.ndarray, slope: np.ndarray, l2: float, l1: float
) -> np.ndarray:
    """A step in the coordinates that the l1 term does not hold at zero."""
    free = (x != 0) | (slope != 0)
    chance = expit(rows @ x)
    weights, part = chance * (1 - chance) / rows.shape[0], rows[:, free]
    shape = (part.shape[1],) * 2
    hessian = LinearOperator(shape, lambda v: part.T @ (weights * (part @ v)) + l2 * v, dtype=float)
    diagonal = part.power(2).T @ weights + l2
    jacobi = LinearOperator(shape, lambda v: v / diagonal, dtype=float)
    moved = x.copy()
    moved[free] -= cg(hessian, slope[free], rtol=1e-6, atol=1e-15, maxiter=500, M=jacobi)[0]
    return np.where(moved * x < 0, 0, moved) if l1 else moved
