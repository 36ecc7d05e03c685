"""The tables of ``torch-acgd bench``."""

from statistics import median

from .benchmarks.automatic import AUTO, SHORT_RUN, Result
from .benchmarks.forecast import codec_seconds, forecast
from .benchmarks.hooks import NO_COMMUNICATION, PEERS
from .benchmarks.network import describe_rate
from .benchmarks.speed import Timing
from .benchmarks.target import Progress
from .report import table

_BITS = 2.25  # of balanced:2, on a matrix of 64 rows or more


def steps(timings: list[Timing]) -> str:
    plain = next((t.seconds for t in timings if t.method == "fp32"), None)
    best = min((t.seconds for t in timings if t.method in PEERS), default=None)
    rows = []
    for t in timings:
        method = f"{t.method} ({t.choice})" if t.choice else t.method
        times = f"{_in_ms(t.seconds)} ({_in_ms(t.quartiles[0])} to {_in_ms(t.quartiles[1])})"
        ratios = [f"{peer / t.seconds:.2f}" if peer else "" for peer in (plain, best)]
        phases = " / ".join(map(_in_ms, (t.phases or {}).values()))
        rows.append((method, times, *ratios, f"{t.sent / 1e6:.2f}", f"{t.memory / 1e6:.0f}", phases))
    header = ("Method", "ms (quartiles)", "Speed-up on fp32", "On torch's best")
    return table((*header, "MB sent", "MB held", "Encode / wire / decode ms"), rows)


def rounds(timings: list[Timing]) -> str:
    """A ratio is the median over the repeats, in each of which all methods ran."""
    alone, rows = next((t for t in timings if t.method == NO_COMMUNICATION), None), []
    for t in timings:
        ratios = [ours / theirs for ours, theirs in zip(t.each, alone.each, strict=False)] if alone else []
        ratio = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})" if ratios else ""
        rows.append(
            (t.method, f"{1e3 * t.seconds:.0f}", ratio, f"{t.sent / 1e6:.3f}", f"{t.models_held:.1f}")
        )
    return table(
        ("Method", "ms a step", "Against no communication", "MB sent a step", "Model sizes held"), rows
    )


def automatic(results: list[Result]) -> str:
    """A ratio is the median over the repeats of a method's step over the bare model's."""
    late, short = [], []
    for link, seconds, plain, claimed, setting, steps in results:
        bare, *others = steps.values()
        ratios = [median(a / b for a, b in zip(each, bare, strict=True)) for each in others]
        late.append((str(link), _in_ms(median(bare)), *(f"{ratio:.2f}" for ratio in ratios), setting))
        short.append((str(link), *(f"{each:.1f}" for each in (plain, seconds, plain - seconds, claimed))))
    header = ("Link", f"Plain DDP, seconds for {SHORT_RUN} steps", AUTO, "Difference", "stats.seconds_saved")
    methods = list(results[0].steps)[1:]
    return f"{table(('Link', 'Bare step, ms', *methods, 'Its setting'), late)}\n\n{table(header, short)}"


def nodes(timings: list[Timing]) -> str:
    rows = []
    for t in timings:
        times = f"{_in_ms(t.seconds)} ({_in_ms(min(t.each))} to {_in_ms(max(t.each))})"
        rows.append((describe_rate(t.rate), t.method, times, f"{t.sent / 1e6:.2f}"))
    return table(("Link", "Method", "ms a step", "MB across the link"), rows)


def arrivals(seconds: dict[float | None, dict[str, float | None]], progress: dict[str, Progress]) -> str:
    rows = []
    for method, found in progress.items():
        times = [f"{link[method]:.0f}" if link[method] else "not reached" for link in seconds.values()]
        rows.append((method, ", ".join(str(count or "-") for count in found.steps), *times))
    return table(("Method", "Steps", *map(describe_rate, seconds)), rows)


def _in_ms(seconds: float) -> str:
    return f"{1e3 * seconds:.{0 if seconds >= 0.1 else 1 if seconds >= 0.01 else 2}f}"


def _in_copies(times: dict[str, float], key: str) -> str:
    return f"{_in_ms(times[key])} ms, {times[key] / times['copy']:.1f} copies"


def kernels(results: dict[int, dict[str, dict[str, float]]], size: int) -> str:
    columns = {"encode": "encode()", "hook": "Encode", "combine": "Decode two"}
    columns |= {"shifted hook": "Encode with a shift", "shifted combine": "Decode two, move shifts"}
    rows = [
        (name, threads, *(_in_copies(times, key) for key in columns))
        for threads, by_name in sorted(results.items())
        for name, times in by_name.items()
    ]
    return table((f"{size:,} floats", "Threads", *columns.values()), rows)


def peers(times: dict[str, float]) -> str:
    rows = [(name, _in_copies(times, name)) for name in times if name != "copy"]
    return table(("torch's hook", "Encode and decode"), rows)


def optimizers(seconds: dict[str, float], model: str) -> str:
    peer = next(iter(seconds.values()))
    rows = [(name, _in_ms(value), f"{value / peer:.2f}") for name, value in seconds.items()]
    return table((f"A step on {model}, one thread", "ms", "Relative to AdamW"), rows)


def scaling(runs: dict[int, list[Timing]], rate: float, cores: int) -> str:
    """The runs beside the model, then the model alone. Ranks that share a core take turns on it."""
    rows = []
    for ranks, (alone, plain, ours) in runs.items():
        work = alone.seconds + codec_seconds(ours) * max(1, ranks / cores)
        model = forecast(ours.parameters, _BITS, ranks, rate, work)
        decode = (ours.phases or {})["decode"]
        sizes = (f"{ours.sent / 1e6:.2f}", f"{model.sent / 1e6:.2f}", f"{plain.sent / ours.sent:.1f}")
        times = [f"{1e3 * seconds:.0f}" for seconds in (decode, ours.seconds, model.seconds, plain.seconds)]
        rows.append((ranks, *sizes, *times))
    header = ["Ranks", "MB sent", "Model", "Times fewer than fp32"]
    header += ["Decode ms", "Step ms", "Model", "fp32 step ms"]
    alone, ours = runs[min(runs)][0], runs[max(runs)][-1]
    projected = []
    for ranks in (8, 64, 256, 1024):
        cells = []
        for link in (1e8, 1e9, 1e10):
            model = forecast(ours.parameters, _BITS, ranks, link, alone.seconds + codec_seconds(ours))
            plain_model = forecast(ours.parameters, 32, ranks, link, alone.seconds)
            cells.append(f"{1e3 * model.seconds:.0f} ({1e3 * plain_model.seconds:.0f})")
        projected.append((ranks, f"{model.sent / 1e6:.1f} ({plain_model.sent / 1e6:.0f})", *cells))
    links = (f"ms at {describe_rate(link)}" for link in (1e8, 1e9, 1e10))
    return (
        f"{ours.model} with {ours.method} at {describe_rate(rate)}, on {cores} cores\n\n{table(header, rows)}\n\n"
        f"Projected, with a core for each rank and fp32 in brackets\n\n{table(('Ranks', 'MB sent', *links), projected)}"
    )
