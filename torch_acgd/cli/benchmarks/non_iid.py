"""Tasks whose ranks hold data of different kinds."""

import sysconfig
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from . import tasks
from .data import Text
from .tasks import Task

_ALPHA = 0.1


def sorted_by_class(task: Task) -> Task:
    return task._replace(name=f"{task.name}, sorted by class", shards=_cut_sorted)


def _cut_sorted(labels: Tensor, ranks: int) -> tuple[Tensor, ...]:
    return labels.argsort(stable=True).tensor_split(ranks)


def dirichlet(task: Task) -> Task:
    """Each class is dealt out in shares that are drawn from a Dirichlet law."""
    return task._replace(name=f"{task.name}, in Dirichlet({_ALPHA}) shares", shards=_deal_classes)


def _deal_classes(labels: Tensor, ranks: int) -> list[Tensor]:
    generator, owners = np.random.default_rng(0), torch.empty_like(labels)
    for label in labels.unique():
        rows, shares = labels == label, generator.dirichlet([_ALPHA] * ranks)
        owners[rows] = torch.from_numpy(generator.choice(ranks, int(rows.sum()), p=shares))
    return [(owners == rank).nonzero().flatten() for rank in range(ranks)]


def two_corpora(text: Text) -> Task:
    """A character model. Half of the ranks read the `text`, and the others as much of Python's standard library."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    prose, code = text.string.encode(), b"".join(map(Path.read_bytes, files))
    length = min(len(prose), len(code))
    joined = torch.frombuffer(bytearray(prose[:length] + code[:length]), dtype=torch.uint8)
    symbols, codes = joined.unique(return_inverse=True)
    train, validation = (part.flatten() for part in codes.view(2, -1).tensor_split([length * 9 // 10], dim=1))
    both = Text(f"{text.name} and Python code", train, validation, len(symbols))
    return tasks.transformer(both)._replace(shards=_cut_in_order)


def _cut_in_order(targets: Tensor, ranks: int) -> tuple[Tensor, ...]:
    return torch.arange(len(targets)).tensor_split(ranks)
