"""Chooses between no compression and compression at every step, and looks again when the link changes.

All ranks run the same plan on the same shared figures, so they decide alike and start the same collectives.
"""

import logging
import math
import statistics
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.futures import Future

from ...comm.messages.layout import UNCOMPRESSED
from ...comm.streams import wait_for
from ...comm.transport import Transport
from ..savings import HookSavings
from .skew import SkewMeter

logger = logging.getLogger("torch_acgd")
_WARM_UP = 2  # steps in which DDP rebuilds its buckets, and the kernels are compiled
_TIMED_STEPS, _FEWEST_PAIRS, _MOST_PAIRS = 8, 3, 12
TOLERANCE = 0.03  # a milder setting may be this much slower
_CLEAR_LEAD = 1.3  # a ratio of two steps' times that the machine's noise does not explain
_LINK_CHANGE = 2.0
_REVIEW_STEPS, _REVIEW_SECONDS = 16, 0.25  # the least of each between two reviews
# The pause between two measurements of the link, in times that one takes. A sign of a change ends it at once, unless
# the last two signs were false. The pause then doubles with each further one.
_USUAL_PAUSE, _PAUSE_AFTER_FALSE_ALARMS = 500, 10
_ROUND_IN_CODECS = 20  # a guess at a round's own work, in times that encoding and decoding take


class Timings(NamedTuple):
    """What the ranks have agreed on. Times are in seconds."""

    compute: float  # a step without any exchange
    overhead: float  # what the choice adds to that
    round_cost: float  # what one round of local steps adds; a guess until some were timed
    link: float  # an uncompressed all-reduce of the model, as of the choice
    skew: float  # see `skew`


def are_timings(saved: object) -> bool:
    if not isinstance(saved, Mapping) or saved.keys() not in (set(), set(Timings._fields)):
        return False
    return all(isinstance(value, float) and math.isfinite(value) for value in saved.values())


class _Step(NamedTuple):
    seconds: float
    exchange: float  # the share that the training thread spent on the exchange, if the step was timed exactly
    codec: float
    plain_wait: float  # these two are the estimates of `savings`
    our_wait: float


def differ(first: float, second: float, factor: float = _LINK_CHANGE) -> bool:
    return max(first, second) > factor * min(first, second)


class Tuner:
    """Call `begin_step` before a step's first bucket, and `before_bucket` and `after_bucket` around each."""

    def __init__(self, transport: Transport, savings: HookSavings) -> None:
        self._transport, self._savings, self._everyone = transport, savings, transport.topology.everyone
        self._compressed = transport.settings.main_compressor.name
        self._skew: SkewMeter | None = None
        self._exact = self._samples = self._alarm = False
        self._false_alarms = 0
        self._entered = self._exchange = self._since_probe = 0.0
        self._results: list[Future[Tensor]] = []
        self.restart(None, None)

    def watch_skew(self) -> None:
        topology, numel = self._transport.topology, sum(p.numel() for p in self._transport.trainable)
        self._skew = SkewMeter(numel // (topology.shards.size if topology.shards else 1), topology.receivers)

    def restart(self, choice: str | None, timings: Timings | None, looks: bool = False) -> None:
        """Go on from a saved choice. Without one, or if it `looks`, the next steps are timed."""
        self.choice, self.timings, self.looking = choice, timings, looks or choice is None
        self._plan = self._steps()
        if self._skew:
            self.watch_skew()

    def begin_step(self) -> str:
        """The name of this step's compressor. All ranks must call it."""
        return next(self._plan)

    def before_bucket(self, values: Tensor) -> None:
        if self._samples and self._skew:
            self._skew.add_bucket(values)
        if self._exact:
            wait_for(self._everyone.device)
            self._entered = time.perf_counter()

    def after_bucket(self, result: Future[Tensor], last: bool) -> None:
        if self._exact:
            self._results.append(result)
            while last and self._results:
                self._results.pop().wait()
            wait_for(self._everyone.device)
            self._exchange += time.perf_counter() - self._entered

    # The link.

    def probe_is_due(self, seconds: float, changed: bool) -> bool:
        """Whether to measure the link again, after so many more `seconds` of training."""
        self._since_probe += seconds
        pause = (
            min(_USUAL_PAUSE, _PAUSE_AFTER_FALSE_ALARMS * (2**self._false_alarms // 4))
            if changed
            else _USUAL_PAUSE
        )
        self._alarm = changed
        return self._since_probe >= pause * self._transport.link.seconds_to_measure

    def probe(self) -> None:
        """All ranks must call it."""
        self._transport.measure_link()
        self._false_alarms = 0 if self.link_has_changed() else self._false_alarms + self._alarm
        self._since_probe, self._alarm = 0.0, False

    def link_has_changed(self) -> bool:
        """Since the choice was made, and by enough to matter to a step."""
        if self.timings is None:
            return True
        now, then = self._transport.plain_seconds, self.timings.link
        return differ(now, then) and abs(now - then) > TOLERANCE * self.timings.compute

    # The plan. Each of these yields a compressor's name for each step.

    def _steps(self) -> Iterator[str]:
        while True:
            if self.looking:
                yield from self._look()
            yield from self._keep()

    def _run(self, names: Sequence[str], exact: bool, samples: int = 0) -> Generator[str, None, list[_Step]]:
        """Take these steps, and sample the last few for the skew. Unless it is `exact`, the host never waits."""
        steps, meter, savings = [], self._transport.reducer.meter, self._savings

        def clocks() -> tuple[float, float]:
            if exact:
                wait_for(self._everyone.device)
            return time.perf_counter(), meter.codec_seconds

        for index, name in enumerate(names):
            self._exact, self._samples, self._exchange = exact, index >= len(names) - samples, 0.0
            if self._samples and self._skew:
                self._skew.begin_step()
            start = clocks()
            yield name
            seconds, codec = (now - then for now, then in zip(clocks(), start, strict=True))
            steps.append(_Step(seconds, self._exchange, codec, savings.plain_wait, savings.our_wait))
        return steps

    def _medians(self, steps: Sequence[_Step]) -> _Step:
        """Over the steps, and then over the ranks. A faster rank's exchange includes its wait for the slowest."""
        mine = [statistics.median(column) for column in zip(*steps, strict=True)]
        seconds, exchanges, *others = zip(*self._everyone.all_gather_numbers(mine), strict=True)
        return _Step(statistics.fmean(seconds), min(exchanges), *map(statistics.fmean, others))

    def _read_skew(self) -> float:
        """One reading is noisy, so it is averaged with those before it."""
        if self._skew is None:
            return 0.0
        skew = statistics.fmean(row[0] for row in self._everyone.all_gather_numbers([self._skew.read()]))
        return (skew + self.timings.skew) / 2 if self.timings else skew

    def _look(self) -> Iterator[str]:
        compressed = self._compressed
        yield from self._run([compressed] * _WARM_UP, exact=False)
        step = self._medians((yield from self._run([compressed] * _TIMED_STEPS, True, _TIMED_STEPS)))
        # On a CPU, the threads that decode take time from the backward pass, which `exchange` does not show.
        overhead = max(step.exchange, min(step.codec + step.our_wait, step.exchange + step.codec))
        compute, choice = max(step.seconds - overhead, TOLERANCE * step.seconds), compressed
        skew = self._read_skew()
        # On a slow link, even one uncompressed step would take too long.
        if compressed != UNCOMPRESSED.name and step.plain_wait < 2 * overhead + compute / 4:
            ratio = yield from self._compare()
            if ratio <= 1 + TOLERANCE:
                choice, overhead = UNCOMPRESSED.name, max(0.0, overhead + (ratio - 1) * step.seconds)
        round_cost = step.exchange + _ROUND_IN_CODECS * step.codec
        self.timings = Timings(compute, overhead, round_cost, self._transport.plain_seconds, skew)
        self.choice, self.looking = choice, False
        if self._everyone.rank == 0:
            text = '"auto" chose the compressor %s, which adds about %.1f ms to a step of %.1f ms.'
            logger.info(text, choice, 1e3 * overhead, 1e3 * compute)

    def _compare(self) -> Generator[str, None, float]:
        """An uncompressed step's time over a compressed one's. They take turns, since a machine's speed drifts."""
        ratios, pair = [], [UNCOMPRESSED.name, self._compressed]
        yield from self._run(pair[:1], exact=False)  # it allocates its buffers
        while True:
            pair.reverse()
            steps = yield from self._run(pair, exact=True)
            rows = self._everyone.all_gather_numbers([step.seconds for step in steps])
            seconds = dict(zip(pair, map(sum, zip(*rows, strict=True)), strict=True))
            ratios.append(seconds[UNCOMPRESSED.name] / seconds[self._compressed])
            is_clear = min(ratios) > _CLEAR_LEAD or max(ratios) < 1 / _CLEAR_LEAD
            if len(ratios) == _MOST_PAIRS or (len(ratios) >= _FEWEST_PAIRS and is_clear):
                return statistics.median(ratios)

    def _keep(self) -> Iterator[str]:
        """Keep the choice until the link changes."""
        count = _REVIEW_STEPS
        usual = self.timings and self.timings.compute + self.timings.overhead
        while not self.looking:
            steps = yield from self._run([self.choice or self._compressed] * count, False, _REVIEW_STEPS)
            seconds = self._medians(steps[count // 2 :]).seconds
            if self.probe_is_due(count * seconds, changed=differ(seconds, usual or 0.0, _CLEAR_LEAD)):
                self.probe()
                usual = seconds
            skew, self.looking = self._read_skew(), self.link_has_changed()
            if self.timings:
                self.timings = self.timings._replace(skew=skew)
            count = max(_REVIEW_STEPS, math.ceil(_REVIEW_SECONDS / seconds))

    def saved_timings(self) -> dict[str, Any]:
        return self.timings._asdict() if self.timings else {}
