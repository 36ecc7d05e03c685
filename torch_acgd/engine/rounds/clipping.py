"""Clipping by norm within a round, where a rank has only its own gradient.

DDP clips the ranks' average, so a rank's hard batch still outweighs another's easy one. If each rank clipped by its own
norm, all batches would count alike, and a classifier would grow overconfident. So a rank clips by the root mean square
of all workers' norms, and lets the median of its own recent norms stand for each of the others'.
Any shifts are subtracted first, since the corrected gradient is what stands for the average.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ...optim.gradient_source import hook_on
from ...utils import compat
from ...utils.shards import assembled, local_part
from .shifts import Shifts
from .weights import Weights

RECENT_NORMS = 7


class Clipping:
    """`norms` has the recent ones of each set of parameters that is clipped, by the index of the set's first."""

    def __init__(self, weights: Weights, shifts: Shifts) -> None:
        self._weights, self.shifts = weights, shifts
        self.norms: dict[int, Tensor] = {}

    def norm_to_clip_by(self, parameters: list[Tensor], norm: Tensor, workers: int) -> Tensor:
        """`norm` is that of this rank's gradients of these `parameters`, of which at least one is trainable."""
        index = self._weights.indices_of(parameters)[0]
        return self.norm_of_all(index, assembled(norm, local_part(norm)), workers)

    def norm_of_all(self, index: int, norm: Tensor, workers: int) -> Tensor:
        """Note this rank's `norm`, and estimate that of all workers. The host does not wait for a device."""
        norm = norm.float()
        recent = self.norms[index].to(norm) if index in self.norms else norm.new_zeros(RECENT_NORMS)
        # A norm that has overflowed is left out, and the first one stands for those before it.
        noted = torch.cat([recent[1:], norm.reshape(1)])
        self.norms[index] = recent = torch.where(norm.isfinite(), noted.where(noted > 0, norm), recent)
        usual = recent.sort().values[RECENT_NORMS // 2]
        return torch.hypot(norm, usual * (workers - 1) ** 0.5) / workers**0.5


@functools.cache
def serve_torchs_function() -> None:
    """From now on, torch's clipping by norm asks the state of a registered model which norm to go by."""
    compat.wrap_clipping(_clip)


def _clip(
    clip: Callable[..., None],
    parameters: Tensor | Iterable[Tensor],
    max_norm: float,
    total_norm: Tensor,
    *args: Any,
    **kwargs: Any,
) -> None:
    parameters = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    clip(parameters, max_norm, _norm_to_clip_by(parameters, max_norm, total_norm), *args, **kwargs)


@torch.compiler.disable
def _norm_to_clip_by(parameters: list[Tensor], max_norm: float, norm: Tensor) -> Tensor:
    """With an infinite `max_norm`, a script only measures."""
    trained = [parameter for parameter in parameters if parameter.grad is not None]
    states = [state for state in dict.fromkeys(map(hook_on, trained)) if state and state.clipping]
    if not states or max_norm == torch.inf:
        return norm
    if shifted := [state.clipping.shifts for state in states if state.clipping.shifts.own]:
        before = _norm_of(trained)  # the script's own may be of another order than 2
        for shifts in shifted:
            shifts.correct(trained)
        after = _norm_of(trained)
        norm = torch.where(before > 0, norm / before * after, after)
    norm = states[0].clipping.norm_to_clip_by(parameters, norm, states[0].workers)
    for shifts in shifted:
        shifts.note_clipping(trained, (max_norm / norm).clamp(max=1))
    return norm


def _norm_of(parameters: list[Any]) -> Tensor:
    return nn.utils.get_total_norm([parameter.grad for parameter in parameters])
