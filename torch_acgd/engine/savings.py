"""The seconds that a run has saved against plain DDP. They follow from the link's speed and the gradients' pace."""

import time

from ..comm.link_probe import Link
from ..comm.meter import Meter
from ..comm.transport import Transport
from .policy.fixed import Fixed

_FIRST_BUCKET_BYTES, _BUCKET_BYTES = 1 << 20, 25 << 20  # DDP's defaults


def measure_link(transport: Transport, policy: Fixed) -> None:
    """All ranks must call it."""
    transport.measure_link()
    policy.record_link(transport.meter.link, transport.plain_seconds)


class Backlog:
    """The buckets of one backward pass, which queue for the link while the pass goes on."""

    def __init__(self) -> None:
        self._now = self._done_at = self._work = 0.0

    def send(self, link: Link, nbytes: float, now: float) -> None:
        self._now, self._done_at = now, max(self._done_at, now) + link.seconds(nbytes)
        self._work += nbytes * link.work_a_byte

    @property
    def seconds(self) -> float:
        """What they add to the step, if the latest was the last."""
        return max(self._done_at - self._now, self._work)


class HookSavings:
    """It compares the buckets that a hook sends with the same ones uncompressed."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._in_hook = meter, 0.0
        self._plain, self._ours = Backlog(), Backlog()
        self.plain_wait = self.our_wait = 0.0  # what the link added to the latest whole step
        self._waits = 0.0, 0.0

    def begin_step(self) -> None:
        (self.plain_wait, self.our_wait), self._waits = self._waits, (0.0, 0.0)

    def add_bucket(self, plain_bytes: float, our_bytes: int, ready_at: float, last: bool) -> None:
        """Call it when the hook is done with a bucket that it got at the time `ready_at`."""
        now = ready_at - self._in_hook
        self._in_hook += time.perf_counter() - ready_at
        self._plain.send(self._meter.link, plain_bytes, now)
        self._ours.send(self._meter.link, our_bytes, now)
        if last:
            plain, ours = self._plain.seconds, self._ours.seconds
            self._meter.add_plain_wait(plain)
            self._meter.add("seconds_saved", -ours)
            self._waits = self._waits[0] + plain, self._waits[1] + ours
            self._plain, self._ours = Backlog(), Backlog()


class RoundSavings:
    """In rounds, it fills the buckets that plain DDP would have sent. All gradients together have `nbytes`."""

    def __init__(self, meter: Meter, nbytes: int) -> None:
        self._meter, self._nbytes = meter, nbytes
        self.begin_backward(factor=0.0)

    def begin_backward(self, factor: float) -> None:
        """For each byte of gradient, plain DDP would send `factor` bytes."""
        self._plain, self._factor, self._sent, self._filled, self._latest = Backlog(), factor, 0, 0, 0.0

    def add_gradient(self, nbytes: int) -> None:
        self._filled, self._latest = self._filled + nbytes, time.perf_counter()
        if self._filled >= (_BUCKET_BYTES if self._sent else _FIRST_BUCKET_BYTES):
            self._plain.send(self._meter.link, self._factor * self._filled, self._latest)
            self._sent, self._filled = self._sent + self._filled, 0

    def end_step(self) -> None:
        """Of several backward passes in a step, only the last counts, as under ``no_sync()``."""
        if self._sent or self._filled:
            if self._sent < self._nbytes:
                self._plain.send(self._meter.link, self._factor * (self._nbytes - self._sent), self._latest)
            self._meter.add_plain_wait(self._plain.seconds)
