"""The tuned preset has no theorem, so these tests stand in for one."""

import itertools
import math

import numpy as np
import pytest
from quadratics import Descent, disjoint_shards, stiff_axes

from torch_acgd import ADIANA
from torch_acgd.optim import coefficients
from torch_acgd.optim.coefficients import AdianaCoefficients

pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value) encountered")
ALONE = pytest.param(stiff_axes(1, 20, 1e-3), "rand_k:0.25", 3000, id="n=1, omega=3")
DEAD_LINE = pytest.param(stiff_axes(20, 20, 1e-3), "rand_k:0.05", 3000, id="n=20, omega=19")
DISJOINT = pytest.param(disjoint_shards(20, 1e-3), "rand_k:0.05", 4500, id="disjoint shards, omega=19")
cases = pytest.mark.parametrize(("problem", "compressor", "steps"), [ALONE, DEAD_LINE, DISJOINT])


def without_brakes(L, mu, omega, n):
    eta = 1 / (L * (1 + 2 * omega / n))
    theta1 = math.sqrt(eta * mu) / 2
    gamma = eta / (2 * (theta1 + eta * mu))
    return AdianaCoefficients(eta, theta1, 0.0, 1 - gamma * mu, gamma / eta, 1.0)


def progress(problem, compressor, steps):
    run = Descent(problem, ADIANA, compressor, tuned=True).advance(steps)
    return problem.gap(run["y"]) / problem.gap(np.zeros(problem.size))


@cases
def test_it_converges(problem, compressor, steps):
    assert progress(problem, compressor, steps) < 1e-8


@cases
def test_it_would_diverge_without_its_brakes(problem, compressor, steps, monkeypatch):
    monkeypatch.setattr(coefficients, "adiana_tuned", without_brakes)
    assert not progress(problem, compressor, steps // 3) < 1


def test_the_brakes_are_off_for_mild_compression():
    assert coefficients.adiana_tuned(2.0, 1e-3, 1.0, 20) == pytest.approx(without_brakes(2.0, 1e-3, 1.0, 20))


def second_moment_radius(c, omega, n, curved, curvature):
    """How fast the mean square error grows in a direction where `curved` of n workers have this curvature.

    The state s is (y, z, the mean shift of those workers), and v is the variance between their shifts. Each
    message carries independent noise of omega times its square, as under rand_k. A step maps (E ss', v)
    linearly, and the method converges in mean square if and only if that map's spectral radius is below 1.
    """
    alpha, gamma, share = 1 / (1 + omega), c.gamma_over_eta * c.eta, curved / n
    y, z, shift = np.eye(3)
    x = c.theta1 * z + (1 - c.theta1) * y
    gradient, message = share * curvature * x, curvature * x - shift
    step = np.stack(
        [x - c.eta * gradient, c.beta * z + (1 - c.beta) * x - gamma * gradient, shift + alpha * message]
    )
    noise = np.array([-c.eta * share, -gamma * share, alpha])  # where the mean error of the messages goes
    mean_square = np.append(np.kron(message, message), 1)
    moments = np.zeros((10, 10))
    moments[:9, :9] = np.kron(step, step)
    moments[:9] += np.outer(np.kron(noise, noise), mean_square) * omega / curved
    moments[9] = mean_square * alpha**2 * omega * (1 - 1 / curved)
    moments[9, 9] += (1 - alpha) ** 2
    return np.abs(np.linalg.eigvals(moments)).max()


def worst_radius(c, mu, omega, n):
    """Over directions with L = 1 whose mean curvature is at least mu."""
    counts = {curved for curved in (1, n // 30, n // 8, n // 2, n) if curved >= max(1, mu * n)}
    return max(
        second_moment_radius(c, omega, n, curved, curvature)
        for curved in counts
        for curvature in np.geomspace(mu * n / curved, 1, 10)
    )


@pytest.mark.parametrize("n", [1, 2, 6, 20, 200, 5000])
def test_second_moments_shrink_on_quadratics(n):
    for omega, mu in itertools.product([0.125, 0.35, 1, 3, 7, 19, 99, 999], [1, 0.1, 1e-3, 1e-6]):
        c = coefficients.adiana_tuned(1.0, mu, omega, n)
        # No slower than a fixed share of the two rates that it is built on: the momentum's and the shifts'.
        assert 1 - worst_radius(c, mu, omega, n) > 0.1 * min(c.theta1, 1 / (1 + omega)), (omega, mu)


@pytest.mark.parametrize(("n", "omega"), [(1, 3), (20, 19)])
def test_the_analysis_finds_the_divergence_that_runs_show(n, omega):
    assert worst_radius(without_brakes(1.0, 1e-3, omega, n), 1e-3, omega, n) > 1
