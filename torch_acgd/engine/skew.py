"""The test for whether the ranks' data differ in kind. It goes by gradients, so it suits any optimizer.

Where the data are alike, a rank's deviation from the mean gradient is fresh noise each time. Where they differ, it
keeps its direction, and local steps would add it up. The *skew* is its correlation from one sample to another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

# A rank sends the others so many entries in all, or one in 256 if that is fewer. A sample never has less than the last.
_ENTRIES_SENT, _LEAST_STRIDE, _FEWEST_ENTRIES = 512, 256, 128
RECENT = 32
_ROUNDING = 1e-4  # of a square, with room to spare
# Gradients of low rank often correlate by chance, and their pairs of samples then scatter widely. So the mean over the
# pairs must exceed so many standard errors. A few pairs may agree by chance too, and must also exceed the second
# number, divided by the root of their count.
_STANDARD_ERRORS, _CHANCE = 5, 0.25


class Skew(NamedTuple):
    seen: float
    least: float  # that, less what chance could explain


def stride(numel: int, ranks: int) -> int:
    """Of a sample from a gradient of so many entries. Each rank sends its sample to all others."""
    entries = min(_ENTRIES_SENT, numel // _LEAST_STRIDE) // max(1, ranks - 1)
    return numel // max(_FEWEST_ENTRIES, entries) | 1


def with_sample(recent: Sequence[Tensor], sample: Tensor) -> list[Tensor]:
    """The `recent` samples after one more. With another number of ranks than before, they start anew."""
    return [*(each for each in recent[1 - RECENT :] if each.shape == sample.shape), sample]


def skew_of(samples: Sequence[Tensor]) -> Skew:
    """Each sample has a row for each rank, at about the same weights."""
    if len(samples) < 3:
        return Skew(0.0, 0.0)
    values = torch.stack([*samples]).cpu().double()
    deviations = (values - values.mean(1, keepdim=True)).nan_to_num(0, 0, 0)
    squares = deviations.square().sum((0, 1))
    usable = squares > _ROUNDING * values.nan_to_num(0, 0, 0).square().sum((0, 1))
    directions = nn.functional.normalize((deviations / squares.sqrt())[..., usable].flatten(1))
    first, second = torch.triu_indices(len(samples), len(samples), offset=1, device="cpu")
    cosines = (directions @ directions.T)[first, second]
    seen, spread = cosines.mean().item(), cosines.std().item()
    return Skew(seen, seen - (_STANDARD_ERRORS * spread + _CHANCE) / len(cosines) ** 0.5)
