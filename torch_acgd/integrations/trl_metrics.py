"""TRL's SFT and DPO trainers gather their metrics in every step, which would make local steps wait for the link.

Under local steps each rank keeps its own instead, and they are averaged over the ranks when they are logged.
"""

import functools
import inspect
import statistics
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..comm.communicator import Communicator
from ..utils import compat


def trl_modules(trainer: object) -> set[str]:
    """The modules that define whichever of TRL's SFT and DPO trainers this is, wherever TRL keeps them."""
    classes = (cls for cls in type(trainer).__mro__ if cls.__name__ in ("SFTTrainer", "DPOTrainer"))
    return {cls.__module__ for cls in classes if cls.__module__.startswith("trl.")}


class DeferredMetrics:
    def __init__(self, trainer: Any, comm: Communicator) -> None:
        self._trainer, self._comm = trainer, comm
        self._tokens_of_all, self._modules = compat.trl_tokens(trainer), trl_modules(trainer)

    def training_step(self, step: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        accelerator, names = self._trainer.accelerator, ("gather", "gather_for_metrics")
        real = {name: getattr(accelerator, name) for name in names}
        vars(accelerator).update(
            {name: functools.partial(self._gather, gather) for name, gather in real.items()}
        )
        try:
            return step(*args, **kwargs)
        finally:
            vars(accelerator).update(real)

    def _gather(self, gather: Callable[..., Any], tensor: Any, *args: Any, **kwargs: Any) -> Any:
        """In a training step, TRL gathers only metrics. Any other caller, such as a subclass, gets a real gather."""
        caller = getattr(inspect.currentframe(), "f_back", None)
        if caller and caller.f_globals.get("__name__") in self._modules:
            return torch.atleast_1d(tensor.detach())
        return gather(tensor, *args, **kwargs)

    def merge(self) -> None:
        """Give every rank the metrics of all. All ranks must call it, and repeating it changes nothing."""
        metrics = compat.trl_metrics(self._trainer)
        mine = dict(metrics), compat.trl_tokens(self._trainer) - self._tokens_of_all
        by_rank, tokens = zip(*self._comm.all_gather_objects(mine), strict=True)
        self._tokens_of_all += sum(tokens)
        compat.set_trl_tokens(self._trainer, self._tokens_of_all)
        for name in {name for each in by_rank for name in each}:
            metrics[name] = [
                statistics.fmean(values) for values in zip(*(each[name] for each in by_rank), strict=True)
            ]
        if "num_tokens" in metrics:
            metrics["num_tokens"] = [self._tokens_of_all]
