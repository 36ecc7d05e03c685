"""What timings imply for more ranks."""

from typing import NamedTuple

from ...comm.exchanges import choose_exchange
from .speed import Timing

# Assumed, for each message to each peer: headers and handshakes, and the time that they take on a LAN.
MESSAGE_BYTES, MESSAGE_SECONDS = 400, 20e-6


def codec_seconds(timing: Timing) -> float:
    return timing.phases["encode"] + timing.phases["decode"] if timing.phases else 0.0


class Forecast(NamedTuple):
    sent: float  # bytes a rank and step
    seconds: float


def forecast(
    parameters: int, bits: float, ranks: int, rate: float, work: float, exchange: str = "auto"
) -> Forecast:
    """A step with no overlap: `work` seconds of computing, encoding and decoding, then the wire."""
    payload, buckets = parameters * bits / 8, 1 + parameters * 4 / 25e6
    chosen = choose_exchange(exchange, ranks)
    messages = (ranks - 1) * buckets * chosen.stage_count
    to_each_peer = chosen.stage_count * (payload / ranks if chosen.sharded else payload)
    sent = (ranks - 1) * to_each_peer + messages * MESSAGE_BYTES
    return Forecast(sent, work + 8 * sent / rate + messages * MESSAGE_SECONDS)
