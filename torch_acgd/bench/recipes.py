"""A recipe names an optimizer and a way to communicate. `prepare` applies one to a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .. import ADIANA
from ..distributed.rounds.flattening import hidden_matrices
from ..distributed.state import RankState
from . import hooks, peers


class Recipe(NamedTuple):
    optimizer: str  # "SGD", "AdamW", "Adagrad", "Muon", "DeMo", "ADIANA" or "adaptive ADIANA"
    hook: str  # a name that `hooks.wrap` takes, or a peer's
    lr: float | None = None
    seed: int = 0
    shift_rate: float | None = None
    sorted_shards: bool = False
    local_steps: int = 1
    options: tuple[tuple[str, Any], ...] = ()  # further keywords, for `register` or for the peer

    def describe(self) -> str:
        """How it communicates."""
        words = [self.hook, *([f"H={self.local_steps}"] if self.local_steps > 1 else [])]
        words += [f"{name}={value}" for name, value in self.options]
        words += ["no shifts"] * (self.shift_rate == 0) + [f"shift_rate={self.shift_rate}"] * bool(
            self.shift_rate
        )
        return ", ".join(words)


def make_optimizer(name: str, model: nn.Module, lr: float | None) -> Optimizer:
    if name == "SGD":
        return torch.optim.SGD(model.parameters(), lr or 0.03, momentum=0.9, nesterov=True)
    if name == "AdamW":
        return _adamw(list(model.parameters()), lr)
    if name == "Adagrad":
        return torch.optim.Adagrad(model.parameters(), lr or 0.1, fused=True)
    return ADIANA(model.parameters(), lr, adaptive=name == "adaptive ADIANA")


def _adamw(parameters: list[Any], lr: float | None) -> Optimizer:
    return torch.optim.AdamW(parameters, lr or 1e-3, betas=(0.9, 0.99), weight_decay=0.0, fused=True)


def _muon_and_adamw(model: nn.Module, lr: float | None) -> list[Optimizer]:
    """Muon takes the hidden matrices, with its steps scaled so that one rate serves both optimizers."""
    hidden: set[Tensor] = {matrix for matrix in hidden_matrices(model) if matrix.dim() == 2}
    matrices, others = ([p for p in model.parameters() if (p in hidden) == side] for side in (True, False))
    muon = torch.optim.Muon(matrices, lr or 1e-3, weight_decay=0.0, adjust_lr_fn="match_rms_adamw")
    return [muon, _adamw(others, lr)]


class Prepared(NamedTuple):
    model: nn.Module  # the one to call
    optimizers: list[Optimizer]
    state: RankState | None = None

    def zero_grad(self) -> None:
        for optimizer in self.optimizers:
            optimizer.zero_grad()

    def step(self) -> None:
        for optimizer in self.optimizers:
            optimizer.step()


@contextmanager
def prepare(model: nn.Module, recipe: Recipe) -> Iterator[Prepared]:
    options = dict(recipe.options)
    if recipe.hook == peers.DEMO:
        optimizers = [peers.demo(model, recipe.lr, **options)]
    elif recipe.optimizer == "Muon":
        optimizers = _muon_and_adamw(model, recipe.lr)
    else:
        optimizers = [make_optimizer(recipe.optimizer, model, recipe.lr)]
    if recipe.hook == peers.DILOCO:
        with peers.diloco(model, optimizers[0], recipe.local_steps, **options):
            yield Prepared(model, optimizers)
    elif recipe.hook in (peers.DEMO, hooks.NO_COMMUNICATION):
        yield Prepared(model, optimizers)
    else:
        options |= {"shift_rate": recipe.shift_rate, "seed": recipe.seed, "local_steps": recipe.local_steps}
        ddp, state = hooks.wrap(model, recipe.hook, optimizers, **options)
        yield Prepared(ddp, optimizers, state)
