"""Where the time of a round goes: to the steps, to the round's own work, and to waiting for the link."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ...comm.meter import Meter
from ...comm.streams import wait_for

_MOST_MICROSECONDS = 2**31 - 1
_NOTICEABLE_WAIT = 0.25  # of a step


class RoundClock:
    """A round's end makes the host wait for the `device` anyway, so these times include the device's work."""

    def __init__(self, device: torch.device, meter: Meter) -> None:
        self._device, self._meter = device, meter
        self._step = 0.0  # as it was last measured
        self.begin_stage(stages=1)
        self.restart()

    def restart(self) -> None:
        """Leave the round under way out, as when the script has stopped to validate."""
        self._began: float | None = None
        self._work = self._waits = self._wire = 0.0

    @contextmanager
    def watching(self) -> Iterator[None]:
        """For the little that is done in every step. The host does not wait."""
        start = time.perf_counter()
        yield
        self._meter.add("seconds_saved", start - time.perf_counter())

    @contextmanager
    def working(self) -> Iterator[None]:
        wait_for(self._device)
        start, waits = time.perf_counter(), self._waits
        yield
        wait_for(self._device)
        work = time.perf_counter() - start - (self._waits - waits)
        self._work += work
        self._meter.add("seconds_saved", -work)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds = time.perf_counter() - start
        self._waits += seconds
        self._meter.add("seconds_saved", -seconds)

    # An exchange is timed without waiting for it: it has taken until it was last seen to be under way.

    def begin_stage(self, stages: int) -> None:
        """The exchange has so many stages, which take alike. The last is timed."""
        self._stage_began, self._stages, self._wire = time.perf_counter(), stages, 0.0

    def note_under_way(self) -> None:
        self._wire = self._stages * (time.perf_counter() - self._stage_began)

    @contextmanager
    def waiting_for_average(self) -> Iterator[None]:
        with self.waiting():
            start = time.perf_counter()
            yield
            wait_for(self._device)
            if time.perf_counter() - start > _NOTICEABLE_WAIT * self._step:
                self.note_under_way()

    def lap(self, steps: int) -> list[int]:
        """Call it before a round is sent. In microseconds: a step, and the work and the wire of the round before."""
        wait_for(self._device)
        now, times = time.perf_counter(), [0.0] * 3
        if self._began is not None and steps:
            self._step = (now - self._began - self._work - self._waits) / steps
            times = [self._step, self._work, self._wire]
        self.restart()
        self._began = now
        return [min(round(1e6 * seconds), _MOST_MICROSECONDS) for seconds in times]
