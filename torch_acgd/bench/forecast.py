"""What timings imply: which setting to use, when compression stops paying, and what more ranks would cost."""

from typing import NamedTuple

from ..comm.exchanges import choose_exchange
from ..comm.settings import DEFAULT_COMPRESSOR
from .hooks import DEFAULT, NO_COMMUNICATION, PEERS
from .network import describe_rate
from .speed import Timing

# Assumed, for each message to each peer: headers and handshakes, and the time that they take on a LAN.
MESSAGE_BYTES, MESSAGE_SECONDS = 400, 20e-6


def codec_seconds(timing: Timing) -> float:
    return timing.phases["encode"] + timing.phases["decode"] if timing.phases else 0.0


def break_even(ours: Timing, ranks: int) -> float:
    """The link speed, in bits a second, at which encoding and decoding take as long as the bytes they save."""
    return 8 * max(0.0, 8 * ours.parameters * (ranks - 1) / ranks - ours.sent) / codec_seconds(ours)


def advise(timings: list[Timing], ranks: int, link: float | None = None) -> str:
    """The verdict for one model on one `link`, which ends with the line to paste. Measured times decide it."""
    ours = [t for t in timings if t.phases and t.method not in ("auto", "none")]
    plain = next((t for t in timings if t.method == "fp32"), None)
    if not ours or not plain or ranks == 1:
        return "For advice, compare fp32 with at least one of our compressors, on two ranks or more."
    fastest = min(t.seconds for t in [plain, *ours])
    # Of those within 3% of the fastest, the one that loses least.
    best = next(t for t in [plain, *sorted(ours, key=lambda t: -t.sent)] if t.seconds <= 1.03 * fastest)
    limit, pays = break_even(min(ours, key=lambda t: t.seconds), ranks), best is not plain
    gain = f'compressor="{best.method}": {plain.seconds / best.seconds:.1f} times as fast as plain DDP'
    sentences = [f"Use {gain}." if pays else "Keep plain DDP: compression gains nothing here."]
    if link is None or pays == (limit > link):  # the estimate ignores overlap, so the times may contradict it
        sentences.append(f"Compression stops paying above about {describe_rate(limit)}.")
    else:
        sentences.append(
            f"Compression stops paying above a speed {'beyond' if pays else 'below'} this link's."
        )
    if pays and best.method.endswith(":1"):
        sentences.append("One bit costs some loss, so compare a run with the default.")
    peer = min((t for t in timings if t.method in PEERS), key=lambda t: t.seconds)
    if 1.03 * peer.seconds < best.seconds:
        sentences.append(
            f"A step with torch's {peer.method} hook took {1 - peer.seconds / best.seconds:.0%} less time."
        )
    alone = next((t.seconds for t in timings if t.method == NO_COMMUNICATION), None)
    if pays and alone and best.seconds > 1.25 * alone:
        sentences.append(
            f"Communication still takes {1 - alone / best.seconds:.0%} of a step, which local_steps would cut."
        )
    keyword = "" if best.method in (DEFAULT, DEFAULT_COMPRESSOR) else f', compressor="{best.method}"'
    return " ".join(sentences) + (
        f"\n\n    state = torch_acgd.register(model, optimizer{keyword})" if pays else ""
    )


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
