"""Clipping by norm within a round, where a rank has only its own gradient.

DDP clips the ranks' average, so a rank's hard batch still outweighs another's easy one. If each rank clipped by its own
norm, all batches would count alike, and a classifier would grow overconfident. So a rank clips by the root mean square
of all workers' norms, and lets the median of its own recent norms stand for each of the others'.
"""

import torch
from torch import Tensor

RECENT_NORMS = 7


class NormHistory:
    """`norms` has the recent ones of each set of parameters that is clipped, by the index of the set's first."""

    def __init__(self) -> None:
        self.norms: dict[int, Tensor] = {}

    def norm_of_all(self, index: int, norm: Tensor, workers: int) -> Tensor:
        """Note this rank's `norm`, and estimate that of all workers. The host does not wait for a device."""
        norm = norm.float()
        recent = self.norms[index].to(norm) if index in self.norms else norm.new_zeros(RECENT_NORMS)
        # A norm that has overflowed is left out, and the first one stands for those before it.
        noted = torch.cat([recent[1:], norm.reshape(1)])
        self.norms[index] = recent = torch.where(norm.isfinite(), noted.where(noted > 0, norm), recent)
        usual = recent.sort().values[RECENT_NORMS // 2]
        return torch.hypot(norm, usual * (workers - 1) ** 0.5) / workers**0.5
