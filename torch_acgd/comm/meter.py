"""The totals of a run: the steps, the bytes that were sent, and the seconds that were spent and saved."""

import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from .link_probe import Link

_COUNTS = ("steps", "rounds", "bytes_sent", "bytes_fp32", "bytes_of_weights", "bytes_of_shifts")
_SECONDS = ("encode_seconds", "wire_seconds", "decode_seconds", "start_seconds", "seconds_saved")


class Meter:
    """A model has one. The threads that run callbacks add to it too. `Stats` explains the totals."""

    def __init__(self) -> None:
        self._totals: dict[str, Any] = dict.fromkeys(_COUNTS, 0) | dict.fromkeys(_SECONDS, 0.0)
        self._lock, self._exchanges = threading.Lock(), 0
        self.link = Link()  # as it was last measured
        self.plain_waits = 0.0  # the seconds that plain DDP would have waited for it, in this process
        # What plain DDP would send in a step that exchanges nothing. It is None while every step has an exchange.
        self.plain_step_bytes: Fraction | None = None

    def __getitem__(self, name: str) -> Any:
        return self._totals[name]

    def add(self, name: str, amount: float | Fraction) -> None:
        with self._lock:
            self._totals[name] += amount

    def add_plain_wait(self, seconds: float) -> None:
        self.plain_waits += seconds
        self.add("seconds_saved", seconds)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """The `phase` is "encode", "wire" or "decode"."""
        clock = time.perf_counter if phase == "wire" else time.thread_time
        start = clock()
        yield
        self.add_seconds(phase, clock() - start)

    def add_seconds(self, phase: str, seconds: float) -> None:
        self.add(f"{phase}_seconds", seconds)
        if phase != "wire" and self._exchanges <= 1:
            self.add("start_seconds", seconds)
        if phase != "wire" and self.plain_step_bytes is None:  # rounds have a clock for all of their work
            self.add("seconds_saved", -seconds)

    def begin_step(self) -> None:
        if self.plain_step_bytes is not None:
            self.add("steps", 1)
            self.add("bytes_fp32", self.plain_step_bytes)

    def begin_exchange(self) -> None:
        self._exchanges += 1
        if self.plain_step_bytes is None:
            self.add("steps", 1)

    def count_bucket(self, sent: int, values: int, workers: int) -> None:
        self.add("bytes_sent", sent)
        if self.plain_step_bytes is None:
            self.add("bytes_fp32", all_reduce_bytes(4 * values, workers))

    def count_weights(self, sent: int) -> None:
        """FSDP2's all-gathers are the same with and without compression."""
        for name in ("bytes_sent", "bytes_fp32", "bytes_of_weights"):
            self.add(name, sent)

    def totals(self) -> dict[str, Any]:
        return {name: int(value) if name in _COUNTS else value for name, value in self._totals.items()}

    def load(self, totals: Mapping[str, Any]) -> None:
        with self._lock:
            self._totals.update(totals)


def all_reduce_bytes(nbytes: int, workers: int) -> Fraction:
    """What one rank sends in a ring all-reduce of so many bytes."""
    return Fraction(2 * nbytes * (workers - 1), workers)


def are_totals(saved: object) -> bool:
    if not isinstance(saved, Mapping) or not saved.keys() <= {*_COUNTS, *_SECONDS}:
        return False
    return all(
        isinstance(value, int if name in _COUNTS else float) and math.isfinite(value)
        for name, value in saved.items()
    )
