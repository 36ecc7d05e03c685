"""Plots of the gap against the bits sent. They leave pyplot and its back end alone."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .runs import Run

Curve = tuple[Run, dict[str, Any]]  # with matplotlib's settings for its line


def plot_runs(runs: Sequence[Run], path: str | Path, title: str = "") -> None:
    """Save one plot of these runs. The ending of `path` chooses the format."""
    curves = [(run, {"label": f"{run.method}, {run.compressor}"}) for run in runs]
    save_panels({title: curves}, path, size=5.5)


def save_panels(
    panels: Mapping[str, Sequence[Curve]],
    path: str | Path,
    columns: int = 1,
    *,
    size: float = 3.8,
    all_workers: bool = False,
    log_bits: bool = False,
) -> None:
    """Save a grid of plots, by their titles, with one legend. `all_workers` adds up the workers' bits."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(size * columns, 0.75 * size * rows + 0.4), layout="constrained")
    for place, (title, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        for run, style in curves:
            bits, gaps = run.bits * (run.workers if all_workers else 1) / 1e6, np.array(run.gaps)
            shown = (gaps > 0) & (gaps < 1e100) & (bits > 0 if log_bits else True)
            axes.plot(bits[shown], gaps[shown], **{"linewidth": 1.4, **style})
        axes.set(title=title, yscale="log", xscale="log" if log_bits else "linear", ylabel="$f - f^*$")
        axes.set_xlabel(f"Mbit sent by {'all workers' if all_workers else 'one worker'}")
        axes.grid(alpha=0.3)
    lines, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside lower center", ncols=2 * columns, fontsize=9, frameon=False)
    figure.savefig(path, dpi=90)
