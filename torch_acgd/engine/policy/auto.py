"""The automatic setting. It times some steps, and then takes the mildest setting that is fast enough.

The settings are no compression, compression at every step, and rounds of local steps. It can move between the first
two when the link changes. Rounds never end once they have begun, but their length follows the link.
"""

import collections
import math
import statistics
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from ... import compressors
from ...comm.link_probe import Link
from ...comm.messages.layout import UNCOMPRESSED
from ...compressors import Compressor
from ..settings import LONGEST_AUTO_ROUND, Settings
from .fixed import FINE_STEPS, MOST_SKEW, Fixed, Plan, RoundTimes
from .timetable import Timetable, best_timetable, longest_span
from .timings import Measurement, StepTimes, Timings, Trial, differ

# These three are shares of a step's compute.
_TOLERANCE = 0.03  # no compression is taken even if it is this much slower
_CLEAR_GAIN = 0.1  # rounds never end, so they begin only if they save this much
_FAR_TOO_SLOW = 1.0  # if an exchange at 2 bits takes this long, a glance at a few steps is enough
_CHEAP_SECONDS = 0.05  # if an uncompressed exchange takes no longer, the first steps are uncompressed
_WARM_UP = 2  # steps in which DDP rebuilds its buckets, and the kernels are compiled
_GLANCED_STEPS, _TIMED_STEPS, _FEWEST_PAIRS, _MOST_PAIRS = 3, 8, 3, 12
_CLEAR_LEAD = 1.3  # a ratio of two steps' times that the machine's noise does not explain
_REVIEW_STEPS, _REVIEW_SECONDS = 16, 0.25  # the least of each between two reviews of the choice
# The link is measured again after training for so many times as long as a measurement takes, or at once if the steps'
# times change. After two false alarms, such a change waits for a shorter pause, which doubles with each further one.
_USUAL_PAUSE, _PAUSE_AFTER_FALSE_ALARMS = 500, 10
# A guess at the work at a round's end, in the times to flatten and to encode and decode.
_ROUND_IN_FLATTENINGS, _ROUND_IN_CODECS = 2, 8
_RECENT_ROUNDS = 5  # the delay suits the slowest exchange among so many
_DOUBTFUL_SKEW = 0.2  # if a glance sees so much, which may be chance, more steps are sampled
_NO_ROUNDS = (
    'the ranks\' data differ in kind, so local_steps="auto" exchanges at every step. Rounds would be faster, but on '
    "such data they need shifts, and a script that calls torch_acgd.register and state.synchronize()."
)
_Search = Generator[Trial, Measurement, None]


class Auto(Fixed):
    """Until rounds begin, the engine runs each `trial` and hands its measurement to `record_trial`."""

    tunes = True
    may_take_rounds = False

    def __init__(self, settings: Settings, warns: bool, workers: int) -> None:
        super().__init__(settings, warns)
        self.workers, self._takes_newcomers = workers, settings.takes_newcomers
        self.flattening_seconds: float | None = None  # the engine measures it before it begins rounds
        self._link, self._plain_seconds, self._since_probe = Link(), math.inf, 0.0
        self._suspects_change, self._false_alarms = False, 0
        self.avoids_rounds_if_apart = settings.shift_rate == 0
        self._recent: collections.deque[RoundTimes] = collections.deque(maxlen=_RECENT_ROUNDS)
        self._usual_wire: float | None = None
        self.load({"auto": ""}, exchanges=0)
        self._begin_untimed()

    def _begin_untimed(self) -> None:
        """Replicas take rounds from the start. Until those are timed, they hide as much of the link as they may."""
        if self._takes_newcomers and not self.timings:
            half = min(longest_span(0, self.total_steps, self.workers) // 2, LONGEST_AUTO_ROUND)
            self.begin_rounds(half, half)

    def plan(self, exchanges: int) -> Plan:
        if self.length > 1:
            delay = self._chosen_delay if self._delay is None else self._delay
            return Plan(self.compressor, self.length, min(self.length, delay))
        name = self.trial.compressors[exchanges - self.trial.start] if self.tunes else self.compressor.name
        if name != self.compressor.name:
            return Plan(compressors.get(name))
        return Plan(self.compressor) if self.tunes and self.trial.hurried else super().plan(exchanges)

    def fix(self, compressor: Compressor) -> None:
        super().fix(compressor)
        self.tunes, self.choice = False, None

    def expect(self, total_steps: int) -> None:
        self.total_steps = total_steps
        self._begin_untimed()

    def saved(self) -> dict[str, Any]:
        timings = self.timings._asdict() if self.timings else {}
        return {"auto": self.choice or "", "timings": timings, "delay": self._chosen_delay}

    def load(self, saved: Mapping[str, Any], exchanges: int) -> None:
        """If no choice was saved, the next steps are timed."""
        self.choice = (self.tunes and saved["auto"]) or None
        self.timings = Timings(**saved["timings"]) if saved.get("timings") else None
        # It is never 0, since the ranks could not change to that in the middle of a round.
        self._chosen_delay: int = saved.get("delay", 1)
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
            sampled = _REVIEW_STEPS if self.timings and self._rounds_may_pay(self.timings) else 0
            found = yield Trial(self._start, [name] * count, untimed=count // 2, sampled=sampled)
            seconds = found.times[name].seconds
            if self._probe_is_due(count * seconds, differ(seconds, usual, _CLEAR_LEAD)):
                self.wants_probe, usual = True, seconds
            if self.timings and sampled:
                self.timings = self.timings._replace(skew=self._smoothed(found.skew))
            count = max(_REVIEW_STEPS, math.ceil(_REVIEW_SECONDS / seconds))

    def _look(self) -> _Search:
        ours, plain = self.compressor.name, UNCOMPRESSED.name
        is_cheap = self._plain_seconds < _CHEAP_SECONDS or self._link.outruns_compression
        if self.may_take_rounds and self._plain_seconds < math.inf and not is_cheap:
            glance = Trial(self._start, [ours] * _GLANCED_STEPS, 1, _GLANCED_STEPS, exact=True, hurried=True)
            found = yield glance
            timings = self._timings_from(found.times[ours], found.skew)
            is_in_doubt = found.skew <= MOST_SKEW and found.seen_skew > _DOUBTFUL_SKEW
            if timings.wire > _FAR_TOO_SLOW * timings.compute and not is_in_doubt:
                self._choose(ours, timings)
                # A trial ends in the backward pass after it, and rounds can begin only after that step.
                yield Trial(self._start, [ours], untimed=0, hurried=True)
                return
        first, other = (plain, ours) if is_cheap else (ours, plain)
        steps = [first] * (_WARM_UP + _TIMED_STEPS)
        found = yield Trial(self._start, steps, _WARM_UP, _TIMED_STEPS, exact=True)
        step = found.times[first]
        timings = self._timings_from(step, found.skew)
        if is_cheap:  # compression can save no more than the time of the bytes
            is_open = step.plain_wait > _TOLERANCE * timings.compute and not self._link.outruns_compression
        else:  # on a slow link, even one uncompressed step would take too long
            is_open = step.plain_wait < 2 * timings.overhead + timings.compute / 4
        if is_open and ours != plain:
            ratio = yield from self._compare([first, other])
            if (plain if ratio <= 1 + _TOLERANCE else ours) == other:
                change = ((1 / ratio if is_cheap else ratio) - 1) * step.seconds
                first, timings = other, timings._replace(overhead=max(0.0, timings.overhead + change))
        self._choose(first, timings)

    def _timings_from(self, step: StepTimes, skew: float) -> Timings:
        # On a CPU, the threads that decode take time from the backward pass, which `exchange` does not show.
        overhead = max(step.exchange, min(step.codec + step.our_wait, step.exchange + step.codec))
        compute = max(step.seconds - overhead, 1e-3 * step.seconds)
        round_cost = _ROUND_IN_CODECS * step.codec + _ROUND_IN_FLATTENINGS * (self.flattening_seconds or 0.0)
        wire = max(step.exchange, step.our_wait)
        return Timings(compute, overhead, round_cost, wire, self._plain_seconds, self._smoothed(skew))

    def _choose(self, choice: str, timings: Timings) -> None:
        self.choice, self.timings, self.looking = choice, timings, False

    def _compare(self, pair: Sequence[str]) -> Generator[Trial, Measurement, float]:
        """An uncompressed step's time over a compressed one's. They take turns, since a machine's speed drifts."""
        ratios: list[float] = []
        while True:
            warm_up = [] if ratios else [pair[1]]  # its first step allocates buffers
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
        return self._since_probe >= min(pause, _USUAL_PAUSE) * self._link.seconds_to_measure

    def record_link(self, link: Link, plain_seconds: float) -> None:
        then, asked = self.timings, self.wants_probe
        self._link, self._plain_seconds = link, plain_seconds
        self.wants_probe, self._since_probe, self._usual_wire = False, 0.0, None
        if not asked:
            if self.looking:  # the first steps depend on the link
                self._search(self._start, looking=True)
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

    def first_timetable(self, steps: int) -> Timetable | None:
        """That with which to begin rounds after so many steps, if they are wanted."""
        if not self.tunes or self.looking or (timings := self.timings) is None:
            return None
        if self._rounds_may_pay(timings):
            self.apart = timings.skew > (0 if self.apart else MOST_SKEW)
            best = self._best_timetable(steps, timings)
            saved = timings.overhead - best.added_seconds(timings)
            if best.length >= self._shortest and saved > _CLEAR_GAIN * timings.compute:
                if not (self.apart and self.avoids_rounds_if_apart):
                    return best
                self._warn_once("no rounds", _NO_ROUNDS)
                return None
        self.apart = False
        return None

    def _rounds_may_pay(self, timings: Timings) -> bool:
        return self.may_take_rounds and timings.overhead > _CLEAR_GAIN * timings.compute

    def record_flattening(self, seconds: float) -> None:
        """Flattening the model's progress takes so long."""
        if self.flattening_seconds is None and self.timings:
            self.flattening_seconds, more = seconds, _ROUND_IN_FLATTENINGS * seconds
            self.timings = self.timings._replace(round_cost=self.timings.round_cost + more)

    def begin_rounds(self, length: int, delay: int | None = None) -> None:
        self.length, self.looking = max(length, self._shortest), False
        self._chosen_delay = delay or self._chosen_delay
        self._recent.clear()

    def record_round(self, rounds: int, steps: int, times: RoundTimes | None, apart: bool) -> None:
        self._note_apart(apart)
        if times:
            self._learn(times)
        if self.timings:
            length, delay = self._best_timetable(steps, self.timings)
            self.length, self._chosen_delay = max(length, self._shortest), delay

    def _learn(self, times: RoundTimes) -> None:
        self._recent.append(times)
        step, works, wires = zip(*self._recent, strict=True)
        compute, wire = statistics.median(step), max(wires)
        known = self.timings or Timings(compute, 0.0, 0.0, wire, 0.0, 0.0)
        self.timings = known._replace(compute=compute, round_cost=min(works), wire=wire)
        # The rounds go by their own times. The link is measured only for the estimate of the seconds saved.
        self._usual_wire = wire if self._usual_wire is None else self._usual_wire
        has_changed = differ(wire + 2 * compute, self._usual_wire + 2 * compute)
        self.wants_probe |= self._probe_is_due(self.length * compute + times.work, has_changed)

    def _best_timetable(self, steps: int, timings: Timings) -> Timetable:
        span = longest_span(steps, self.total_steps, self.workers, self.apart)
        return best_timetable(timings, span, self._delay)
