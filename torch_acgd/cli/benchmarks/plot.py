"""The bar charts of ``bench --plot``."""

from pathlib import Path

from matplotlib.figure import Figure

from .hooks import NO_COMMUNICATION, PEERS

_OURS = "#d9541e"
_COLOURS = {NO_COMMUNICATION: "#cccccc", **dict.fromkeys((*PEERS, "plain DDP"), "#7f8c9b")}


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
