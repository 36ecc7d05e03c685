"""Each theorem's bound, as its proof gives it. Beside each, wrong parameters must break that same bound.

After k steps, with R = |x0 - x*|:

1. CGD:                    E f(x) - f* <= (1 + omega) L R^2 / k
2. convex ACGD:            E f(y) - f* <= 2 L (1 + omega)^2 R^2 / (k + 1)^2
3. strongly convex ACGD:   E f(y) - f* <= 2 (1 - sqrt(mu/L) / (1 + omega))^k (f(x0) - f*)
4. ADIANA:                 E Psi_k <= (1 - min(alpha/4, p/8, sqrt(eta mu p)/4))^k Psi_0

Psi is the proof's Lyapunov function, a weighted sum of |z - x*|^2, the gaps at y and w, and the shifts' errors.
"""

import math

import numpy as np
import pytest
import torch
from quadratics import Descent, Quadratic, nesterovs_worst, similar_shards
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from torch_acgd import ACGD, ADIANA, CGD, DCGD, DIANA, compressors, prox
from torch_acgd.logistic import Dataset, Problem, solve
from torch_acgd.optim import coefficients

pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value) encountered")
OMEGAS = {"none": 0, "rand_k:0.5": 1, "rand_k:0.125": 7}


def expectation(measure, problem, method, compressor, steps, every=5, seeds=4, **settings):
    """The steps k, and the mean over seeds of `measure` after each."""
    runs = [
        Descent(problem, method, compressor, seed=seed, **settings)
        for seed in range(1 if compressor == "none" else seeds)
    ]
    means = [np.mean([measure(run.advance(every)) for run in runs], axis=0) for _ in range(steps // every)]
    return np.arange(every, steps + 1, every), np.array(means)


def gap(run):
    return run.problem.gap(run["y"])


def spoil(monkeypatch, name, change):
    """From now on, the formula `name` gives ``change(formula, *arguments)``."""
    formula = getattr(coefficients, name)
    monkeypatch.setattr(coefficients, name, lambda *arguments: change(formula, *arguments))


def cgd_bound_holds(compressor, L=1.0):
    f = nesterovs_worst(16)
    k, gaps = expectation(gap, f, CGD, compressor, 300, L=L)
    return (gaps <= (1 + OMEGAS[compressor]) * f.minimum @ f.minimum / k).all()


@pytest.mark.parametrize("compressor", OMEGAS)
def test_theorem_1(compressor):
    assert cgd_bound_holds(compressor)


def test_theorem_1_fails_with_wrong_steps(monkeypatch):
    assert not cgd_bound_holds("none", L=50)
    monkeypatch.setattr(CGD, "_variance_weight", 0)
    assert not cgd_bound_holds("rand_k:0.125")


def convex_bound_holds(compressor, method=ACGD):
    f = nesterovs_worst(40)
    k, gaps = expectation(gap, f, method, compressor, 300, L=1, mu=0)
    return (gaps <= 2 * (1 + OMEGAS[compressor]) ** 2 * f.minimum @ f.minimum / (k + 1) ** 2).all()


def strongly_convex_bound_holds(compressor, method=ACGD, mu=0.004):
    f = nesterovs_worst(40, mu)

    def gap_and_potential(run):
        return gap(run), 2 / mu * gap(run) + np.square(run["z"] - f.minimum).sum()

    k, values = expectation(gap_and_potential, f, method, compressor, 300, L=1, mu=mu)
    first = f.gap(np.zeros(f.size))
    bounds = [2 * first, 2 / mu * first + f.minimum @ f.minimum]  # the appendix drops the first 2
    return (values <= np.outer((1 - math.sqrt(mu) / (1 + OMEGAS[compressor])) ** k, bounds)).all()


acgd_theorems = pytest.mark.parametrize(
    ("bound_holds", "formula"),
    [(convex_bound_holds, "acgd_convex"), (strongly_convex_bound_holds, "acgd_strongly_convex")],
)


@acgd_theorems
@pytest.mark.parametrize("compressor", OMEGAS)
def test_theorems_2_and_3(bound_holds, formula, compressor):
    assert bound_holds(compressor)


@acgd_theorems
def test_theorems_2_and_3_fail_without_momentum_or_omega(bound_holds, formula, monkeypatch):
    assert not bound_holds("none", CGD)
    spoil(monkeypatch, formula, lambda right, eta, other, omega: right(eta, other, 0.0))
    assert not bound_holds("rand_k:0.5")


def theorem_4(L, mu, omega, n):
    """The paper's parameters, written out again: the tests must not take them from the code under test."""
    p = min(1, max(1, math.sqrt(n / (32 * omega)) - 1) / (2 * (1 + omega)))
    eta = min(1 / (2 * L), n / (64 * omega * (2 * p * (omega + 1) + 1) ** 2 * L))
    theta1 = min(1 / 4, math.sqrt(eta * mu / p))
    gamma = eta / (2 * (theta1 + eta * mu))
    return p, eta, theta1, 1 / 2, gamma, 1 - gamma * mu, 1 / (1 + omega)


def lyapunov_contracts(compressor="rand_k:0.5", n=8, window=40):
    f = similar_shards(n, 8, mu=0.1)
    omega = compressors.get(compressor).omega(f.size)
    p, eta, theta1, theta2, gamma, beta, alpha = theorem_4(f.L, f.mu, omega, n)

    def psi(run):
        shift_error = np.square(run["worker_shifts"] - f.gradients(run["w"])).sum() / n
        return (
            np.square(run["z"] - f.minimum).sum()
            + 2 * gamma * beta / theta1 * f.gap(run["y"])
            + 2 * gamma * beta * theta2 * (1 + theta1) / (theta1 * p) * f.gap(run["w"])
            + 8 * gamma * eta * omega / (alpha * theta1 * n) * shift_error
        )

    means = np.append(
        psi(Descent(f, ADIANA, compressor)), expectation(psi, f, ADIANA, compressor, 240, window)[1]
    )
    rate = 1 - min(alpha / 4, p / 8, math.sqrt(eta * f.mu * p) / 4)
    return (means[1:] <= rate**window * means[:-1]).all()


@pytest.mark.parametrize(("compressor", "n"), [("rand_k:0.5", 8), ("rand_k:0.25", 2), ("natural", 40)])
def test_theorem_4(compressor, n):
    assert lyapunov_contracts(compressor, n)


@pytest.mark.parametrize(
    "wrong",
    [
        pytest.param(lambda c: c._replace(eta=100 * c.eta), id="a long step"),
        pytest.param(lambda c: c._replace(p=0.0), id="w never moves"),
        pytest.param(lambda c: c._replace(gamma_over_eta=0.0), id="no momentum"),
    ],
)
def test_theorem_4_fails_with_wrong_coefficients(wrong, monkeypatch):
    spoil(monkeypatch, "adiana_exact", lambda right, *arguments: wrong(right(*arguments)))
    assert not lyapunov_contracts()


def test_theorem_4_fails_if_the_shifts_do_not_learn(monkeypatch):
    monkeypatch.setattr(ADIANA, "shift_rate", lambda *_: 1e-9)
    assert not lyapunov_contracts()


@pytest.mark.parametrize(("omega", "n"), [(1.0, 3), (0.125, 60)])
def test_exact_adiana_is_algorithm_2_line_by_line(omega, n):
    """With a compressor that has no randomness, so that plain NumPy can follow."""
    half = compressors.Compressor(
        lambda x, seed: x.half().view(torch.uint8), lambda payload, *_: payload.view(torch.half), omega
    )

    def compress(v):
        return torch.from_numpy(v).half().double().numpy()

    f = similar_shards(n, 5, mu=0.1)
    p, eta, theta1, theta2, gamma, beta, alpha = theorem_4(f.L, f.mu, omega, n)
    run = Descent(f, ADIANA, half, prox=prox.box(-0.5, 0.5))
    assert run.optimizer.coefficients().p == pytest.approx(p)
    y = z = w = np.zeros(f.size)
    h, heads = np.zeros((n, f.size)), []
    for _ in range(20):
        x = theta1 * z + theta2 * w + (1 - theta1 - theta2) * y
        g = h.mean(0) + compress(f.gradients(x) - h).mean(0)
        h = h + alpha * compress(f.gradients(w) - h)
        heads.append(not np.allclose(run.advance()["w"], w, rtol=0, atol=1e-12))
        w, y = y if heads[-1] else w, (x - eta * g).clip(-0.5, 0.5)
        z = beta * z + (1 - beta) * x + gamma / eta * (y - x)
        for name, expected in {"y": y, "z": z, "w": w, "worker_shifts": h}.items():
            np.testing.assert_allclose(run[name], expected, rtol=0, atol=1e-12)
    assert any(heads)


def test_the_coin_falls_with_probability_p():
    run = Descent(similar_shards(2, 4, mu=1e-4), ADIANA, "rand_k:0.5")
    points = [run.advance()["w"].tobytes() for _ in range(800)]
    assert len(set(points)) / 800 == pytest.approx(1 / 4, abs=0.05)


def test_dcgd_levels_off_where_diana_converges():
    f = similar_shards(4, 8, mu=0.2)
    assert gap(Descent(f, DCGD, "rand_k:0.5").advance(400)) > 1e-3
    assert gap(Descent(f, DIANA, "rand_k:0.5").advance(400)) < 1e-20


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        (prox.l1(0.5), [1.5, 0, -0.5]),
        (prox.l2(1.0), [1, 0.125, -0.5]),
        (prox.box(0, 1), [1, 0.25, 0]),
        (lambda x, step: x / x.norm().clamp(min=1), np.array([2, 0.25, -1]) / 2.25),
    ],
)
def test_proximal_terms(operator, expected):
    f = Quadratic([np.eye(3)] * 2, [[3, 1, -1], [1, -0.5, -1]])
    run = Descent(f, ADIANA, "natural", prox=operator).advance(250)
    np.testing.assert_allclose(run["y"], expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*penalty")
@pytest.mark.parametrize("method", ["adiana", "adiana-tuned"])
def test_l1_matches_scikit_learn(method):
    features, labels = load_breast_cancer(return_X_y=True)
    features, l1, l2 = scale(features), 0.03, 0.05
    theirs = LogisticRegression(
        penalty="elasticnet",
        solver="saga",
        C=1 / (len(labels) * (l1 + l2)),
        l1_ratio=l1 / (l1 + l2),
        fit_intercept=False,
        tol=1e-10,
        max_iter=10_000,
        random_state=0,
    ).fit(features, labels)
    expected = theirs.coef_[0]
    data = Dataset.from_arrays(features, labels)
    problem = Problem(data, 10, l2, l1)
    ours = np.array(solve(problem, method, "natural", tol=1e-14, max_rounds=3000).weights)
    np.testing.assert_allclose(problem.optimum.x, expected, atol=1e-7)
    np.testing.assert_allclose(ours, expected, atol=1e-5)
    assert (expected == 0).sum() > 5 and np.array_equal(ours == 0, expected == 0)
    assert np.abs(solve(Problem(data, 10, l2, l1 / 2), method).weights - expected).max() > 1e-2
