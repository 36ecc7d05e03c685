"""Logistic regression split over workers: its value, each worker's gradient, and its constants."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import svds
from threadpoolctl import threadpool_limits

from ..kernels.cpu.support import entry_point
from ..utils.arguments import check_integer, check_range
from .libsvm import Dataset
from .optimum import Optimum, minimize, objective

# Gradients, shifts and messages are dense, at about 40 bytes for each worker and feature.
SIZE_LIMIT = 2**25
_LARGEST_VALUE = 1e100  # so that L, which grows with its square, is finite
_LARGEST_MARGIN = 700.0  # its exp is finite
_DENSE_SIDE = 400

Array = np.ndarray


class Problem:
    """``f(x) = mean log(1 + exp(-b a.x)) + l2 |x|^2 / 2 + l1 |x|_1``, with no intercept.

    The N rows are split in order into n = `workers` nearly equal shards. Worker i's loss is n/N times the sum
    over its shard, plus the l2 term, so f does not depend on n. The l1 term is left to the optimizer's prox.
    """

    def __init__(self, data: Dataset, workers: int = 20, l2: float = 1e-3, l1: float = 0.0) -> None:
        check_range("l2", l2)
        check_range("l1", l1)
        self.data, self.l2, self.l1 = data, float(l2), float(l1)
        self.workers = check_integer("workers", workers, 1)
        count, self.features = map(int, data.rows.shape)
        self._check_size(count)
        if not 1 / _LARGEST_VALUE < np.abs(data.rows.data).max(initial=0) < _LARGEST_VALUE:
            raise ValueError(f"The features of {data.name} are all zero or too large. Rescale them.")
        self._bounds = np.cumsum([0, *(len(s) for s in np.array_split(np.arange(count), self.workers))])
        # Within a shard the rows are sorted by length, which helps the processor's branch prediction.
        shards = np.repeat(np.arange(self.workers), np.diff(self._bounds))
        order = np.lexsort((np.diff(data.rows.indptr), shards))
        rows, self._labels = data.rows[order], data.labels[order]
        # Unsigned indices skip numba's check for negative ones. Without values, 0/1 features fit the CPU's cache.
        columns = rows.indices.astype(np.uint16 if self.features <= 2**16 else np.uint32)
        self._matrix = (rows.indptr.astype(np.uint64), columns, None if (rows.data == 1).all() else rows.data)
        self._signed = rows.copy()  # each row times its label
        self._signed.data *= np.repeat(self._labels, np.diff(rows.indptr))

    def _check_size(self, count: int) -> None:
        data = self.data
        if self.workers > count:
            raise ValueError(
                f"There are more workers ({self.workers}) than rows ({count}) in {data.name}. "
                f"Choose at most {count} workers."
            )
        if self.workers * self.features > SIZE_LIMIT:
            where = f" The largest index is on line {data.widest_line}." if data.widest_line else ""
            raise ValueError(
                f"{data.name} is too large: {self.workers} workers x {self.features} features is above the limit "
                f"of {SIZE_LIMIT}.{where} Use fewer workers, or number the features without gaps."
            )

    def with_workers(self, workers: int) -> "Problem":
        """The same f, split another way."""
        return self if workers == self.workers else self._split_anew(self.data, workers)

    def _split_anew(self, data: Dataset, workers: int) -> "Problem":
        problem = Problem(data, workers, self.l2, self.l1)
        problem.optimum = self.optimum
        return problem

    def objective(self, x: Array) -> float:
        return objective(self._signed, self._checked(x), self.l2, self.l1)

    def gradients(self, x: Array) -> Array:
        """The gradient of each worker's loss, in the shape (workers, features)."""
        x = self._checked(x)
        margins = _margins(*self._matrix, self._labels, x)
        np.exp(margins, out=margins)  # between the two loops, since NumPy's is vectorized and numba's is not
        return _gradients(*self._matrix, self._labels, x, self.l2, self._bounds, margins)

    def sorted_by_label(self) -> "Problem":
        """The same f, split so that all workers but one hold a single class."""
        order = np.argsort(self.data.labels, kind="stable")
        data = dataclasses.replace(self.data, rows=self.data.rows[order], labels=self.data.labels[order])
        return self._split_anew(data, self.workers)

    def gradients_at_own_points(self, points: Array) -> Array:
        """Like `gradients`, where each worker has its own x in a row of `points`."""
        weights = special.expit(-(self._by_worker @ points.ravel())) * (-self.workers / len(self._labels))
        return (weights @ self._by_worker).reshape(points.shape) + self.l2 * points

    @functools.cached_property
    def _by_worker(self) -> sparse.csr_array:
        return sparse.block_diag([self._signed[a:b] for a, b in itertools.pairwise(self._bounds)], "csr")

    def _checked(self, x: Array) -> Array:
        x = np.ascontiguousarray(x, dtype=np.float64)
        if x.shape != (self.features,):
            raise ValueError(f"x has shape {x.shape}. Give one weight for each of {self.features} features.")
        return x

    @functools.cached_property
    def L(self) -> float:
        """The largest of the workers' smoothness constants."""
        with threadpool_limits(1):
            norm = max(_squared_norm(self._signed[a:b]) for a, b in itertools.pairwise(self._bounds))
        return norm * self.workers / (4 * self._signed.shape[0]) + self.l2

    @functools.cached_property
    def optimum(self) -> Optimum:
        """The minimum, found with none of our optimizers."""
        used, rows = _without_empty_columns(self._signed)
        with threadpool_limits(1):
            found = minimize(rows, self.l2, self.l1)
        x = np.zeros(self.features)
        x[used] = found.x
        return found._replace(x=x)


def _without_empty_columns(rows: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
    used, columns = np.unique(rows.indices, return_inverse=True)
    return used, sparse.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], len(used)))


def _squared_norm(rows: sparse.csr_array) -> float:
    if not rows.data.any():
        return 0.0
    rows = _without_empty_columns(rows)[1]
    if (side := min(rows.shape)) > _DENSE_SIDE:
        start = np.random.default_rng(0).normal(size=side)
        return math.pow(svds(rows, 1, v0=start, return_singular_vectors=False)[0], 2)
    gram = rows @ rows.T if side == rows.shape[0] else rows.T @ rows
    return float(np.linalg.eigvalsh(gram.toarray())[-1])


@entry_point
def _margins(starts: Array, columns: Array, values: Array | None, labels: Array, x: Array) -> Array:
    out = np.empty(len(labels))
    for row in range(len(out)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += x[columns[entry]] * (1.0 if values is None else values[entry])
        out[row] = min(labels[row] * total, _LARGEST_MARGIN)
    return out


@entry_point
def _gradients(
    starts: Array,
    columns: Array,
    values: Array | None,
    labels: Array,
    x: Array,
    l2: float,
    bounds: Array,
    exp_margins: Array,
) -> Array:
    out = np.empty((len(bounds) - 1, len(x)))
    share = len(out) / len(labels)
    for worker, gradient in enumerate(out):
        for column in range(len(x)):
            gradient[column] = l2 * x[column]
        for row in range(bounds[worker], bounds[worker + 1]):
            weight = -share * labels[row] / (1 + exp_margins[row])
            for entry in range(starts[row], starts[row + 1]):
                gradient[columns[entry]] += weight * (1.0 if values is None else values[entry])
    return out
