"""Quadratics whose minimum and constants are known exactly."""

import numpy as np
import torch

from torch_acgd import SimulatedWorkers


class Quadratic:
    """The mean of f_i(x) = x'A_i x / 2 - b_i'x."""

    def __init__(self, hessians, linear):
        self.A, self.b = np.asarray(hessians, float), np.asarray(linear, float)
        self.workers, self.size = self.b.shape
        self.mean = self.A.mean(0)
        self.L, self.mu = np.linalg.eigvalsh(self.A).max(), np.linalg.eigvalsh(self.mean)[0]
        self.minimum = np.linalg.solve(self.mean, self.b.mean(0))

    def gradients(self, x):
        return self.A @ x - self.b

    def gap(self, x):
        return (x - self.minimum) @ self.mean @ (x - self.minimum) / 2


def nesterovs_worst(size, mu=0.0):
    """The function on which no first-order method is fast (Nesterov, 2004), with L just under 1."""
    path = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    return Quadratic([(1 - mu) / 4 * path + mu * np.eye(size)], (1 - mu) / 4 * np.eye(size)[:1])


def similar_shards(workers, size, mu):
    """One Hessian with eigenvalues from mu to 1, and a different minimum for each worker."""
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(size, size)))[0]
    return _sharing(basis * np.geomspace(mu, 1, size) @ basis.T, workers)


def stiff_axes(workers, size, mu):
    """The hard case for rand_k, whose noise then stays in the stiffest directions."""
    return _sharing(np.diag([mu] + [1.0] * (size - 1)), workers)


def _sharing(hessian, workers):
    minima = 1 + np.random.default_rng(0).normal(size=(workers, len(hessian)))
    return Quadratic([hessian] * workers, minima @ hessian)


def disjoint_shards(size, mu):
    """Each worker is curved along one coordinate that no other knows, and their minima are far apart."""
    curvatures = np.geomspace(mu * size, 1, size)
    hessians = [np.diag(row) for row in np.diag(curvatures)]
    return Quadratic(hessians, np.diag(curvatures) + np.random.default_rng(0).normal(size=(size, size)))


class Descent:
    """An optimizer from `from_theory` at work on a quadratic, from x = 0."""

    def __init__(self, problem, method, compressor, **settings):
        self.problem = problem
        self.x = torch.zeros(problem.size, dtype=torch.float64, requires_grad=True)
        self.optimizer = method.from_theory([self.x], **{"L": problem.L, "mu": problem.mu, **settings})
        self.workers = SimulatedWorkers(self.optimizer, problem.workers, compressor)

    def advance(self, steps=1):
        for _ in range(steps):
            self.optimizer.step(self._send)
        return self

    def _send(self):
        self.workers.send([torch.from_numpy(self.problem.gradients(self.x.detach().numpy()))])

    def __getitem__(self, name):
        """A copy of y, z, w or the shifts. For a method that has none, x."""
        return self.optimizer.state[self.x].get(name, self.x).detach().numpy().copy()
