"""ADIANA: Algorithm 2 of the paper."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..compressors import Compressor
from ..kernels.hashing import Purpose, derive
from ..kernels.updates import Update
from ..utils.arguments import check_range
from . import coefficients, keywords
from .base import Closure, CompressedOptimizer, Group
from .coefficients import AdianaCoefficients
from .replay import Replay, refusing_accumulation
from .update import Prox, Rule


class ADIANA(CompressedOptimizer):
    """Accelerated DIANA (Li, Kovalev, Qian and Richtárik, 2020).

    The parameters hold the training weights x, or in evaluation mode the evaluation weights y.
    g comes from shifted, compressed gradients::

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
        prox: ``prox(tensor, step)`` returns the proximal point; see `torch_acgd.prox`. `adaptive` refuses it,
            since it would find the wrong minimum.
        compressor: compress gradients in this process, unless the optimizer is passed to `register`.
        torch_keywords: such as `betas`, `fused` or `maximize`. What cannot be honoured is refused by name.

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
        prox: Prox | None = None,
        compressor: str | Compressor | None = None,
        seed: int = 0,
        **torch_keywords: Any,
    ) -> None:
        if lr is None:
            lr = 1e-3 if adaptive else 0.03
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        defaults |= {"adaptive": adaptive, "beta2": beta2, "eps": eps}
        defaults = keywords.with_keywords(defaults, torch_keywords, usual={"momentum": 0.9, "beta2": 0.99})
        super().__init__(params, defaults, compressor, seed, prox)

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        L: float,
        mu: float,
        compressor: str | Compressor | None = None,
        prox: Prox | None = None,
        tuned: bool = False,
        seed: int = 0,
    ) -> Self:
        """The exact form of Theorem 4, for L-smooth worker losses whose mean is mu-strongly convex.

        It needs ``step(closure)``, and calls the closure at x and again at w. The second call sees the same
        random numbers and leaves no trace in modules' buffers. ``tuned=True`` is an unproven preset for the
        same problems, with one gradient and one message a step, and no need of a closure.
        """
        check_range("mu", mu, ends="()")
        form = "tuned" if tuned else "exact"
        return cls._from_theory(params, form, L, mu, compressor=compressor, seed=seed, prox=prox)

    @property
    def needs_closure(self) -> bool:
        return self.param_groups[0]["form"] == "exact"

    def shift_rate(self, omega: float, workers: int) -> float | None:
        return 1 / (1 + omega) if self.theoretical else None

    def coefficients(self, group: int = 0) -> AdianaCoefficients:
        """The coefficients of this group's next step."""
        return self._coefficients(self.param_groups[group])

    def _coefficients(self, group: Group) -> AdianaCoefficients:
        if group["form"] == "practical":
            return coefficients.adiana_practical(float(group["lr"]), group["momentum"], group["adaptive"])
        formula = coefficients.adiana_exact if group["form"] == "exact" else coefficients.adiana_tuned
        c = formula(group["L"], group["mu"], self._source.omega, self._source.workers)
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
                raise ValueError("prox with adaptive=True would find the wrong minimum. Drop one of them.")

    def _buffers(self, group: Group) -> tuple[str, ...]:
        if group["form"] == "exact":
            return ("y", "z", "w")
        return ("y", "z", "square") if group.get("adaptive") else ("y", "z")

    def _rule(self, group: Group, step: int) -> Rule:
        c, adaptive = self._coefficients(group), group.get("adaptive")
        # Adam's bias correction. Applying it to eta, eps and the decay, and not to the square, saves a pass.
        correction = (1 - group["beta2"] ** step) ** 0.5 if adaptive else 1.0
        eta, decay = c.eta * correction, group.get("weight_decay", 0) / correction
        update = Update(
            eta, c.gamma_over_eta * eta, 1 - c.beta, x_to_z=c.theta1, x_to_w=c.theta2, decay=decay
        )
        if adaptive:
            beta2, eps = group["beta2"], group["eps"] * correction
            update = update._replace(square_kept=beta2, square_added=1 - beta2, eps=eps)
        coin = group["form"] == "exact" and derive(self.seed, self.steps, Purpose.COIN) < c.p * 2**63
        return Rule(update, coin, z_gain=c.gamma_over_eta)

    def _evaluate(self, closure: Closure | None) -> tuple[Any, dict[Tensor, Tensor]]:
        if not self.needs_closure:
            return super()._evaluate(closure)
        if hasattr(self, "found_inf"):
            raise RuntimeError("Exact ADIANA cannot run under a GradScaler. Use bf16 or fp32, or tuned=True.")
        if closure is None:
            raise RuntimeError("Exact ADIANA takes two gradients. Call step(closure), or use tuned=True.")
        parameters = self.all_parameters()
        replay = Replay(parameters[0].device)
        with refusing_accumulation(parameters):
            loss, gradients = super()._evaluate(closure)
        if self._source.omega > 0:  # otherwise there are no shifts to move
            # A copy, since DDP may hand out the same memory for the next gradient.
            gradients = {parameter: g.clone() for parameter, g in gradients.items()}
            self._send_gradient_at_w(closure, replay)
        for parameter in parameters:
            parameter.grad = None
        return loss, gradients

    def _send_gradient_at_w(self, closure: Closure, replay: Replay) -> None:
        """Evaluate the closure at w. This second message only updates the shifts."""
        started = [(p, state["w"]) for p, state in self.state.items() if state.get("step")]
        points = [p.clone() for p, _ in started]
        source, first = self._source, self._source.next_gradient
        source.next_gradient = first._replace(purpose=Purpose.GRADIENT_AT_W, moves_shifts=True)
        try:
            for parameter, w in started:
                parameter.copy_(w)
            for parameter in self.all_parameters():
                parameter.grad = None
            torch.clear_autocast_cache()  # an enclosing autocast holds its casts of x
            with replay.again():
                super()._evaluate(closure)
        finally:
            source.next_gradient = first
            for (parameter, _), x in zip(started, points, strict=True):
                parameter.copy_(x)
            torch.clear_autocast_cache()
