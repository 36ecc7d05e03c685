"""Each parameter's compression error, measured on samples, and the warning about it.

There is one warning if a parameter's `error` exceeds 10 omega, or its `worst_error` 100 omega, in three samples
running. Under `balanced`, `worst_error` must exceed 1000 omega in eight. Noise in a row of zeros counts as an
infinite error. The exact methods never warn.
"""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..compressors import Compressor
from ..kernels.bands import bands
from ..utils.dtypes import working_dtype
from .messages.layout import UNCOMPRESSED, Segment, Segments, needs_shape

SAMPLE_EVERY = 16  # steps
# Parameters take turns, except in the first step. On a GPU each costs some fifty launches, however small it is.
_PARAMETERS_ON_CPU, _PARAMETERS_ON_GPU = 24, 4
_SAMPLE_SIZE = 1 << 14
_SHORTEST_LINE = 8  # the error of a row or column with fewer entries is too noisy to mean anything
_LASTING, _LASTING_IN_LINES = 3, 8  # samples in a row
_NEGLIGIBLE_ERROR = 0.02  # a smaller omega counts as this, since ten times it does no harm


class Window(NamedTuple):
    """Whole rows of a parameter, where they lie in a bucket."""

    segment: Segment  # with a `width`, and the parameter's compressor
    parameter_numel: int


def find_windows(segments: Segments) -> dict[int, list[Window]]:
    """The places to sample for each parameter, given a bucket's segments as they are sent."""
    found: dict[int, list[Window]] = {}
    for segment in segments:
        for part in segment.parts if segment.compressor != UNCOMPRESSED else ():
            for band in bands(*part.inside(segment.numel), part.width):
                piece = segment.narrow(part.start + band.start, band.numel)._replace(width=band.width)
                found.setdefault(part.parameter, []).append(Window(piece, part.numel))
    # A band of one row says nothing about rows, so it serves only where there is no other.
    return {i: [w for w in each if w.segment.width < w.segment.numel] or each for i, each in found.items()}


class _Sample(NamedTuple):
    parameter: int
    compressor: Compressor
    omega: float
    figures: Tensor  # the parameter's squared error and squared gradient, as estimated, and its worst error


class _Finding(NamedTuple):
    compressor: Compressor
    omega: float
    error: float
    worst: float

    def is_far_off(self) -> bool:
        # Under `balanced`, healthy training can keep a few lines of a small matrix some hundred times above omega.
        limit = 1000 if needs_shape(self.compressor) else 100
        promised = max(self.omega, _NEGLIGIBLE_ERROR)
        return self.error > 10 * promised or self.worst > limit * promised

    def samples_until_warning(self) -> int:
        """Under `balanced`, the rows of nearly dead units show brief spikes of error, so those need more samples."""
        only_lines = not self._replace(worst=0.0).is_far_off()
        return _LASTING_IN_LINES if only_lines and needs_shape(self.compressor) else _LASTING


class ErrorSampler:
    """Compresses a window of a few parameters once more, by itself, every `SAMPLE_EVERY` steps."""

    def __init__(self, names: Sequence[str], device: torch.device) -> None:
        self._names = names
        self._at_a_time = _PARAMETERS_ON_CPU if device.type == "cpu" else _PARAMETERS_ON_GPU
        self._findings: dict[int, _Finding] = {}  # the latest for each parameter
        self._strikes: Counter[int] = Counter()  # how many samples in a row were far off
        self._pending: list[_Sample] = []
        # On a GPU, this completes once the pending figures are on the host.
        self._copied: torch.Event | None = None
        self._due: set[int] = set()
        self._step, self._turn, self._warned = 0, -1, False
        self._totals = [0.0, 0.0]  # the squared error and squared gradient of the latest sample

    def next_step(self, warns: bool) -> None:
        """A warning comes here, before the step has changed anything."""
        self._step = step = self._step + 1
        if self._copied is None or self._copied.query():
            self._collect()
        lasting = [i for i, n in self._strikes.items() if n >= self._findings[i].samples_until_warning()]
        if warns and not self._warned and lasting:
            self._warned = True
            warnings.warn(self._warning(lasting), stacklevel=2)
        self._due = set()
        if step % SAMPLE_EVERY == 1:
            self._turn += 1
            count, first = len(self._names), self._turn * self._at_a_time
            turns = range(count) if step == 1 else range(first, first + self._at_a_time)
            suspects = [] if self._warned else [index for index, _ in self._strikes.most_common(_LASTING)]
            self._due = {*(index % count for index in turns), *suspects}

    @property
    def sampling(self) -> bool:
        return bool(self._due)

    def sample(
        self, windows: dict[int, list[Window]], values: Tensor, shift: Tensor | None, scale: Tensor | None
    ) -> None:
        for parameter in self._due & windows.keys():
            # The stride is a prime, so that the windows come up all over a large tensor.
            segment, numel = windows[parameter][self._turn * 7919 % len(windows[parameter])]
            compressor, gradient = segment.compressor or UNCOMPRESSED, _crop(values, segment.offset, segment)
            gradient = gradient.to(working_dtype(values.dtype)) / (1 if scale is None else scale)
            sent = gradient
            if shift is not None and segment.shifted:
                sent = gradient - _crop(shift, segment.shift_offset, segment)
            sent = sent.nan_to_num(0.0, 0.0, 0.0)  # a user's function need not cope with an overflow
            error, energy = (
                (compressor.round_trip(sent, self._turn) - sent).double().square(),
                sent.double().square(),
            )
            totals = [error.mean() * numel, gradient.double().square().mean() * numel]
            figures = torch.stack([*totals, _worst_lines(error, energy)]).to("cpu", non_blocking=True)
            self._pending.append(_Sample(parameter, compressor, compressor.omega(sent.numel()), figures))
        if values.device.type != "cpu":
            self._copied = torch.accelerator.current_stream(values.device).record_event()

    def error(self) -> float:
        """Over all parameters of the latest sample."""
        self._collect()
        return self._totals[0] / self._totals[1] if self._totals[1] else 0.0

    def errors_of(self, parameter: int) -> tuple[float, float] | tuple[None, None]:
        self._collect()
        finding = self._findings.get(parameter)
        return (finding.error, finding.worst) if finding else (None, None)

    def _collect(self) -> None:
        if not self._pending:
            return
        if self._copied is not None:
            self._copied.synchronize()
        samples, self._pending, self._copied, self._totals = self._pending, [], None, [0.0, 0.0]
        for parameter, compressor, omega, figures in samples:
            error, energy, worst = figures.tolist()
            if not 0 < energy < math.inf:  # no gradient, or an overflow
                continue
            self._totals = [self._totals[0] + error, self._totals[1] + energy]
            self._findings[parameter] = _Finding(compressor, omega, error / energy, worst)
            if self._findings[parameter].is_far_off():
                self._strikes[parameter] += 1
            else:
                self._strikes.pop(parameter, None)

    def _warning(self, lasting: list[int]) -> str:
        parameter = max(lasting, key=lambda index: self._findings[index].worst)
        name, (compressor, omega, error, worst) = self._names[parameter], self._findings[parameter]
        remedy = "none" if needs_shape(compressor) else "balanced:2"
        return (
            f"The compression error of {name} stays far above the {omega:.3g} that {compressor.name} promises: it is "
            f"{error:.3g} times the squared gradient, and {worst:.3g} times in the worst rows or columns. That can "
            f"spoil training, above all under Adam or Adagrad. Pass overrides={{{name!r}: {remedy!r}}} to "
            "torch_acgd.register, and see print(state.report()) for the other parameters."
        )


def _crop(flat: Tensor, offset: int, segment: Segment) -> Tensor:
    """The top left corner of the segment, with about `_SAMPLE_SIZE` entries."""
    matrix = flat.narrow(0, offset, segment.numel).view(-1, segment.width)
    matrix = matrix[: max(64, _SAMPLE_SIZE // segment.width)]
    return matrix[:, : _SAMPLE_SIZE // len(matrix)]


def _worst_lines(error: Tensor, energy: Tensor) -> Tensor:
    """The relative error that a tenth of the rows or of the columns reach. Noise in a line of zeros is infinite."""
    worst = (error.sum() / energy.sum()).nan_to_num(0.0, math.inf)
    for dim in (0, 1):
        if error.shape[dim] >= _SHORTEST_LINE:
            ratios = (error.sum(dim) / energy.sum(dim)).nan_to_num(0.0, math.inf)
            worst = worst.maximum(ratios.topk(math.ceil(len(ratios) / 10)).values[-1])
    return worst
