"""The charts of ``--plot``."""

from pathlib import Path

from matplotlib.figure import Figure

from .hooks import NO_COMMUNICATION, PEERS

_OURS = "#d9541e"
_COLOURS = {NO_COMMUNICATION: "#cccccc", **dict.fromkeys(PEERS, "#7f8c9b")}


def draw_step_times(model: str, seconds_by_link: dict[str, dict[str, float]], path: Path) -> None:
    """Draw a chart for each link, with a bar for each method."""
    figure = Figure(figsize=(1.5 + 3 * len(seconds_by_link), 2.2), layout="constrained")
    row = figure.subplots(1, len(seconds_by_link), squeeze=False)[0]
    for axes, (link, seconds) in zip(row, seconds_by_link.items(), strict=True):
        values = [1e3 * each for each in seconds.values()]
        bars = axes.barh(list(seconds), values, color=[_COLOURS.get(method, _OURS) for method in seconds])
        axes.bar_label(bars, fmt="%.0f", padding=3)
        axes.set(xlim=(0, 1.25 * max(values)), xticks=[], xlabel=f"{model}: ms a step", title=link)
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.tick_params(left=False, labelleft=axes is row[0])
    figure.savefig(path, dpi=100)


def draw_losses(title: str, curves: dict[str, list[tuple[float, float]]], path: Path) -> None:
    """Draw each method's training loss against the seconds since its start."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    for method, curve in curves.items():
        width = 5 if method == NO_COMMUNICATION else 1.8
        colour = {NO_COMMUNICATION: _COLOURS[NO_COMMUNICATION], "auto": _OURS}.get(method)
        axes.plot(*zip(*curve, strict=True), label=method, color=colour, linewidth=width)
    axes.set(xscale="log", xlabel="Seconds on the wall clock", ylabel="Training loss", title=title)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
