"""The README's plot."""

from pathlib import Path

from matplotlib.figure import Figure

from .hooks import NO_COMMUNICATION, PEERS
from .network import describe_rate

_COLOURS = {NO_COMMUNICATION: "#cccccc", **dict.fromkeys(PEERS, "#7f8c9b")}  # ours are orange
Panel = dict[float | None, dict[str, float | None]]  # by link, then by method


def draw(panels: dict[str, Panel], path: Path) -> None:
    """One row of bar charts for each title, and one column for each link."""
    links = list(next(iter(panels.values())))
    figure = Figure(figsize=(1.5 + 3 * len(links), 2.2 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), len(links), squeeze=False)
    for row, (title, panel) in zip(grid, panels.items(), strict=True):
        methods = list(dict.fromkeys(method for values in panel.values() for method in values))
        colours = [_COLOURS.get(method, "#d9541e") for method in methods]
        for axes, link in zip(row, links, strict=True):
            values = [panel[link].get(method) or 0.0 for method in methods]
            bars = axes.barh(methods, values, color=colours)
            axes.bar_label(bars, [f"{value:.0f}" if value else "not reached" for value in values], padding=3)
            axes.set(xlim=(0, 1.25 * max(values) or 1), xticks=[], xlabel=title, title=describe_rate(link))
            axes.invert_yaxis()
            axes.spines[["top", "right", "bottom"]].set_visible(False)
            axes.tick_params(left=False, labelleft=axes is row[0])
    figure.savefig(path, dpi=100)
