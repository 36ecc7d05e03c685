"""What a timed step computes: one of our models, or the user's own."""

import copy
import functools
import os
import pkgutil
import re
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import models

WORKLOADS = (
    "resnet18, transformer, transformer-110M, linear-1M (or any number of millions), "
    "or package.module:function, which returns your model and one batch"
)


def any_loss(outputs: Any) -> Tensor:
    """The model's own loss, or else the mean square of its outputs, which is as good for timing."""
    if isinstance(outputs, Mapping) and outputs.get("loss") is not None:
        return outputs["loss"]
    if isinstance(outputs, Tensor):
        return outputs.float().square().mean()
    if isinstance(outputs, Mapping):
        outputs = list(outputs.values())
    items = outputs if isinstance(outputs, list | tuple) else ()
    losses = [any_loss(item) for item in items if isinstance(item, Tensor) and item.requires_grad]
    if not losses:
        raise ValueError(
            "The model returned no tensor to take a loss of. Return a loss function as a third item."
        )
    return torch.stack(losses).sum()


class Workload(NamedTuple):
    build: Callable[[], nn.Module]
    inputs: Callable[[], Any]  # a tensor, a tuple of arguments, or a dict of keywords
    in_bf16: bool = False  # under autocast, on a GPU
    loss: Callable[[Any], Tensor] = any_loss


def call(model: nn.Module, inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, tuple) else model(inputs)


def on_device(inputs: Any, device: torch.device) -> Any:
    if isinstance(inputs, Mapping):
        return {name: on_device(value, device) for name, value in inputs.items()}
    if isinstance(inputs, list | tuple):
        return (tuple if isinstance(inputs, tuple) else list)(on_device(value, device) for value in inputs)
    return inputs.to(device) if isinstance(inputs, Tensor) else inputs


def is_users(name: str) -> bool:
    return ":" in name


@functools.cache
def _users(name: str) -> Workload:
    if os.getcwd() not in sys.path:  # as under `python -m`
        sys.path.insert(0, os.getcwd())
    try:
        function = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"--model {name} cannot be imported: {error}. Write it as package.module:function."
        ) from None
    result = function() if callable(function) else None
    if not isinstance(result, tuple) or len(result) not in (2, 3) or not isinstance(result[0], nn.Module):
        raise ValueError(
            f"--model {name} must be a function that returns (model, batch) or (model, batch, loss)."
        )
    model, batch, *loss = result
    return Workload(lambda: copy.deepcopy(model), lambda: batch, False, *loss)


def workload(name: str) -> Workload:
    if is_users(name):
        return _users(name)
    if match := re.fullmatch(r"linear-([1-9]\d*)M", name):
        return Workload(lambda: models.tanh_stack(int(match[1])), lambda: torch.randn(1, 1000))
    known = {
        "resnet18": Workload(models.resnet18, lambda: torch.randn(16, 3, 32, 32)),
        "transformer": Workload(
            lambda: models.Transformer(256, 64, 384, 6), lambda: torch.randint(256, (2, 64))
        ),
        "transformer-110M": Workload(
            lambda: models.Transformer(16384, 1024, 768, 12),
            lambda: torch.randint(16384, (8, 1024)),
            in_bf16=True,
        ),
    }
    if name not in known:
        raise ValueError(f"--models cannot hold {name!r}. Choose from {WORKLOADS}.")
    return known[name]
