"""The plots of the benchmarks."""

import itertools
from pathlib import Path

from matplotlib.figure import Figure

from .hooks import NO_COMMUNICATION, PEERS
from .peers import DEMO, DILOCO

_OURS = "#d9541e"
_COLOURS = {NO_COMMUNICATION: "#cccccc", **dict.fromkeys((*PEERS, "plain DDP", "PowerSGD"), "#7f8c9b")}
_COLOURS |= {DEMO: "#3a8f6b", DILOCO: "#3b6fb6"}
Panel = dict[str, dict[str, float | None]]  # by link, then by method


def draw(panels: dict[str, Panel], path: Path) -> None:
    """One row of bar charts for each title, and one column for each link."""
    links = list(next(iter(panels.values())))
    figure = Figure(figsize=(1.5 + 3 * len(links), 2.2 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), len(links), squeeze=False)
    for row, (title, panel) in zip(grid, panels.items(), strict=True):
        methods = list(dict.fromkeys(method for values in panel.values() for method in values))
        colours = [_COLOURS.get(method, _OURS) for method in methods]
        for axes, link in zip(row, links, strict=True):
            values = [panel[link].get(method) or 0.0 for method in methods]
            bars = axes.barh(methods, values, color=colours)
            axes.bar_label(bars, [f"{value:.0f}" if value else "not reached" for value in values], padding=3)
            axes.set(xlim=(0, 1.25 * max(values) or 1), xticks=[], xlabel=title, title=link)
            axes.invert_yaxis()
            axes.spines[["top", "right", "bottom"]].set_visible(False)
            axes.tick_params(left=False, labelleft=axes is row[0])
    figure.savefig(path, dpi=100)


def draw_losses(points: dict[str, list[tuple[float, float]]], path: Path) -> None:
    """A line for each method, through its points of (times fewer bytes, loss). The first is plain DDP."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axhline(next(iter(points.values()))[0][1], color=_COLOURS[NO_COMMUNICATION], linestyle=":")
    for (method, line), marker in zip(points.items(), itertools.cycle("sD^vPo")):
        axes.plot(*zip(*line, strict=True), marker=marker, label=method, color=_COLOURS.get(method, _OURS))
    axes.set(xscale="log", xlabel="times fewer bytes than plain DDP", ylabel="held-out loss")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
