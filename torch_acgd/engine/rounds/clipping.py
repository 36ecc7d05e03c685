"""Clipping by norm within a round, where a rank has only its own gradient.

DDP clips the ranks' average, so a rank's hard batch still outweighs another's easy one. If each rank clipped by its own
norm, all batches would count alike, and a classifier would grow overconfident. So a rank clips by the root mean square
of all workers' norms, and lets the median of its own recent norms stand for each of the others'.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ...utils.shards import assembled, local_part
from .weights import Weights

RECENT_NORMS = 7


class Clipping:
    """`norms` has the recent ones of each set of parameters that is clipped, by the index of the set's first."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self.norms: dict[int, Tensor] = {}

    def clip(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, workers: int, *args: Any, **kwargs: Any
    ) -> Tensor:
        """The further arguments are those of torch's ``clip_grad_norm_``."""
        parameters = [parameters] if isinstance(parameters, Tensor) else list(parameters)
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        if not (gradients and (indices := self._weights.indices_of(parameters))):
            return nn.utils.clip_grad_norm_(parameters, max_norm, *args, **kwargs)
        norm = nn.utils.get_total_norm(gradients, *args, **kwargs)
        norm = assembled(norm, local_part(norm))
        nn.utils.clip_grads_with_norm_(parameters, max_norm, self.norm_of_all(indices[0], norm, workers))
        return norm

    def norm_of_all(self, index: int, norm: Tensor, workers: int) -> Tensor:
        """Note this rank's `norm`, and estimate that of all workers. The host does not wait for a device."""
        norm = norm.float()
        recent = self.norms[index].to(norm) if index in self.norms else norm.new_zeros(RECENT_NORMS)
        # A norm that has overflowed is left out, and the first one stands for those before it.
        noted = torch.cat([recent[1:], norm.reshape(1)])
        self.norms[index] = recent = torch.where(norm.isfinite(), noted.where(noted > 0, norm), recent)
        usual = recent.sort().values[RECENT_NORMS // 2]
        return torch.hypot(norm, usual * (workers - 1) ** 0.5) / workers**0.5
