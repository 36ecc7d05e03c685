"""The length and the delay of the rounds under "auto", from the times that were measured."""

import math
from typing import NamedTuple

from ..settings import LONGEST_AUTO_ROUND
from .timings import Timings

_AIM = 0.02  # rounds grow until they add no more than this share to a step
_MARGIN = 1.15  # of the delay, over the time that an exchange has taken
# A *span* is a round's length plus its delay. The loss suffers if a run has too few spans, and more so on many workers.
_SPANS_ON_TWO_WORKERS, _SPANS_A_FURTHER_WORKER = 32, 64
_SHORT_SPAN, _SPANS_IN_A_SHORT_RUN = 12, 10
_SHORT_SPAN_APART, _TIMES_MORE_SPANS_APART = 8, 6  # where the ranks' data differ in kind


class Timetable(NamedTuple):
    length: int
    delay: int

    def added_seconds(self, timings: Timings) -> float:
        """What such rounds add to a step: their own work, and the part of the exchange that the delay does not hide."""
        return (timings.round_cost + max(0.0, timings.wire - self.delay * timings.compute)) / self.length


def longest_span(steps: int, total_steps: int | None, workers: int, apart: bool = False) -> int:
    """The longest that keeps the loss. A run of unknown length counts as a quarter done, and as 40 steps or more."""
    run = max(steps, total_steps) if total_steps else 4 * max(steps, _SPANS_IN_A_SHORT_RUN)
    in_a_long_run = run // (_SPANS_ON_TWO_WORKERS + _SPANS_A_FURTHER_WORKER * max(0, workers - 2))
    short, divisor = (_SHORT_SPAN_APART, _TIMES_MORE_SPANS_APART) if apart else (_SHORT_SPAN, 1)
    return max(in_a_long_run // divisor, min(short, run // _SPANS_IN_A_SHORT_RUN))


def best_timetable(timings: Timings, span: int, delay: int | None = None) -> Timetable:
    """The fastest within this `span`, with the `delay` if one is given. Its length may be less than a round needs.

    Where even half of the span would hide little of an exchange, a long round with a delay of one step is faster.
    """
    if delay is not None:
        return _with_delay(timings, span, delay)
    # The number is even, since the second half of an exchange begins halfway through the delay.
    hiding = 2 * (1 + math.floor(_MARGIN * timings.wire / timings.compute / 2))
    delays = max(1, min(hiding, span // 2, LONGEST_AUTO_ROUND)), 1
    candidates = (_with_delay(timings, span, each) for each in delays)
    return min(candidates, key=lambda each: max(each.added_seconds(timings), _AIM * timings.compute))


def _with_delay(timings: Timings, span: int, delay: int) -> Timetable:
    """The shortest round that is fast enough is a power of two, so that it seldom changes."""
    steps = Timetable(1, delay).added_seconds(timings) / (_AIM * timings.compute)
    enough = 2 ** math.ceil(math.log2(max(2, delay, steps)))
    return Timetable(max(1, min(enough, span - delay, LONGEST_AUTO_ROUND)), delay)
