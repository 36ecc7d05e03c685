"""Under ``local_steps="auto"``: when to take rounds, how long they are, and when to exchange at every step again.

It goes only by figures that all ranks share, so they decide alike without communicating.
"""

import collections
import math
import statistics
import warnings
from typing import NamedTuple

from ...comm.transport import Transport
from ..gradients.timer import TOLERANCE, Timings, Tuner, differ
from ..settings import LONGEST_AUTO_ROUND, SHORT_ROUND, Settings

_BEARABLE = 0.1  # of the compute. An exchange at every step that adds no more is kept.
_AIM = 0.04  # of the compute. Rounds grow until they add no more.
_WORTH_A_LOOK = (
    0.2  # of the compute. If the link gets so fast that an exchange seems to add less, that is tried.
)
_GROWTH = 8  # a round is at most this many times shorter than the run so far
_ROUNDS_A_WORKER, _FEWEST_WORKERS = 24, 4  # rounds that a run needs; more workers lose more by averaging
_MOST_SKEW = 0.08  # shuffled data give about 0, and images that are sorted by class 0.1 to 0.4
_COMPRESSION = 8  # the default's at its start
_APART = (
    "torch_acgd: the ranks pull the model apart, as happens when their data differ in kind. So that the loss does not "
    'suffer, local_steps="auto" keeps its rounds short, or exchanges at every step. If you can shuffle the data '
    "across the ranks, that will be faster."
)


class RoundTimes(NamedTuple):
    """In seconds, for one round."""

    step: float  # on average, without the round's end
    work: float  # measuring, flattening, encoding and the outer step
    wire: float  # from sending to the average; 0 unless the round waited for it at once


class Planner:
    """`settings` are the rounds'. Lengths count steps, and `steps` are those of the whole run so far."""

    def __init__(self, tuner: Tuner, transport: Transport, settings: Settings) -> None:
        self._tuner, self._transport, self._workers = tuner, transport, transport.topology.across.size
        self.shortest = max(2, (settings.delay or 0) + 1)
        self.total_steps: int | None = None
        self.apart = False  # whether rounds are being kept short, or avoided, because the ranks pull apart
        self._warns = transport.topology.everyone.rank == 0
        self._cap, self._capped_at = LONGEST_AUTO_ROUND, 0
        tuner.watch_skew()
        self.begin_rounds()

    def begin_rounds(self) -> None:
        self.wants_probe = self.wants_every_step = False
        self._recent: collections.deque[RoundTimes] = collections.deque(maxlen=3)
        self._wire = self._usual_wire = 0.0

    @property
    def knows_the_wire(self) -> bool:
        return self._wire > 0

    def first_length(self, steps: int) -> int | None:
        """The length with which to begin rounds now, if they are wanted."""
        timings = self._tuner.timings
        if self._tuner.looking or timings is None or timings.overhead <= _BEARABLE * timings.compute:
            self.apart = False
            return None
        length = self._length(steps, timings)
        if (
            length < self.shortest
            or timings.round_cost / length > timings.overhead - TOLERANCE * timings.compute
        ):
            return None
        self._tell_apart(timings.skew > (_MOST_SKEW / 2 if self.apart else _MOST_SKEW))
        return None if self.apart else length

    def next_length(self, length: int, steps: int, times: RoundTimes | None, apart: bool) -> int:
        """After a round of this `length`. The `times` are of the one before it, if that was whole."""
        if apart:
            self._cap, self._capped_at = length // 2, steps
        if times:
            self._learn(times, length)
        timings = self._tuner.timings
        if timings is None or not self._wire:
            return length
        wanted = self._length(steps, timings)
        self._tell_apart(wanted == self._cap < LONGEST_AUTO_ROUND)
        is_slower = timings.round_cost / max(1, wanted) > timings.overhead + TOLERANCE * timings.compute
        is_known = len(self._recent) == self._recent.maxlen and not self.wants_probe
        self.wants_every_step |= wanted < self.shortest or (is_slower and is_known)
        # A round must not shrink to the steps of it that are already done.
        return max(wanted, length // 2, self.shortest)

    def probe(self) -> None:
        """All ranks must call it when it `wants_probe`."""
        self._tuner.probe()
        self.wants_probe, self._usual_wire, timings = False, self._wire, self._tuner.timings
        if timings and self._tuner.link_has_changed():
            link, plain = self._transport.link, self._transport.plain_seconds
            compressed = max(self._wire, link.seconds(self._transport.plain_bytes / _COMPRESSION))
            overhead = min(plain, compressed)
            self._tuner.timings = timings._replace(overhead=overhead, link=plain)
            self.wants_every_step |= plain < timings.link and overhead <= _WORTH_A_LOOK * timings.compute

    def _learn(self, times: RoundTimes, length: int) -> None:
        self._recent.append(times)
        self._wire = times.wire or self._wire
        self._usual_wire = self._usual_wire or self._wire
        step = statistics.median(each.step for each in self._recent)
        round_cost = min(each.work for each in self._recent) + self._wire
        # A state from an earlier release has no timings. The link's first measurement then counts as a change.
        timings = self._tuner.timings or Timings(step, LONGEST_AUTO_ROUND * step, round_cost, 1e9, 0.0)
        self._tuner.timings = timings._replace(compute=step, round_cost=round_cost)
        changed = differ(self._wire, self._usual_wire) or self._tuner.link_has_changed()
        self.wants_probe |= self._tuner.probe_is_due(length * step + round_cost, changed)

    def _length(self, steps: int, timings: Timings) -> int:
        """The shortest that is fast enough, or else the longest that keeps the loss."""
        if self._cap < LONGEST_AUTO_ROUND and steps >= 2 * self._capped_at:
            self._cap, self._capped_at = min(2 * max(1, self._cap), LONGEST_AUTO_ROUND), steps
        enough = 2 ** math.ceil(math.log2(max(self.shortest, timings.round_cost / (_AIM * timings.compute))))
        return min(enough, self._cap, longest_round(steps, self.total_steps, self._workers))

    def _tell_apart(self, apart: bool) -> None:
        self.apart = apart
        if apart and self._warns:
            self._warns = False
            warnings.warn(_APART, stacklevel=2)


def longest_round(steps: int, total_steps: int | None, workers: int) -> int:
    """The longest round that keeps the loss. A run of unknown length is taken to be a quarter done."""
    run = max(steps, total_steps) if total_steps else 4 * steps
    return min(steps // _GROWTH, max(SHORT_ROUND, run // (_ROUNDS_A_WORKER * max(_FEWEST_WORKERS, workers))))
