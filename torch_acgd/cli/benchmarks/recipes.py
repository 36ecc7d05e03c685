"""A recipe names an optimizer and a way to communicate."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ... import ADIANA
from ...engine.rounds.flattening import hidden_matrices
from . import peers


class Recipe(NamedTuple):
    optimizer: str | None  # "SGD", "AdamW", "Adagrad", "Muon", "DeMo", "ADIANA" or "adaptive ADIANA"
    hook: str  # a name that `hooks.wrap` takes, or a peer's
    lr: float | None = None
    seed: int = 0
    shift_rate: float | None = None
    sorted_shards: bool = False
    local_steps: int | str = 1
    options: tuple[tuple[str, Any], ...] = ()  # further keywords, for `register` or for the peer
    link: str | None = None  # such as "10mbit", for a method whose result depends on it

    def describe(self) -> str:
        """How it communicates."""
        words = [self.hook, *([f"H={self.local_steps}"] if self.local_steps != 1 else [])]
        words += [self.link] if self.link else []
        words += [f"{name}={value}" for name, value in self.options]
        words += ["no shifts"] * (self.shift_rate == 0) + [f"shift_rate={self.shift_rate}"] * bool(
            self.shift_rate
        )
        return ", ".join(words)

    def make_optimizers(self, model: nn.Module) -> list[Optimizer]:
        parameters, lr = list(model.parameters()), self.lr
        match self.optimizer:
            case None:
                return []
            case "SGD":
                return [torch.optim.SGD(parameters, lr or 0.03, momentum=0.9, nesterov=True)]
            case "AdamW":
                return [_adamw(parameters, lr)]
            case "Adagrad":
                return [torch.optim.Adagrad(parameters, lr or 0.1, fused=True)]
            case "Muon":
                return _muon_and_adamw(model, lr)
            case peers.DEMO:
                return [peers.demo(model, lr, **dict(self.options))]
        return [ADIANA(parameters, lr, adaptive=self.optimizer == "adaptive ADIANA")]


def _adamw(parameters: list[Any], lr: float | None) -> Optimizer:
    return torch.optim.AdamW(parameters, lr or 1e-3, betas=(0.9, 0.99), weight_decay=0.0, fused=True)


def _muon_and_adamw(model: nn.Module, lr: float | None) -> list[Optimizer]:
    """Muon takes the hidden matrices, with its steps scaled so that one rate serves both optimizers."""
    hidden: set[Tensor] = {matrix for matrix in hidden_matrices(model) if matrix.dim() == 2}
    matrices, others = ([p for p in model.parameters() if (p in hidden) == side] for side in (True, False))
    muon = torch.optim.Muon(matrices, lr or 1e-3, weight_decay=0.0, adjust_lr_fn="match_rms_adamw")
    return [muon, _adamw(others, lr)]
