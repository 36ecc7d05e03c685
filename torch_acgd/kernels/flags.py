"""A segment's flag: one byte in each message that tells all ranks what to do with that segment.

The ranks may send different flags. All of them obey the largest, which we call the agreed flag.

| Flag | Meaning | The result | The shifts |
| --- | --- | --- | --- |
| `ZERO` | the gradient is all zeros | zeros | stay |
| `OK` + k | if k > 0, the gradient is far larger than its shift | as decoded | move by rate / 2^k |
| `DEAD_LINE` | a `balanced` gradient has a row or column of zeros, and its shift has not | as decoded | become zeros |
| `STALE` + k | the shifts are larger than the gradients | divided by 2^k | are divided by 2^(k + 6) |
| `STALE` + 23 | the same, by more than fp32's precision | zeros | become zeros |
| `OVERFLOW` or more | the gradient is not finite, or nearly so | NaN | stay |

Without damping, one spike would fill a shift. A stale shift, left from a time of larger gradients, makes up most of
the message, and the error of compressing it swamps the gradient. Such shifts shrink to a small fraction of the
gradient rather than to zero, so that damping still applies when large and small gradients take turns.

The peaks do not show a dead line, whose shift only decays while its scale lifts it to full size again. It would add
noise to the rows of an embedding table that this batch did not touch, and hold up the other lines' scales for
thousands of steps. A band with lines of zeros may lose its shift again and again. There is then nothing to tell a
spike by, so such a shift starts very small.

`tests/kernels/test_guards.py` has a model that trains worse without each of these three rules.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .plan import FLAG, PEAKS, Encoding, Findings, Plan

ZERO, OK, DEAD_LINE, STALE, OVERFLOW = 0, 1, 102, 103, 127
MOST_GROWTH = 2  # how many doublings a step may add to a shift's largest entry, give or take one
MOST_HALVINGS = DEAD_LINE - 1 - OK  # the damped rate stays a normal number
# A shift is stale if the largest entry to be sent is so many times the gradient's. Without a shift, they are equal.
STALE_RATIO = 1.5
FURTHER_HALVINGS = 6
# A shift that leaves less than this share of the gradient's largest entry to be sent is kept despite a dead line,
# since dropping it would add more error than the line does.
USEFUL_RATIO = 0.25
# What an encoder finds in a band: no row or column of zeros in the gradient, one, or one that is a dead line.
NO_ZERO_LINE, ZERO_LINE, HAS_DEAD_LINE = range(3)
FIRST_HALVINGS = 16  # of the rate, for a shift that starts from zero beside a line of zeros
# A message that relays flags sets this bit if it overflowed itself. The flag is then above OVERFLOW.
RELAY_OVERFLOWED = 0x80


def growth_offset(rate: float) -> int:
    """What to add to the doublings from a shift's peak to a gradient's, to get the halvings of the rate."""
    return math.frexp(rate)[1] - MOST_GROWTH


def refine(job: Encoding, findings: Findings) -> None:
    """Turn each OK flag that `job` wrote into ZERO, OK + k or DEAD_LINE, and write the peaks beside it."""
    plan, wire, (peaks, lines) = job.plan, job.wire, findings
    gradient_exponent, shift_exponent, _ = peaks.frexp().exponent.unbind(2)
    no_gradient, no_shift, _ = (peaks == 0).unbind(2)
    growth = gradient_exponent - shift_exponent + growth_offset(job.guarded_rate)
    halvings = growth.clamp_(0, MOST_HALVINGS)
    halvings = torch.where(no_shift, (lines != NO_ZERO_LINE) * FIRST_HALVINGS, halvings)
    of_little_use = peaks[:, :, 2] > USEFUL_RATIO * peaks[:, :, 0]
    refined = halvings.add_(OK).masked_fill_((lines == HAS_DEAD_LINE) & of_little_use, DEAD_LINE)
    refined, positions = refined.masked_fill_(no_gradient, ZERO).byte(), plan.column(FLAG, wire.device)
    flags = wire.index_select(1, positions)
    wire.index_copy_(1, positions, torch.where(flags == OK, refined, flags))
    pairs = peaks[:, :, ::2].float().contiguous().view(torch.int64).squeeze(2)
    wire.view(torch.int64).index_copy_(1, plan.column(PEAKS, wire.device), pairs)


def judge_lines(gradient: Tensor, shift: Tensor) -> Tensor:
    """NO_ZERO_LINE, ZERO_LINE or HAS_DEAD_LINE, for a band."""
    zero, held = gradient == 0, shift != 0
    return torch.cat([zero.all(dim) * (ZERO_LINE + held.any(dim)) for dim in (0, 1)]).max()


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
        rate=torch.where(number >= DEAD_LINE, 0, _halved(number - OK)),
        shift=torch.where(stale, result * 2.0**-FURTHER_HALVINGS, number != DEAD_LINE),
        result=torch.where(stale, result, 1),
    )


def _halved(times: Tensor) -> Tensor:
    """2^-times. It is built from fp32's exponent, whose bias is 127, to be exact on every device."""
    return ((127 - times) << 23).view(torch.float32)
