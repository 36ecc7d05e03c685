"""What a subcommand hands back."""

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
