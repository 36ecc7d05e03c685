"""``bench --suite auto``: whole runs of a workload, which may be the user's own model, under ``local_steps="auto"``."""

import argparse
import functools

import torch
from torch import Tensor, nn

from ..report import Report
from . import whole_runs
from .launch import under_torchrun
from .links import DEFAULT_LINKS
from .recipes import Recipe
from .tasks import Task
from .workloads import call, workload

_BATCHES, _LR = 32, 1e-3


class _WithBatches(nn.Module):
    """It takes the number of one of the workload's batches, and returns the loss on that."""

    def __init__(self, name: str) -> None:
        super().__init__()
        work = workload(name)
        self.model, self._loss = work.build(), work.loss
        self._batches = [work.inputs() for _ in range(_BATCHES)]

    def forward(self, numbers: Tensor) -> Tensor:
        return self._loss(call(self.model, self._batches[int(numbers[0])]))


def _own_loss(loss: Tensor, _: Tensor) -> Tensor:
    return loss


def run(args: argparse.Namespace) -> Report:
    if under_torchrun():
        raise ValueError("--suite auto starts its ranks by itself. Call it without torchrun.")
    links, methods = args.links or DEFAULT_LINKS, args.methods or [whole_runs.AUTO]
    whole_runs.check_options(links, methods, args.ranks)
    numbers, results = (torch.arange(_BATCHES),) * 2, {}
    for model in args.models:
        task = Task(
            model, functools.partial(_WithBatches, model), numbers, numbers, args.ranks, loss=_own_loss
        )
        race = whole_runs.Race(task, Recipe("SGD", "fp32", _LR), args.steps, args.ranks, file=None)
        results[f"{model}, {args.steps} steps on {args.ranks} ranks"] = race.run(links, methods, args.repeats)
    return whole_runs.report(results, args.plot)
