"""A piece's flag: one byte that says what is to be done with it. Of all ranks' flags, the largest is the verdict.

| Flag | Meaning | The result | The shifts |
| --- | --- | --- | --- |
| `SILENT` | the gradient is all zeros | zeros | stay |
| `PLAIN` + k | it towers over its shift, if k > 0 | as decoded | move by rate / 2^k |
| `OVERFLOW` or more | it is not finite, or nearly so | NaN | stay |

Without that brake, one spike would fill a shift. Later gradients would drown in the error of compressing it
away, and rounding at its size would part h from the mean of the h_i for good.
"""

import math

import torch
from torch import Tensor

from .plan import FLAG, Plan

SILENT, PLAIN, OVERFLOW = 0, 1, 127
_GROWTH = 2  # in binades: how far a step may raise a shift's largest entry, give or take one
_HARDEST = 100  # the braked rate stays a normal number


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Upload without making the host wait."""
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def flag_positions(plan: Plan, device: torch.device) -> Tensor:
    if (key := ("flags", device)) not in plan.prepared:
        plan.prepared[key] = to_device(torch.from_numpy(plan.table[:, FLAG].copy()), device)
    return plan.prepared[key]


def judge(plan: Plan, wire: Tensor, peaks: Tensor, rate: float) -> None:
    """Refine the flags that `encode` left in `wire`, from the `peaks` that it found."""
    (gradient, shift), (found, learned) = peaks.frexp().exponent.unbind(2), (peaks != 0).unbind(2)
    brake = (gradient - shift + (math.frexp(rate)[1] - _GROWTH)).clamp_(0, _HARDEST).mul_(learned)
    positions = flag_positions(plan, wire.device)
    flags = wire.index_select(1, positions)
    wire.index_copy_(1, positions, torch.where(flags == PLAIN, brake.add_(PLAIN).mul_(found).byte(), flags))


def pace(verdict: Tensor) -> Tensor:
    """The factor on the rate. It is built from its bits, so that it is exact on every device."""
    return ((127 + PLAIN - verdict.int().clamp(max=OVERFLOW)) << 23).view(torch.float32)
