"""Measures the link between the workers, with a few all-reduces like those of plain DDP."""

import math
import statistics
import time
from typing import NamedTuple

import torch

from .streams import wait_for
from .topology import Topology

_FIRST_BYTES, _GROWTH = 1 << 17, 8
_ENOUGH_SECONDS, _LATENCIES, _MOST_REPEATS = 0.1, 6, 5


class Link(NamedTuple):
    """What an all-reduce across the workers costs. Bytes are those that one rank sends."""

    latency: float = 0.0
    seconds_a_byte: float = 0.0
    work_a_byte: float = 0.0  # the seconds that it takes from the processor that trains
    seconds_to_measure: float = 0.0

    def seconds(self, nbytes: float) -> float:
        return self.latency + nbytes * self.seconds_a_byte


def measure_link(topology: Topology, most_bytes: int) -> Link:
    """All ranks must call it, and get the same result. No all-reduce is larger than `most_bytes`."""
    across, spent = topology.across, []
    if across.size == 1:
        return Link()

    def timed(nbytes: int) -> tuple[float, float]:
        """The seconds on the clock and on the processor. The last rank to arrive measures the pure transfer."""
        values = torch.zeros(max(1, nbytes // 4), dtype=torch.float32, device=across.device)
        wait_for(across.device)
        start, work = time.perf_counter(), time.process_time()
        across.all_reduce(values)
        wait_for(across.device)
        mine = [time.perf_counter() - start, time.process_time() - work]
        seconds, work = map(min, zip(*topology.everyone.all_gather_numbers(mine), strict=True))
        spent.append(seconds)
        return seconds, min(work, seconds)

    latency = min(timed(0)[0] for _ in range(2))
    nbytes = min(_FIRST_BYTES, most_bytes)
    samples = [timed(nbytes)]
    enough = _ENOUGH_SECONDS + _LATENCIES * latency  # some of the bytes travel during the latency
    while nbytes < most_bytes and samples[0][0] < enough:
        growth = min(_GROWTH, math.ceil(enough / max(samples[0][0] - latency, enough / _GROWTH)))
        samples = [timed(nbytes := min(growth * nbytes, most_bytes))]
    # A link that was idle may let a burst through, so the first sample is never the only one.
    while len(samples) == 1 or (
        len(samples) < _MOST_REPEATS and sum(s for s, _ in samples) < _ENOUGH_SECONDS
    ):
        samples.append(timed(nbytes))
    seconds, work = map(statistics.median_high, zip(*samples, strict=True))
    sent = 2 * max(1, nbytes) * (across.size - 1) / across.size
    busy = max(0.0, seconds - latency)
    work = min(work, busy) if across.device.type == "cpu" else 0.0
    return Link(latency, busy / sent, work / sent, sum(spent) + len(spent) * latency)
