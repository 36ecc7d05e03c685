"""The automatic setting. It times some steps, and then takes the mildest setting that is fast enough.

The settings are no compression, compression at every step, and rounds of local steps. It can move between the first
two when the link changes. Rounds never end once they have begun, but their length follows the link.
"""

import collections
import logging
import math
import statistics
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from ... import compressors
from ...comm.messages.layout import UNCOMPRESSED
from ...compressors import Compressor
from ..settings import LONGEST_AUTO_ROUND, SHORT_ROUND, Settings
from .fixed import FINE_STEPS, Fixed, Plan, RoundTimes
from .timings import Measurement, Timings, Trial, differ

logger = logging.getLogger("torch_acgd")
# These four are shares of a step's compute.
_TOLERANCE = 0.03  # no compression is taken even if it is this much slower
_CLEAR_GAIN = 0.1  # rounds never end, so they begin only if they save this much
_AIM = 0.04  # rounds grow until they add no more than this
_TIMING_SHARE = 0.01  # rounds may lose this much by waiting for an exchange in order to time it
_WARM_UP = 2  # steps in which DDP rebuilds its buckets, and the kernels are compiled
_TIMED_STEPS, _FEWEST_PAIRS, _MOST_PAIRS = 8, 3, 12
_CLEAR_LEAD = 1.3  # a ratio of two steps' times that the machine's noise does not explain
_REVIEW_STEPS, _REVIEW_SECONDS = 16, 0.25  # the least of each between two reviews of the choice
# The link is measured again after training for so many times as long as a measurement takes, or at once if the steps'
# times change. After two false alarms, such a change waits for a shorter pause, which doubles with each further one.
_USUAL_PAUSE, _PAUSE_AFTER_FALSE_ALARMS = 500, 10
_ROUND_IN_CODECS = 20  # a guess at a round's own work, as a multiple of the time to encode and decode
_GROWTH = 8  # H is at most the steps so far, divided by this
_ROUNDS_A_WORKER, _FEWEST_WORKERS = 24, 4  # rounds that a run needs; more workers lose more by averaging
_MOST_SKEW = 0.08  # shuffled data give about 0, and images that are sorted by class 0.1 to 0.4
_APART = (
    "the ranks pull the model apart, as happens when their data differ in kind. So that the loss does not suffer, "
    'local_steps="auto" keeps its rounds short, or exchanges at every step. If you can shuffle the data across the '
    "ranks, that will be faster."
)
_Search = Generator[Trial, Measurement, None]


class Auto(Fixed):
    """Until rounds begin, the engine runs each `trial` and hands its measurement to `record_trial`."""

    tunes = True
    may_take_rounds = False

    def __init__(self, settings: Settings, warns: bool, workers: int) -> None:
        super().__init__(settings, warns)
        self._workers, self._logs = workers, warns
        self.total_steps: int | None = None
        self._plain_seconds = self._seconds_to_measure = self._since_probe = 0.0
        self._suspects_change, self._false_alarms = False, 0
        self._cap, self._capped_at = LONGEST_AUTO_ROUND, 0  # on the rounds' length, while the ranks are apart
        self._recent: collections.deque[RoundTimes] = collections.deque(maxlen=3)
        self._wire = self._usual_wire = 0.0
        self.load({"auto": ""}, exchanges=0)

    def plan(self, exchanges: int) -> Plan:
        plan = super().plan(exchanges)
        if plan.length > 1:
            period = max(1, math.ceil(plan.delay / (_TIMING_SHARE * plan.length)))
            return plan._replace(is_timed=exchanges % period == 0 or not self._wire)
        name = self.trial.compressors[exchanges - self.trial.start] if self.tunes else self.compressor.name
        return plan if name == self.compressor.name else Plan(compressors.get(name))

    def fix(self, compressor: Compressor) -> None:
        super().fix(compressor)
        self.tunes, self.choice = False, None

    def expect(self, total_steps: int) -> None:
        self.total_steps = total_steps

    def saved(self) -> dict[str, Any]:
        return {"auto": self.choice or "", "timings": self.timings._asdict() if self.timings else {}}

    def load(self, saved: Mapping[str, Any], exchanges: int) -> None:
        """If no choice was saved, the next steps are timed."""
        self.choice = (self.tunes and saved["auto"]) or None
        self.timings = Timings(**saved["timings"]) if saved.get("timings") else None
        self._search(exchanges, looking=self.choice is None)

    # Choosing between no compression and compression at every step.

    def _search(self, exchanges: int, looking: bool) -> None:
        self.looking, self._start = looking, exchanges
        self._trials = self._look_and_review(was_fine=self.starts_fine and exchanges < FINE_STEPS)
        self.trial = next(self._trials)

    def record_trial(self, measurement: Measurement) -> None:
        self._start += len(self.trial.compressors)
        try:
            self.trial = self._trials.send(measurement)
        except StopIteration:  # the 4-bit start is over, so time the steps again at 2 bits
            self._search(self._start, looking=True)

    def _look_and_review(self, was_fine: bool) -> _Search:
        if self.looking:
            yield from self._look()
        count, usual = _REVIEW_STEPS, self.timings.compute + self.timings.overhead if self.timings else 0.0
        while not (was_fine and self._start >= FINE_STEPS):
            name = self.choice or self.compressor.name
            found = yield Trial(self._start, [name] * count, untimed=count // 2, sampled=_REVIEW_STEPS)
            seconds = found.times[name].seconds
            if self._probe_is_due(count * seconds, differ(seconds, usual, _CLEAR_LEAD)):
                self.wants_probe, usual = True, seconds
            self.timings = self.timings and self.timings._replace(skew=self._smoothed(found.skew))
            count = max(_REVIEW_STEPS, math.ceil(_REVIEW_SECONDS / seconds))

    def _look(self) -> _Search:
        choice = self.compressor.name
        found = yield Trial(
            self._start, [choice] * (_WARM_UP + _TIMED_STEPS), _WARM_UP, _TIMED_STEPS, exact=True
        )
        step, skew = found.times[choice], self._smoothed(found.skew)
        # On a CPU, the threads that decode take time from the backward pass, which `exchange` does not show.
        overhead = max(step.exchange, min(step.codec + step.our_wait, step.exchange + step.codec))
        compute = max(step.seconds - overhead, _TOLERANCE * step.seconds)
        # On a slow link, even one uncompressed step would take too long.
        if choice != UNCOMPRESSED.name and step.plain_wait < 2 * overhead + compute / 4:
            ratio = yield from self._compare([choice, UNCOMPRESSED.name])
            if ratio <= 1 + _TOLERANCE:
                choice, overhead = UNCOMPRESSED.name, max(0.0, overhead + (ratio - 1) * step.seconds)
        round_cost = step.exchange + _ROUND_IN_CODECS * step.codec
        self.timings = Timings(compute, overhead, round_cost, self._plain_seconds, skew)
        self.choice, self.looking = choice, False
        if self._logs:
            text = '"auto" chose the compressor %s, which adds about %.1f ms to a step of %.1f ms.'
            logger.info(text, choice, 1e3 * overhead, 1e3 * compute)

    def _compare(self, pair: Sequence[str]) -> Generator[Trial, Measurement, float]:
        """An uncompressed step's time over a compressed one's. They take turns, since a machine's speed drifts."""
        ratios: list[float] = []
        while True:
            warm_up = [] if ratios else [UNCOMPRESSED.name]  # its first step allocates buffers
            times = (yield Trial(self._start, [*warm_up, *pair], untimed=len(warm_up), exact=True)).times
            ratios.append(times[UNCOMPRESSED.name].seconds / times[self.compressor.name].seconds)
            is_clear = min(ratios) > _CLEAR_LEAD or max(ratios) < 1 / _CLEAR_LEAD
            if len(ratios) == _MOST_PAIRS or (len(ratios) >= _FEWEST_PAIRS and is_clear):
                return statistics.median(ratios)
            pair = pair[::-1]

    def _smoothed(self, skew: float) -> float:
        """One reading is noisy, so it is averaged with those before it."""
        return (skew + self.timings.skew) / 2 if self.timings else skew

    # Following the link.

    def _probe_is_due(self, seconds: float, suspects_change: bool) -> bool:
        """Whether to measure the link again, after so many more `seconds` of training."""
        self._since_probe, self._suspects_change = self._since_probe + seconds, suspects_change
        pause = _PAUSE_AFTER_FALSE_ALARMS * (2**self._false_alarms // 4) if suspects_change else _USUAL_PAUSE
        return self._since_probe >= min(pause, _USUAL_PAUSE) * self._seconds_to_measure

    def record_link(self, plain_seconds: float, seconds_to_measure: float) -> None:
        then, asked = self.timings, self.wants_probe
        self._plain_seconds, self._seconds_to_measure = plain_seconds, seconds_to_measure
        self.wants_probe, self._since_probe, self._usual_wire = False, 0.0, self._wire
        if not asked:
            return
        changed = then is None or (
            differ(plain_seconds, then.link) and abs(plain_seconds - then.link) > _TOLERANCE * then.compute
        )
        self._false_alarms = 0 if changed else self._false_alarms + self._suspects_change
        if changed and self.length == 1:
            self._search(self._start, looking=True)
        elif changed and then:
            self.timings = then._replace(link=plain_seconds)

    # Rounds.

    def first_length(self, steps: int) -> int | None:
        """The length with which to begin rounds after so many steps, if they are wanted."""
        if not self.tunes or self.looking or (timings := self.timings) is None:
            return None
        length = self._best_length(steps, timings)
        if (
            length < self._shortest
            or timings.overhead - timings.round_cost / length <= _CLEAR_GAIN * timings.compute
        ):
            self.apart = False
            return None
        self._note_apart(timings.skew > (_MOST_SKEW / 2 if self.apart else _MOST_SKEW))
        return None if self.apart else length

    def begin_rounds(self, length: int) -> None:
        self.length, self.looking, self._wire = max(length, self._shortest), False, 0.0
        self._recent.clear()

    def record_round(self, rounds: int, steps: int, times: RoundTimes | None, apart: bool) -> None:
        if apart:
            self._cap, self._capped_at = self.length // 2, steps
        if times and (times.wire or self._wire):
            self._learn(times)
        if self.timings:
            best = self._best_length(steps, self.timings)
            self._note_apart(best == self._cap < LONGEST_AUTO_ROUND)
            # The next round has begun, and must not shrink to the steps of it that are already done.
            self.length = max(best, self.length // 2, self._shortest)

    def _learn(self, times: RoundTimes) -> None:
        self._recent.append(times)
        self._wire = times.wire or self._wire
        self._usual_wire = self._usual_wire or self._wire
        step = statistics.median(each.step for each in self._recent)
        round_cost = min(each.work for each in self._recent) + self._wire
        known = self.timings or Timings(step, 0.0, round_cost, self._plain_seconds, 0.0)
        self.timings = known._replace(compute=step, round_cost=round_cost)
        # The rounds go by their own times. The link is measured only for the estimate of the seconds saved.
        seconds = self.length * step + round_cost
        self.wants_probe |= self._probe_is_due(seconds, differ(self._wire, self._usual_wire))

    def _best_length(self, steps: int, timings: Timings) -> int:
        """The shortest that is fast enough, or else the longest that keeps the loss."""
        if self._cap < LONGEST_AUTO_ROUND and steps >= 2 * self._capped_at:
            self._cap, self._capped_at = min(2 * max(1, self._cap), LONGEST_AUTO_ROUND), steps
        enough = 2 ** math.ceil(math.log2(max(self._shortest, timings.round_cost / (_AIM * timings.compute))))
        return min(enough, self._cap, longest_round(steps, self.total_steps, self._workers))

    def _note_apart(self, apart: bool) -> None:
        self.apart = apart
        if apart:
            self._warn_once("data", _APART)


def longest_round(steps: int, total_steps: int | None, workers: int) -> int:
    """The longest round that keeps the loss. A run of unknown length is taken to be a quarter done."""
    run = max(steps, total_steps) if total_steps else 4 * steps
    return min(steps // _GROWTH, max(SHORT_ROUND, run // (_ROUNDS_A_WORKER * max(_FEWEST_WORKERS, workers))))
