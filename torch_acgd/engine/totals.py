"""The part of `Stats` that adds up over a run, and so goes on after a resume."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from .stats import Stats

_COUNTS = ("steps", "rounds", "bytes_sent", "bytes_fp32", "bytes_of_weights")
_SECONDS = ("encode_seconds", "wire_seconds", "decode_seconds", "start_seconds", "seconds_saved")
Totals = dict[str, Any]


def totals_of(stats: Stats) -> Totals:
    """They are empty before the first step."""
    return {name: getattr(stats, name) for name in (*_COUNTS, *_SECONDS)} if stats.steps else {}


def with_totals(stats: Stats, totals: Totals) -> Stats:
    return dataclasses.replace(stats, **{name: getattr(stats, name) + more for name, more in totals.items()})


def carried_over(saved: Totals, counted: Stats) -> Totals:
    """What to add from now on to that which this process has `counted`, so that it goes on from the `saved` totals."""
    return {name: value - getattr(counted, name) for name, value in saved.items()}


def are_totals(saved: object) -> bool:
    if not isinstance(saved, Mapping) or not saved.keys() <= {*_COUNTS, *_SECONDS}:
        return False
    return all(
        isinstance(value, int if name in _COUNTS else float) and math.isfinite(value)
        for name, value in saved.items()
    )
