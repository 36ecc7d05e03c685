"""``bench --suite ranks``: two to eight ranks beside a simple model of a step, which then projects to 1024."""

import argparse
from typing import NamedTuple

from ...comm.exchanges import choose_exchange
from ...comm.settings import DEFAULT_COMPRESSOR
from ..report import Report, table
from . import hooks, speed
from .devices import CPU
from .launch import cores, launch
from .links import Link, parse_links
from .speed import Timing

# The assumed cost of each message to each peer: its headers and handshakes, and their time on a LAN.
_MESSAGE_BYTES, _MESSAGE_SECONDS = 400, 20e-6
_BITS = 2.25  # what balanced:2 sends for each value of a matrix of 64 rows or more
_PROJECTED_RATES = (1e8, 1e9, 1e10)
Runs = dict[int, list[Timing]]  # for each number of ranks: no communication, fp32 and our default


class Forecast(NamedTuple):
    sent: float  # bytes that one rank sends in a step
    seconds: float


def forecast(parameters: int, bits: float, ranks: int, rate: float, work: float) -> Forecast:
    """Predict a step without overlap: `work` seconds of computing, encoding and decoding, then the transfer."""
    payload, buckets = parameters * bits / 8, 1 + parameters * 4 / 25e6
    chosen = choose_exchange("auto", ranks)
    messages = (ranks - 1) * buckets * chosen.stage_count
    to_each_peer = chosen.stage_count * (payload / ranks if chosen.sharded else payload)
    sent = (ranks - 1) * to_each_peer + messages * _MESSAGE_BYTES
    return Forecast(sent, work + 8 * sent / rate + messages * _MESSAGE_SECONDS)


def run(args: argparse.Namespace) -> Report:
    model, link = args.models[0], parse_links(args.links)[-1]
    if link.rate is None:
        raise ValueError("--suite ranks checks a model of the link, so it needs a rate in --links.")
    recipes = speed.passes_only([hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR])
    job = (model, recipes, [link], args.repeats, CPU, args.bucket_mb)
    runs = {ranks: launch(speed.compare, ranks, *job, isolated=True) for ranks in (2, 3, 4, 8)}
    sections = [
        f"{model} with {DEFAULT_COMPRESSOR} at {link}, on {cores()} cores",
        _measured_table(runs, link.rate),
        "Projected, with a core for each rank and fp32 in brackets",
        _projected_table(runs),
    ]
    data = {ranks: [timing.as_json() for timing in timings] for ranks, timings in runs.items()}
    return Report("\n\n".join(sections), {"timings": data})


def _measured_table(runs: Runs, rate: float) -> str:
    rows = []
    for ranks, (alone, plain, ours) in runs.items():
        work = alone.seconds + ours.codec_seconds * max(1, ranks / cores())  # ranks on one core take turns
        model = forecast(ours.parameters, _BITS, ranks, rate, work)
        decode = (ours.phases or {})["decode"]
        sizes = (f"{ours.sent / 1e6:.2f}", f"{model.sent / 1e6:.2f}", f"{plain.sent / ours.sent:.1f}")
        times = [f"{1e3 * seconds:.0f}" for seconds in (decode, ours.seconds, model.seconds, plain.seconds)]
        rows.append((ranks, *sizes, *times))
    header = ("Ranks", "MB sent", "Model", "Times fewer than fp32")
    return table((*header, "Decode ms", "Step ms", "Model", "fp32 step ms"), rows)


def _projected_table(runs: Runs) -> str:
    alone, ours = runs[min(runs)][0], runs[max(runs)][-1]
    rows = []
    for ranks in (8, 64, 256, 1024):
        times = []
        for rate in _PROJECTED_RATES:
            compressed = forecast(ours.parameters, _BITS, ranks, rate, alone.seconds + ours.codec_seconds)
            plain = forecast(ours.parameters, 32, ranks, rate, alone.seconds)
            times.append(f"{1e3 * compressed.seconds:.0f} ({1e3 * plain.seconds:.0f})")
        rows.append((ranks, f"{compressed.sent / 1e6:.1f} ({plain.sent / 1e6:.0f})", *times))
    return table(("Ranks", "MB sent", *(f"ms at {Link(rate)}" for rate in _PROJECTED_RATES)), rows)
