"""ADIANA: Algorithm 2 of the paper."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..arguments import check_range
from ..compressors import Compressor
from ..kernels.hashing import derive
from ..shifts import Message, Turn
from . import coefficients, rules
from .base import Closure, CompressedOptimizer, Group
from .batches import Batch
from .replay import Replay, refusing_accumulation


class ADIANA(CompressedOptimizer):
    """Accelerated DIANA (Li, Kovalev, Qian and Richtárik, 2020).

    The parameters hold x, or y in evaluation mode. g comes from shifted, compressed gradients::

        y+ = prox(x - eta g)
        z+ = beta z + (1 - beta) x + (gamma/eta) (y+ - x)
        w+ = y with probability p, else w
        x+ = theta1 z+ + theta2 w+ + (1 - theta1 - theta2) y+

    This constructor builds the practical form, which no theorem covers. It takes one gradient a step. With
    m = momentum: theta2 = m/2, theta1 = (1 - m)(1 + theta2), gamma = lr/(1 - m), eta = theta1 gamma and
    beta = p = 1. `lr`, `momentum` and `weight_decay` mean what they do in ``SGD(nesterov=True)``.

    Args:
        lr: None means 0.03, or 1e-3 if `adaptive`.
        adaptive: divide g by the root of its running square (`beta2`, `eps`), add the weight decay after that,
            and use gamma = lr. The settings then mean what they do in ``AdamW``.
        prox: ``prox(tensor, step)`` returns the proximal point; see `torch_acgd.prox`.
        compressor: compress gradients in this process, unless the optimizer is passed to `register`.

    >>> w = torch.ones(3, requires_grad=True)
    >>> optimizer = ADIANA([w], lr=0.1, compressor="natural")
    >>> for _ in range(200):
    ...     optimizer.zero_grad()
    ...     (w - 2).square().sum().backward()
    ...     optimizer.step()
    >>> optimizer.eval()
    >>> w.detach().round(decimals=3).tolist()
    [2.0, 2.0, 2.0]
    """

    _method = "ADIANA"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        adaptive: bool = False,
        beta2: float = 0.99,
        eps: float = 1e-8,
        prox: rules.Prox | None = None,
        compressor: str | Compressor | None = None,
        seed: int = 0,
    ) -> None:
        lr = lr if lr is not None else 1e-3 if adaptive else 0.03
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        super().__init__(
            params, {**defaults, "adaptive": adaptive, "beta2": beta2, "eps": eps}, compressor, seed, prox
        )

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        L: float,
        mu: float,
        compressor: str | Compressor | None = None,
        prox: rules.Prox | None = None,
        tuned: bool = False,
        seed: int = 0,
    ) -> Self:
        """The exact form of Theorem 4, for L-smooth worker losses whose mean is mu-strongly convex.

        It needs ``step(closure)``, and calls the closure at x and again at w. The second call sees the same
        random numbers and leaves no trace in modules' buffers. ``tuned=True`` is an unproven preset for the
        same problems, with one gradient and one message a step, and no need of a closure.
        """
        check_range("mu", mu, ends="()")
        return cls._from_theory(params, "tuned" if tuned else "exact", L, mu, compressor, seed, prox)

    def shift_rate(self, omega: float, workers: int) -> float | None:
        return 1 / (1 + omega) if self.theoretical else None

    def coefficients(self, group: int = 0) -> rules.AdianaCoefficients:
        """The coefficients of this group's next step."""
        return self._coefficients(self.param_groups[group])

    def _coefficients(self, group: Group) -> rules.AdianaCoefficients:
        if group["form"] == "practical":
            return coefficients.adiana_practical(float(group["lr"]), group["momentum"], group["adaptive"])
        formula = coefficients.adiana_exact if group["form"] == "exact" else coefficients.adiana_tuned
        omega, workers = (self._channel.omega, self._channel.workers) if self._channel else (0.0, 1)
        c = formula(group["L"], group["mu"], omega, workers)
        return c._replace(eta=c.eta * float(group["lr"]))

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if group["form"] == "practical":
            check_range("momentum", group["momentum"], high=1)
            check_range("beta2", group["beta2"], high=1)
            check_range("eps", group["eps"])
            if not isinstance(group["adaptive"], int):
                raise TypeError(f"adaptive cannot be {group['adaptive']!r}. Choose True or False.")
            if group["adaptive"] and self.prox is not None:
                raise ValueError(
                    "prox with adaptive=True would find the wrong minimum. Use only one of the two."
                )

    def _buffers(self, group: Group) -> tuple[str, ...]:
        return (
            ("y", "z", "w")
            if group["form"] == "exact"
            else ("y", "z", "square")[: 2 + bool(group.get("adaptive"))]
        )

    def _first_turn(self, form: str | None) -> Turn:
        return Turn(Message.X, moves_shifts=form != "exact")

    def _update(self, group: Group, step: int, batch: Batch) -> None:
        x, y, g, c = batch["x"], batch["y"], batch["g"], self._coefficients(group)
        decay = group.get("weight_decay")
        if "square" in batch:
            g, factor = rules.normalize(g, batch["square"], step, group["beta2"], group["eps"])
            c = c._replace(eta=c.eta * factor)
            if decay:
                torch._foreach_add_(g, x, alpha=decay / factor)
        elif decay:
            g = list(torch._foreach_add(g, x, alpha=decay))
        if "w" in batch and derive(self.seed, self.steps, Message.COIN) < c.p * 2**63:
            torch._foreach_copy_(batch["w"], y)
        rules.adiana(x, y, batch["z"], batch.get("w"), g, c, self.prox)

    def _evaluate(self, closure: Closure | None) -> tuple[Any, dict[Tensor, Tensor]]:
        if not self.needs_closure:
            return super()._evaluate(closure)
        if hasattr(self, "found_inf"):
            raise RuntimeError("Exact ADIANA cannot run under a GradScaler. Use bf16 or fp32, or tuned=True.")
        if closure is None:
            raise RuntimeError(
                "Exact ADIANA takes two gradients a step. Call step(closure), or use tuned=True."
            )
        parameters = self.all_parameters()
        replay = Replay(parameters[0].device)
        with refusing_accumulation(parameters):
            loss, gradients = super()._evaluate(closure)
        if self._channel is not None and self._channel.omega > 0:  # otherwise there are no shifts to teach
            # A copy, since DDP may hand out the same memory for the next gradient.
            gradients = {parameter: g.clone() for parameter, g in gradients.items()}
            self._teach_shifts(closure, replay)
        for parameter in parameters:
            parameter.grad = None
        return loss, gradients

    def _teach_shifts(self, closure: Closure, replay: Replay) -> None:
        """Send the gradient at w. That message moves the shifts, and has no other use."""
        started = [(p, state["w"]) for p, state in self.state.items() if state.get("step")]
        points = [p.clone() for p, _ in started]
        first, self.turn = self.turn, Turn(Message.W)
        try:
            for parameter, w in started:
                parameter.copy_(w)
            for parameter in self.all_parameters():
                parameter.grad = None
            torch.clear_autocast_cache()  # an enclosing autocast holds its casts of x
            with replay.again():
                super()._evaluate(closure)
        finally:
            self.turn = first
            for (parameter, _), x in zip(started, points, strict=True):
                parameter.copy_(x)
            torch.clear_autocast_cache()
