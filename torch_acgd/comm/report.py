"""The table of each parameter's bytes and error."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, Self

import torch

from .errors import ErrorSampler
from .messages.layout import UNCOMPRESSED, Segment


class ParameterReport(NamedTuple):
    """The errors are None for a parameter that has not been sampled with a gradient yet."""

    name: str
    compressor: str
    numel: int
    nbytes: int  # in one message
    error: float | None  # |C(g - h) - (g - h)|^2 / |g|^2
    worst_error: float | None  # relative to g - h; a tenth of the rows or of the columns reach it


class Report(str):
    """A table to print. `parameters` has its rows."""

    parameters: list[ParameterReport]

    @classmethod
    def of(
        cls,
        segments: Iterable[tuple[Segment, torch.dtype]],
        names: Sequence[str],
        sparse: Collection[int],
        sampler: ErrorSampler,
    ) -> Self:
        """From the segments as they are sent. The bytes of `sparse` gradients vary, so those count as dense."""
        sizes: Counter[int] = Counter()
        numels: Counter[int] = Counter()
        compressors: dict[int, str] = {}
        for segment, dtype in segments:
            for part in segment.parts:
                numel = len(range(*part.inside(segment.numel)))
                numels[part.parameter] += numel
                if part.parameter in sparse:
                    sizes[part.parameter] += 4 * numel
                    continue
                sizes[part.parameter] += segment.nbytes(dtype) * numel // max(1, segment.numel)
                if segment.compressor and segment.compressor != UNCOMPRESSED:
                    compressors[part.parameter] = segment.compressor.name
        rows = []
        for index, name in enumerate(names):
            errors = sampler.errors_of(index) if index in compressors else (0.0, 0.0)
            compressor = compressors.get(index, UNCOMPRESSED.name)
            rows.append(ParameterReport(name, compressor, numels[index], sizes[index], *errors))
        report = cls(_table(rows))
        report.parameters = rows
        return report

    def __repr__(self) -> str:
        return str(self)


def _table(parameters: list[ParameterReport]) -> str:
    rows = [("Parameter", "Compressor", "Bytes", "Times fewer", "Error", "Worst rows or columns")]
    for name, compressor, numel, nbytes, *errors in parameters:
        error, worst = ("-" if value is None else f"{value:.3g}" for value in errors)
        rows.append((name, compressor, f"{nbytes:,}", f"{4 * numel / max(nbytes, 1):.1f}", error, worst))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
