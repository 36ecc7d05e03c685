"""A segment's flag: one byte in each message that tells all ranks what to do with that segment.

The ranks may send different flags. All of them obey the largest, which we call the agreed flag.

| Flag | Meaning | The result | The shifts |
| --- | --- | --- | --- |
| `ZERO` | the gradient is all zeros | zeros | stay |
| `OK` + k | if k > 0, the gradient is far larger than its shift | as decoded | move by rate / 2^k |
| `SPARSE` | a `balanced` gradient is mostly zeros, or has a stale line | as decoded | become zeros |
| `STALE` + k | the shifts are larger than the gradients | divided by 2^k | are divided by 2^(k + 6) |
| `STALE` + 23 | the same, by more than fp32's precision | zeros | become zeros |
| `OVERFLOW` or more | the gradient is not finite, or nearly so | NaN | stay |

Without damping, one spike would fill a shift. A stale shift, left from a time of larger gradients, makes up most of
the message, and the error of compressing it swamps the gradient. Such shifts shrink to a small fraction of the
gradient rather than to zero, so that damping still applies when large and small gradients take turns.

A sparse gradient, such as an embedding table's, is better off without shifts. They would put the rows of earlier
batches into each message, and so add noise to rows that this batch did not touch.

A single row or column can go stale too, which the peaks do not show. The shift of a row whose gradient has died only
decays, and its scale lifts it to full size again. It would hold up the columns' scales for thousands of steps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .formats import Balanced
from .plan import FLAG, NUMEL, PEAKS, SALT, Encoding, Findings, Plan

ZERO, OK, SPARSE, STALE, OVERFLOW = 0, 1, 102, 103, 127
MOST_GROWTH = 2  # how many doublings a step may add to a shift's largest entry, give or take one
MOST_HALVINGS = SPARSE - 1 - OK  # the damped rate stays a normal number
STALE_RATIO = 1.5  # of the largest difference to the largest gradient; without a shift it would be 1
FURTHER_HALVINGS = 6
STALE_LINE_RATIO = 8  # of a line's largest shift to its largest gradient
CHECK_LINES_EVERY = 32  # steps, on average
# Of the largest difference to the largest gradient. Below it, the shifts are worth a stale line.
USEFUL_RATIO = 0.25
# A message that relays flags sets this bit if it overflowed itself. The flag is then above OVERFLOW.
RELAY_OVERFLOWED = 0x80


def growth_offset(rate: float) -> int:
    """What to add to the doublings from a shift's peak to a gradient's, to get the halvings of the rate."""
    return math.frexp(rate)[1] - MOST_GROWTH


def refine(job: Encoding, findings: Findings) -> None:
    """Turn each OK flag that `job` wrote into ZERO, OK + k or SPARSE, and write the peaks beside it."""
    plan, wire, (peaks, nonzeros) = job.plan, job.wire, findings
    gradient_exponent, shift_exponent, _ = peaks.frexp().exponent.unbind(2)
    no_gradient, no_shift, _ = (peaks == 0).unbind(2)
    growth = gradient_exponent - shift_exponent + growth_offset(job.guarded_rate)
    halvings = growth.clamp_(0, MOST_HALVINGS).masked_fill_(no_shift, 0)
    refined = halvings.add_(OK)
    if isinstance(plan.codec.format, Balanced):
        refined.masked_fill_(2 * nonzeros < plan.column(NUMEL, wire.device), SPARSE)
        # A few bands take their turn. They are drawn by their salts, which do not depend on the buckets.
        for index in (plan.table[:, SALT] % CHECK_LINES_EVERY == job.seed % CHECK_LINES_EVERY).nonzero()[0]:
            gradient, _, difference = peaks[:, index].unbind(1)
            of_little_use = difference > USEFUL_RATIO * gradient
            refined[:, index].masked_fill_(of_little_use & _has_stale_line(job, index), SPARSE)
    refined, positions = refined.masked_fill_(no_gradient, ZERO).byte(), plan.column(FLAG, wire.device)
    flags = wire.index_select(1, positions)
    wire.index_copy_(1, positions, torch.where(flags == OK, refined, flags))
    pairs = peaks[:, :, ::2].float().contiguous().view(torch.int64).squeeze(2)
    wire.view(torch.int64).index_copy_(1, plan.column(PEAKS, wire.device), pairs)


def _has_stale_line(job: Encoding, index: int) -> Tensor | bool:
    """For each worker, whether the shift dwarfs the gradient in some row or column of a band."""
    band = job.plan.segments[index]
    if job.shifts is None or band.width in (0, band.numel):  # `mark_stale` judges a single row
        return False
    gradient = job.values.narrow(1, band.value, band.numel).unflatten(1, (-1, band.width)).abs()
    shift = job.shifts.narrow(1, band.shift, band.numel).unflatten(1, (-1, band.width)).abs()
    gradient, shift = (torch.cat([each.amax(1), each.amax(2)], dim=1) for each in (gradient, shift))
    ratio = STALE_LINE_RATIO if job.scale is None else STALE_LINE_RATIO / job.scale
    return (shift > gradient.to(shift.dtype) * ratio).any(1)


def relay(plan: Plan, wire: Tensor, relayed: Tensor) -> None:
    """Put the `relayed` flags in place of the OK or OVERFLOW that an encoder wrote."""
    positions = plan.column(FLAG, wire.device)[: plan.flagged]
    overflowed = wire.index_select(1, positions) == OVERFLOW
    wire.index_copy_(1, positions, torch.where(overflowed, relayed | RELAY_OVERFLOWED, relayed))


def largest_peaks(plan: Plan, wire: Tensor) -> Tensor:
    """For each segment, the largest of the messages' peaks of the gradient, and then of the difference."""
    pairs = wire.view(torch.int64).index_select(1, plan.column(PEAKS, wire.device))
    return pairs.view(torch.float32).amax(0)


def mark_stale(agreed: Tensor, peaks: Tensor) -> None:
    """Raise the `agreed` flags to STALE + k where the `largest_peaks` call for it.

    So one rank whose gradient happens to be small drops nothing. Below a ratio of 4, k is 0 and the result unbiased.
    """
    gradient, difference = peaks[0::2], peaks[1::2]
    stale = (difference > STALE_RATIO * gradient) & (agreed != ZERO)
    halvings = ((difference / gradient).view(torch.int32) >> 23) - (127 + 1)
    flags = halvings.clamp_(0, OVERFLOW - 1 - STALE).add_(STALE).masked_fill_(~stale, ZERO)
    agreed.clamp_(min=flags.byte())


class Factors(NamedTuple):
    """What a flag between ZERO and OVERFLOW multiplies by."""

    rate: Tensor
    shift: Tensor
    result: Tensor


def factors(flag: Tensor) -> Factors:
    number = flag.int().clamp(OK, OVERFLOW)
    stale = (number >= STALE) & (number < OVERFLOW)
    result = torch.where(number == OVERFLOW - 1, 0, _halved(number - STALE))
    return Factors(
        rate=torch.where(number >= SPARSE, 0, _halved(number - OK)),
        shift=torch.where(stale, result * 2.0**-FURTHER_HALVINGS, number != SPARSE),
        result=torch.where(stale, result, 1),
    )


def _halved(times: Tensor) -> Tensor:
    """2^-times. It is built from fp32's exponent, whose bias is 127, to be exact on every device."""
    return ((127 - times) << 23).view(torch.float32)
