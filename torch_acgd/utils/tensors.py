"""Reductions over tensors that may be large, and of any floating-point dtype."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .compat import stored_values
from .dtypes import working_dtype
from .shards import local_part


def values_at_once(tensor: Tensor) -> int:
    """On a CPU the temporaries of a long calculation should stay in the cache. A GPU needs few launches."""
    return 1 << 17 if tensor.is_cpu else 1 << 24


def inner_product(first: Tensor, second: Tensor) -> Tensor:
    """In fp64. On a CPU, torch's own reductions of 16-bit tensors take several times as long."""
    dtype, count = working_dtype(first.dtype), values_at_once(first)
    pairs = zip(first.reshape(-1).split(count), second.reshape(-1).split(count), strict=True)
    return torch.stack([torch.dot(a.to(dtype), b.to(dtype)) for a, b in pairs]).sum(dtype=torch.float64)


def all_finite(gradients: Sequence[Any]) -> bool:
    """Of a sharded tensor, it sees only this rank's shard."""
    values = [stored for gradient in gradients if (stored := stored_values(local_part(gradient))).numel()]
    if values and not values[0].is_cpu:  # one launch serves many tensors
        return bool(nn.utils.get_total_norm(values, math.inf).isfinite())
    sums = [each.sum(dtype=working_dtype(each.dtype)).float() for each in values]
    return not sums or bool(torch.stack(sums).isfinite().all())


def true_indices(mask: Tensor) -> list[int]:
    return mask.flatten().nonzero().flatten().tolist()
