"""Cuts a step's tensors into batches for the foreach operations, so that temporaries stay small."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

# On a CPU a batch should stay in the cache between operations. On a GPU it should need few launches.
_CPU_BATCH, _DEVICE_BATCH = 1 << 18, 1 << 25

Row = dict[str, Tensor]  # one parameter's tensors, by name
Batch = dict[str, list[Tensor]]


def batches(rows: list[tuple[int, Row]], may_split: bool) -> Iterator[tuple[int, Batch]]:
    """Group (step, row) pairs into batches of one step count, device and dtype."""
    alike: dict[tuple[int, torch.device, torch.dtype, int], list[Row]] = defaultdict(list)
    for step, row in rows:
        alike[step, row["x"].device, row["g"].dtype, len(row)].append(row)
    for (step, device, _, _), members in alike.items():
        limit = _CPU_BATCH if device.type == "cpu" else _DEVICE_BATCH
        batch: Batch = defaultdict(list)
        size = 0
        for row in members:
            for part in _split(row, limit) if may_split else [row]:
                for name, tensor in part.items():
                    batch[name].append(tensor)
                size += part["x"].numel()
                if size >= limit:
                    yield step, dict(batch)
                    batch, size = defaultdict(list), 0
        if batch:
            yield step, dict(batch)


def _split(row: Row, limit: int) -> list[Row]:
    x = row["x"]
    if x.numel() <= limit:
        return [row]
    if all(tensor.is_contiguous() for tensor in row.values()):
        parts = [tensor.view(-1).split(limit) for tensor in row.values()]
    else:
        parts = [tensor.split(max(1, limit * len(x) // x.numel())) for tensor in row.values()]
    return [dict(zip(row, part, strict=True)) for part in zip(*parts, strict=True)]
