"""The coefficients of each form of the update rules. Only the `exact` ones come with a theorem."""

import math
from typing import NamedTuple


class AcgdCoefficients(NamedTuple):
    eta: float
    p: float
    theta: float
    beta: float
    gamma: float


class AdianaCoefficients(NamedTuple):
    eta: float
    theta1: float
    theta2: float
    beta: float
    gamma_over_eta: float  # a constant even where a schedule takes eta to zero
    p: float


def acgd_strongly_convex(eta: float, q: float, omega: float) -> AcgdCoefficients:
    """Theorem 3, where eta = 1/L and q = sqrt(mu/L)."""
    p = 1 + omega
    return AcgdCoefficients(eta, p, theta=p / (p + q), beta=q / p, gamma=q)


def acgd_convex(eta: float, k: int, omega: float) -> AcgdCoefficients:
    """Theorem 2 at step k. theta is that of step k + 1, since a step ends by forming the next x."""
    p = 1 + omega
    return AcgdCoefficients(eta, p, theta=(k + 1) / (k + 3), beta=0.0, gamma=2 * p / (k + 2))


def adiana_exact(L: float, mu: float, omega: float, n: int) -> AdianaCoefficients:
    """Theorem 4."""
    p, eta = 1.0, 1 / (2 * L)
    if omega > 0:
        p = min(1, max(1, math.sqrt(n / (32 * omega)) - 1) / (2 * (1 + omega)))
        eta = min(eta, n / (64 * omega * (2 * p * (omega + 1) + 1) ** 2 * L))
    theta1 = min(1 / 4, math.sqrt(eta * mu / p))
    gamma = eta / (2 * (theta1 + eta * mu))
    return AdianaCoefficients(eta, theta1, 1 / 2, 1 - gamma * mu, gamma / eta, p)


def adiana_tuned(L: float, mu: float, omega: float, n: int) -> AdianaCoefficients:
    """One message a step, unproven.

    A shift lags 1 + omega steps behind x, so fast movement raises the compression error, which momentum amplifies.
    Two limits keep that feedback stable: a shorter step once omega/n passes 1/6, and a smaller share of the step for
    the momentum. Without them it diverges at L/mu = 1000, for n = 1 with omega = 3 and for n = 20 with omega = 19.

    Their constants come from quadratics. There, with noise like that of `rand_k`, a step maps the second moments
    of y, z and the shifts linearly, so the method converges in mean square if that map's spectral radius is below 1.
    """
    eta = 1 / (L * max(1 + 2 * omega / n, 8 * omega / n))
    inertial = eta / max(1, omega * math.sqrt(eta * L * omega / n))
    theta1 = math.sqrt(inertial * mu) / 2
    gamma = inertial / (2 * (theta1 + inertial * mu))
    return AdianaCoefficients(eta, theta1, 0.0, 1 - gamma * mu, gamma / eta, p=1.0)


def adiana_practical(lr: float, momentum: float, adaptive: bool) -> AdianaCoefficients:
    """A steady gradient moves x as far as under Nesterov SGD, or under AdamW if `adaptive`."""
    theta2 = momentum / 2
    theta1 = (1 - momentum) * (1 + theta2)
    gamma = lr if adaptive else lr / (1 - momentum)
    return AdianaCoefficients(theta1 * gamma, theta1, theta2, 1.0, 1 / theta1, p=1.0)
