"""Times the steps that the automatic setting asks for, and makes the ranks agree on the result."""

import statistics
import time
from collections.abc import Mapping

from torch import Tensor
from torch.futures import Future

from ...comm.streams import wait_for
from ...comm.transport import Transport
from ..policy.auto import Auto
from ..policy.timings import Measurement, StepTimes, Trial
from ..savings import HookSavings, measure_link
from .samples import Samples


class Timer:
    """Call `begin_step` before a step's first bucket, and `before_bucket` and `after_bucket` around each."""

    def __init__(self, policy: Auto, transport: Transport, savings: HookSavings) -> None:
        self._policy, self._transport, self._savings = policy, transport, savings
        self._everyone = transport.topology.everyone
        self._trial: Trial | None = None
        self._times: dict[str, list[StepTimes]] = {}  # of this trial's steps, by compressor
        self._results: list[Future[Tensor]] = []

    def begin_step(self, exchanges: int) -> None:
        """All ranks must call it. It may move the policy on to its next trial."""
        policy = self._policy
        if (trial := self._trial) is policy.trial:
            if self._index >= trial.untimed:
                self._times[trial.compressors[self._index]].append(self._times_of_step())
            if exchanges >= trial.start + len(trial.compressors):
                policy.record_trial(self._measurement())
                if policy.wants_probe:
                    measure_link(self._transport, policy)
        if (trial := policy.trial) is not self._trial:
            self._trial, self._times = trial, {name: [] for name in trial.compressors}
            topology, numel = self._transport.topology, sum(p.numel() for p in self._transport.trainable)
            self._samples = Samples(
                numel // (topology.shards.size if topology.shards else 1), topology.receivers
            )
        self._index: int = exchanges - trial.start
        self._exact = trial.exact and self._index >= trial.untimed
        self._is_sampled = policy.may_take_rounds and self._index >= len(trial.compressors) - trial.sampled
        if self._is_sampled:
            self._samples.begin_step()
        self._start, self._exchange = self._clocks(), 0.0

    def before_bucket(self, values: Tensor, starts: Mapping[int, int]) -> None:
        if self._is_sampled:
            self._samples.add_bucket(values, starts)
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

    def _clocks(self) -> tuple[float, float]:
        if self._exact:
            wait_for(self._everyone.device)
        meter = self._transport.meter
        return time.perf_counter(), meter["encode_seconds"] + meter["decode_seconds"]

    def _times_of_step(self) -> StepTimes:
        seconds, codec = (now - then for now, then in zip(self._clocks(), self._start, strict=True))
        return StepTimes(seconds, self._exchange, codec, self._savings.plain_wait, self._savings.our_wait)

    def _measurement(self) -> Measurement:
        """Medians over the steps, and then means over the ranks."""
        skew, times = self._samples.skew() if self._is_sampled else (0.0, 0.0), {}
        for name, steps in self._times.items():
            mine = [*skew, *map(statistics.median, zip(*steps, strict=True))]
            seen, least, seconds, exchanges, *others = zip(
                *self._everyone.all_gather_numbers(mine), strict=True
            )
            # A faster rank's exchange includes its wait for the slowest.
            times[name] = StepTimes(statistics.fmean(seconds), min(exchanges), *map(statistics.fmean, others))
        return Measurement(times, statistics.fmean(least), statistics.fmean(seen))
