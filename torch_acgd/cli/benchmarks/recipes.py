"""A recipe names an optimizer and a way to communicate."""

from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer

from ... import ADIANA


class Recipe(NamedTuple):
    optimizer: str | None  # "SGD", "AdamW", "Adagrad" or "ADIANA"
    hook: str  # a name that `hooks.wrap` takes, or a peer's
    lr: float | None = None
    seed: int = 0
    shift_rate: float | None = None
    local_steps: int | str = 1
    options: tuple[tuple[str, Any], ...] = ()  # further keywords, for `register` or for the peer
    link: str | None = None  # such as "10mbit", for a method whose result depends on it

    def describe(self) -> str:
        """Name the way in which it communicates."""
        words = [self.hook]
        if self.local_steps != 1:
            words.append(f"H={self.local_steps}")
        if self.link:
            words.append(self.link)
        words += [f"{name}={value}" for name, value in self.options]
        if self.shift_rate is not None:
            words.append(f"shift_rate={self.shift_rate}")
        return ", ".join(words)

    def make_optimizers(self, model: nn.Module) -> list[Optimizer]:
        weights, lr = list(model.parameters()), self.lr
        match self.optimizer:
            case None:
                return []
            case "SGD":
                return [torch.optim.SGD(weights, lr or 0.03, momentum=0.9, nesterov=True)]
            case "AdamW":
                return [torch.optim.AdamW(weights, lr or 1e-3, (0.9, 0.99), weight_decay=0.0, fused=True)]
            case "Adagrad":
                return [torch.optim.Adagrad(weights, lr or 0.1, fused=True)]
            case "ADIANA":
                return [ADIANA(weights, lr)]
        raise ValueError(f"A recipe cannot use the optimizer {self.optimizer!r}.")
