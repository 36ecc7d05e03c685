"""What the automatic setting asks to have timed, and the times that it gets. All are in seconds."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Trial(NamedTuple):
    """Some steps to take, with an exchange of gradients in each."""

    start: int  # the number of its first exchange
    compressors: Sequence[str]  # one for each step
    untimed: int  # so many of the first steps only warm up
    sampled: int = 0  # so many of the last steps give the skew
    exact: bool = False  # whether the host waits for the device and for the exchange, in order to time them
    hurried: bool = (
        False  # whether it goes without the default's finer start, since the link may be very slow
    )


class StepTimes(NamedTuple):
    seconds: float
    exchange: float  # the part that the training thread spent on the exchange, if the trial was exact
    codec: float  # encoding and decoding
    plain_wait: float  # the wait for the link that plain DDP would have, as `savings` estimates it
    our_wait: float  # the same for the compressed buckets


class Measurement(NamedTuple):
    """The result of a trial, on which all ranks have agreed."""

    times: Mapping[str, StepTimes]  # by compressor
    skew: float  # the least that it can be; see `engine/skew.py`
    seen_skew: float = 0.0


class Timings(NamedTuple):
    """What a choice rests on. Checkpoints keep it."""

    compute: float  # a step without any exchange
    overhead: float  # what the chosen exchange of gradients adds to that
    round_cost: float  # the work at a round's end; a guess until some were timed
    wire: float  # a round's exchange, from sending to the average; also a guess at first
    link: float  # an uncompressed all-reduce of the model
    skew: float


def are_timings(saved: object) -> bool:
    if not isinstance(saved, Mapping) or saved.keys() not in (set(), set(Timings._fields)):
        return False
    numbers = all(isinstance(value, float) and math.isfinite(value) for value in saved.values())
    return numbers and saved.get("compute", 1.0) > 0


def differ(first: float, second: float, factor: float = 2.0) -> bool:
    return max(first, second) > factor * min(first, second)
