"""The unaccelerated methods that the paper compares with. All take the step x+ = prox(x - eta g)."""

from typing import Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..compressors import Compressor
from ..kernels.updates import Update
from .base import CompressedOptimizer, Group
from .update import Prox, Rule


class _Descent(CompressedOptimizer):
    _variance_weight: int  # the c of the theorem's step size, 1 / (L (1 + c omega/n))

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.03,
        *,
        prox: Prox | None = None,
        compressor: str | Compressor | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(params, {"lr": lr}, compressor, seed, prox)

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        L: float,
        mu: float = 0.0,
        compressor: str | Compressor | None = None,
        prox: Prox | None = None,
        seed: int = 0,
    ) -> Self:
        """The exact form for L-smooth losses. `mu` is checked, but does not enter the step size."""
        return cls._from_theory(params, "exact", L, mu, compressor=compressor, seed=seed, prox=prox)

    def shift_rate(self, omega: float, workers: int) -> float | None:
        return 0.0

    def _rule(self, group: Group, step: int) -> Rule:
        eta = float(group["lr"])
        if group["form"] == "exact":
            eta /= group["L"] * (1 + self._variance_weight * self._source.variance)
        return Rule(Update(y_rate=eta))


class CGD(_Descent):
    """Compressed gradient descent on one machine. `from_theory` takes eta = 1 / (L (1 + omega))."""

    _method, _variance_weight = "CGD", 1


class DCGD(_Descent):
    """Distributed CGD, with no shifts. `from_theory` takes eta = 1 / (L (1 + 2 omega/n)).

    Where the workers' gradients differ at the optimum, it reaches only a neighbourhood of it.
    """

    _method, _variance_weight = "DCGD", 2


class DIANA(_Descent):
    """DCGD with shifts (Mishchenko et al., 2019).

    `from_theory` takes eta = 1 / (L (1 + 6 omega/n)) and the shift rate 1 / (1 + omega).
    """

    _method, _variance_weight = "DIANA", 6

    def shift_rate(self, omega: float, workers: int) -> float | None:
        return 1 / (1 + omega) if self.theoretical else None
