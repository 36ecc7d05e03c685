"""The report that a subcommand returns, and the formatting of its tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from tabulate import tabulate


class Report(NamedTuple):
    text: str  # for people
    data: dict[str, Any]  # for --json
    status: int = 0


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A Markdown table that also reads well in a terminal."""
    return tabulate(rows, header, "github", disable_numparse=True)


def milliseconds(seconds: float) -> str:
    """Format a time in ms, to about three digits."""
    decimals = 0 if seconds >= 0.1 else 1 if seconds >= 0.01 else 2
    return f"{1e3 * seconds:.{decimals}f}"
