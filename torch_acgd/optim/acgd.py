"""ACGD: Algorithm 1 of the paper."""

import math
from typing import Any, Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..compressors import Compressor
from ..kernels.updates import Update
from . import coefficients, keywords
from .base import CompressedOptimizer, Group
from .coefficients import AcgdCoefficients
from .update import Rule


class ACGD(CompressedOptimizer):
    """Accelerated compressed gradient descent (Li, Kovalev, Qian and Richtárik, 2020).

    The parameters hold the training weights x, or in evaluation mode the evaluation weights y.
    With p = 1 + the omega of the gradient g received::

        y+ = x - (eta/p) g
        z+ = (1 - beta) z + beta x - eta/(gamma p) g
        x+ = theta y+ + (1 - theta) z+          theta = p/(p + q), beta = q/p, gamma = q

    This constructor builds the practical form, which no theorem covers: eta = lr and
    q = (1 - momentum)/(1 + momentum). Without compression it is ``SGD(nesterov=True)``. ``momentum=None``
    follows the convex schedule instead: theta = k/(k + 2), beta = 0 and gamma = 2p/(k + 2) at step k.

    With `compressor`, the optimizer compresses gradients itself, as on the paper's single machine, unless
    it is passed to `register`. There omega is that of the averaged gradient, and the hook adds its shifts, which
    no theorem covers. ACGD has no proximal step.

    >>> import torch
    >>> w = torch.ones(1, requires_grad=True)
    >>> optimizer = ACGD.from_theory([w], L=2.0, mu=0.5)
    >>> (w**2 / 2).backward()
    >>> optimizer.step()
    >>> with optimizer.evaluating():
    ...     w.item()
    0.5
    """

    _method = "ACGD"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.03,
        *,
        momentum: float | None = 0.9,
        weight_decay: float = 0.0,
        compressor: str | Compressor | None = None,
        seed: int = 0,
        **torch_keywords: Any,
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        super().__init__(params, keywords.with_keywords(defaults, torch_keywords, usual={}), compressor, seed)

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        L: float,
        mu: float = 0.0,
        compressor: str | Compressor | None = None,
        seed: int = 0,
    ) -> Self:
        """The exact form for an L-smooth, mu-strongly convex function: Theorem 3, or Theorem 2 if mu = 0.

        The theorems are about one machine. On n workers it uses omega/n and the hook's shifts, unproven.
        """
        return cls._from_theory(params, "exact", L, mu, compressor=compressor, seed=seed)

    def shift_rate(self, omega: float, workers: int) -> float | None:
        return 0.0 if workers == 1 else None

    def coefficients(self, group: int = 0) -> AcgdCoefficients:
        """The coefficients of this group's next step."""
        return self._coefficients(self.param_groups[group])

    def _coefficients(self, group: Group) -> AcgdCoefficients:
        eta, omega = float(group["lr"]), self._real_source().variance
        if group["form"] == "exact":
            eta, q = eta / group["L"], math.sqrt(group["mu"] / group["L"])
        else:
            q = 0.0 if group["momentum"] is None else (1 - group["momentum"]) / (1 + group["momentum"])
        if q == 0:
            return coefficients.acgd_convex(eta, group["steps"], omega)
        return coefficients.acgd_strongly_convex(eta, q, omega)

    def _buffers(self, group: Group) -> tuple[str, ...]:
        return ("y", "z")

    def _rule(self, group: Group, step: int) -> Rule:
        c, decay = self._coefficients(group), group.get("weight_decay", 0)
        y_rate, z_rate = c.eta / c.p, c.eta / (c.gamma * c.p)
        return Rule(Update(y_rate, z_rate, z_to_x=c.beta, x_to_z=1 - c.theta, decay=decay))
