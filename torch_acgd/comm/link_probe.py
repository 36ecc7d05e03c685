"""Measures the link between the workers, with a few all-reduces like those of plain DDP."""

import math
import statistics
import time
from typing import NamedTuple

import torch

from .streams import wait_for
from .topology import Topology

_FIRST_BYTES, _GROWTH = 1 << 17, 8
_LEAST_SECONDS, _ENOUGH_SECONDS, _LATENCIES, _MOST_REPEATS = 0.02, 0.1, 6, 5
_CPU_SECONDS_A_BYTE = 8e-10  # to encode and decode, which is what a link of 10 Gbit/s takes


class Link(NamedTuple):
    """What an all-reduce across the workers costs. Bytes are those that one rank sends."""

    latency: float = 0.0
    seconds_a_byte: float = 0.0
    work_a_byte: float = 0.0  # the seconds that it takes from the processor that trains
    seconds_to_measure: float = 0.0
    outruns_compression: bool = (
        False  # whether encoding and decoding take longer than the bytes that they save
    )

    def seconds(self, nbytes: float) -> float:
        return self.latency + nbytes * self.seconds_a_byte


def measure_link(topology: Topology, enough_bytes: int, most_bytes: int) -> Link:
    """All ranks must call it, and get the same result.

    No all-reduce is larger than `most_bytes`. It is larger than `enough_bytes` only if those are too quick to time.
    """
    across, spent = topology.across, []
    if across.size == 1:
        return Link()

    def timed(*sizes: int) -> list[tuple[float, float]]:
        """The seconds on the clock and on the processor. The last rank to arrive measures the pure transfer."""
        mine = []
        for nbytes in sizes:
            values = torch.zeros(max(1, nbytes // 4), dtype=torch.float32, device=across.device)
            wait_for(across.device)
            start, work = time.perf_counter(), time.process_time()
            across.all_reduce(values)
            wait_for(across.device)
            mine += [time.perf_counter() - start, time.process_time() - work]
        least = list(map(min, zip(*topology.everyone.all_gather_numbers(mine), strict=True)))
        spent.extend(seconds := least[::2])
        return list(zip(seconds, map(min, least[1::2], seconds), strict=True))

    # A link that was idle may let a burst through, so the first sample of a size is never the only one.
    nbytes = min(_FIRST_BYTES, enough_bytes)
    first, second, *samples = timed(0, 0, nbytes, nbytes)
    latency = min(first[0], second[0])
    enough = _ENOUGH_SECONDS + _LATENCIES * latency  # some of the bytes travel during the latency
    while nbytes < most_bytes and samples[-1][0] < (
        enough if nbytes < enough_bytes else latency + _LEAST_SECONDS
    ):
        growth = min(_GROWTH, math.ceil(enough / max(samples[-1][0] - latency, enough / _GROWTH)))
        samples = timed(nbytes := min(growth * nbytes, enough_bytes if nbytes < enough_bytes else most_bytes))
    while len(samples) == 1 or (
        len(samples) < _MOST_REPEATS and sum(s for s, _ in samples) < _ENOUGH_SECONDS
    ):
        samples += timed(nbytes)
    seconds, work = map(statistics.median_high, zip(*samples, strict=True))
    sent = 2 * max(1, nbytes) * (across.size - 1) / across.size
    busy = max(0.0, seconds - latency)
    on_cpu = across.device.type == "cpu"
    work, outruns = min(work, busy) * on_cpu, on_cpu and seconds / sent < _CPU_SECONDS_A_BYTE
    return Link(latency, busy / sent, work / sent, sum(spent) + len(spent) * latency, outruns)
