"""What compression saved, and what it cost."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Stats:
    """This rank's totals since the hook was set up. Bytes are those of the messages, without network headers.

    Encoding and decoding are timed on the processor's clock. On a GPU that covers only launching the work.
    """

    compressor: str
    exchange: str
    steps: int
    bytes_sent: int
    bytes_fp32: int  # what a ring all-reduce in fp32 would have sent
    error: float  # |C(g - h) - (g - h)|^2 / |g|^2 for this rank's g, on a sample of a recent step
    encode_seconds: float
    wire_seconds: float  # from sending to arrival; it includes waiting for other ranks, and overlaps backward
    decode_seconds: float
    start_seconds: float  # the first step's share of encoding and decoding, which may include compiling
    omega: float
    rounds: int = 0  # of local steps
    local_steps: int = 1

    @property
    def bytes_saved(self) -> int:
        return self.bytes_fp32 - self.bytes_sent

    @property
    def ratio(self) -> float:
        """How many times fewer bytes than fp32."""
        return self.bytes_fp32 / self.bytes_sent if self.bytes_sent else 1.0

    def as_dict(self) -> dict[str, float | str]:
        return {**asdict(self), "bytes_saved": self.bytes_saved, "ratio": self.ratio}

    def __str__(self) -> str:
        if not self.steps:
            return f"{self.compressor}: no gradients have been exchanged yet"
        units = (("GB", 1e9), ("MB", 1e6))
        unit, size = next(((unit, size) for unit, size in units if self.bytes_sent >= size), ("kB", 1e3))
        seconds = (self.encode_seconds + self.decode_seconds - self.start_seconds) / max(1, self.steps - 1)
        rounds = f" ({self.rounds} rounds, local_steps={self.local_steps})" if self.local_steps > 1 else ""
        return (
            f"{self.compressor} by {self.exchange}: {self.bytes_sent / size:.1f} {unit} sent by this rank in "
            f"{self.steps} steps{rounds}, {self.ratio:.1f} times fewer than fp32; "
            f"squared error {self.error:.3f} of the gradient's (up to {2 * self.omega:.2f} is normal); "
            f"{1e3 * seconds:.1f} ms a step to encode and decode"
        )


class Meter:
    """Collects the figures, also from the threads that run callbacks."""

    def __init__(self, world_size: int) -> None:
        self._world_size, self._lock = world_size, threading.Lock()
        self._seconds = {"encode": 0.0, "wire": 0.0, "decode": 0.0}
        self._start_seconds = 0.0
        self.steps = self._sent = self._elements = 0

    def add_seconds(self, phase: str, seconds: float) -> None:
        with self._lock:
            self._seconds[phase] += seconds

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        clock = time.perf_counter if phase == "wire" else time.thread_time
        start = clock()
        yield
        self.add_seconds(phase, clock() - start)

    def count(self, sent: int, elements: int) -> None:
        self._sent += sent
        self._elements += elements

    def next_step(self) -> None:
        self.steps += 1
        if self.steps == 2:
            self._start_seconds = self._seconds["encode"] + self._seconds["decode"]

    def read(self, compressor: str, exchange: str, omega: float, error: float) -> Stats:
        return Stats(
            compressor,
            exchange,
            self.steps,
            bytes_sent=self._sent,
            bytes_fp32=8 * self._elements * (self._world_size - 1) // self._world_size,  # 4 bytes, twice
            error=error,
            encode_seconds=self._seconds["encode"],
            wire_seconds=self._seconds["wire"],
            decode_seconds=self._seconds["decode"],
            start_seconds=self._start_seconds,
            omega=omega,
        )
