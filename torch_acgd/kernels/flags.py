"""A segment's flag: one byte in each message that tells all ranks what to do with that segment.

The ranks may send different flags. All of them obey the largest, which we call the agreed flag.

| Flag | Meaning | The result | The shifts |
| --- | --- | --- | --- |
| `ZERO` | the gradient is all zeros | zeros | stay |
| `OK` + k | if k > 0, the gradient is far larger than its shift | as decoded | move by rate / 2^k |
| `OVERFLOW` or more | the gradient is not finite, or nearly so | NaN | stay |

Without that damping, one spike would fill a shift. The error of compressing it away would swamp later gradients,
and rounding at its size would leave the mean shift different from the average of the ranks' own for good.
"""

import math

import torch
from torch import Tensor

from .plan import Plan

ZERO, OK, OVERFLOW = 0, 1, 127
_MOST_GROWTH = 2  # how many doublings a step may add to a shift's largest entry, give or take one
_MOST_HALVINGS = 100  # so that the damped rate stays a normal number


def refine(plan: Plan, wire: Tensor, peaks: Tensor, rate: float) -> None:
    """Turn each OK flag in `wire` into ZERO or OK + k, given the `peaks` that encoding found."""
    gradient_exponent, shift_exponent = peaks.frexp().exponent.unbind(2)
    no_gradient, no_shift = (peaks == 0).unbind(2)
    growth = gradient_exponent - shift_exponent + (math.frexp(rate)[1] - _MOST_GROWTH)
    halvings = growth.clamp_(0, _MOST_HALVINGS).masked_fill_(no_shift, 0)
    refined = halvings.add_(OK).masked_fill_(no_gradient, ZERO).byte()
    positions = plan.flag_positions(wire.device)
    flags = wire.index_select(1, positions)
    wire.index_copy_(1, positions, torch.where(flags == OK, refined, flags))


def rate_factor(flag: Tensor) -> Tensor:
    """2^-k for the flag OK + k. It is built from fp32's exponent, whose bias is 127, to be exact on every device."""
    return ((127 + OK - flag.int().clamp(max=OVERFLOW)) << 23).view(torch.float32)
