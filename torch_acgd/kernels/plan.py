"""Plans: which stretch of a gradient goes to which bytes of a message.

A back end handles a whole plan in one call, so Python's cost does not grow with the number of tensors.
"""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .formats import Balanced, Format, ceil_div
from .zeros import WORD


class Codec(Protocol):
    """What the kernels need of a compressor. Without a `format`, they call its functions."""

    @property
    def format(self) -> Format | None: ...
    def nbytes(self, numel: int, dtype: torch.dtype) -> int: ...
    def encode(self, x: Tensor, seed: int) -> Tensor: ...
    def decode(self, payload: Tensor, numel: int, seed: int, dtype: torch.dtype) -> Tensor: ...


def payload_bytes(codec: Codec, dtype: torch.dtype, numel: int, width: int) -> int:
    """The size of one segment's payload."""
    if isinstance(codec.format, Balanced):
        return codec.format.nbytes(numel, dtype, width)
    return codec.nbytes(numel, dtype)


class PackedSegment(NamedTuple):
    """Where a segment lies in each buffer. It is a tensor or a stretch of one, and is never empty."""

    numel: int
    value: int  # offset in the gradient
    shift: int  # offset in the shifts
    payload: int  # byte offset in the message, a multiple of 8
    flag: int  # byte offset in the message of its flag; see `flags`
    salt: int  # sets this segment's randomness apart
    width: int = 0  # of its rows, for `Balanced`; 0 stands for a single row
    peaks: int = 0  # offset in the message of its two fp32 peaks, in words of 8 bytes
    checksum: int = 0  # offset in the message of its zeros' checksum, in such words too; see `zeros`
    places: int = 0  # offset in the places of zeros, in such words too


NUMEL, VALUE, SHIFT, PAYLOAD, FLAG, SALT, WIDTH, PEAKS, CHECKSUM, PLACES = range(10)


class Role(IntEnum):
    """What of a job applies to a segment."""

    SHIFTED = 0  # all of it
    UNSHIFTED = 1  # all but the shifts
    UNCOMPRESSED = 2  # neither the shifts, nor the compressor, the loss scale or the agreed flags


class Plan:
    """Segments of gradients of one dtype that share a compressor."""

    def __init__(self, codec: Codec, dtype: torch.dtype, segments: Sequence[PackedSegment]) -> None:
        self.codec, self.dtype, self.segments = codec, dtype, segments
        self.table = np.array(segments, dtype=np.int64).reshape(-1, len(PackedSegment._fields))
        self.table[:, WIDTH] = [segment.width or segment.numel for segment in segments]
        self.nbytes = [payload_bytes(codec, dtype, segment.numel, segment.width) for segment in segments]
        self.numel = sum(segment.numel for segment in segments)
        # How long each buffer must be. The kernels check no bounds, so `kernels` checks these.
        self.value_end = max((segment.value + segment.numel for segment in segments), default=0)
        self.shift_end = max((segment.shift + segment.numel for segment in segments), default=0)
        self.payload_end = max((s.payload + n for s, n in zip(segments, self.nbytes, strict=True)), default=0)
        self.flag_end = max((segment.flag + 1 for segment in segments), default=0)
        self.peaks_end = max((8 * segment.peaks + 8 for segment in segments), default=0)
        self.checksums_end = max((8 * segment.checksum + 8 for segment in segments), default=0)
        self.places_end = max((s.places + ceil_div(s.numel, WORD) for s in segments), default=0)
        self.flagged = len(segments)  # how many of the first segments have an agreed flag
        self.prepared: dict[Any, Any] = {}  # what a back end has worked out for this plan

    @property
    def parts(self) -> Mapping[Role, "Plan"]:
        return {Role.SHIFTED: self}

    def column(self, field: int, device: torch.device) -> Tensor:
        """One field of all segments, such as FLAG."""
        if (key := (field, device)) not in self.prepared:
            self.prepared[key] = to_device(torch.from_numpy(self.table[:, field].copy()), device)
        return self.prepared[key]


class JoinedPlan(Plan):
    """Plans of different roles, so that a GPU needs only one launch for all. The compressed ones share a codec."""

    def __init__(self, parts: Mapping[Role, Plan]) -> None:
        self._parts = dict(sorted(parts.items()))
        plans = list(self._parts.values())
        super().__init__(plans[0].codec, plans[0].dtype, [s for plan in plans for s in plan.segments])
        self.nbytes = [size for plan in plans for size in plan.nbytes]
        self.payload_end = max(plan.payload_end for plan in plans)
        self.shift_end = parts[Role.SHIFTED].shift_end if Role.SHIFTED in parts else 0
        compressed = [plan for role, plan in parts.items() if role != Role.UNCOMPRESSED]
        self.places_end = max((plan.places_end for plan in compressed), default=0)
        self.flagged = sum(plan.flagged for plan in compressed)

    @property
    def parts(self) -> Mapping[Role, Plan]:
        return self._parts


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Upload without making the host wait."""
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


class Encoding(NamedTuple):
    """For each row r: ``wire[r] = C(values[r] / scale - shifts[r])``, with the seed of rank `rank + r`.

    Each segment's flag becomes OK or OVERFLOW. With shifts that will move at a `guarded_rate`, the flags are also
    refined and the peaks written. With `relayed` flags, the message carries those instead. `flags` has the rules.
    Under `Balanced`, it can note the `places` of each row's zeros, and write their checksums.
    Or the message carries given `checksums`, one for each compressed segment.
    """

    plan: Plan
    seed: int
    rank: int
    values: Tensor
    wire: Tensor
    shifts: Tensor | None = None
    scale: Tensor | None = None
    guarded_rate: float = 0.0
    relayed: Tensor | None = None
    places: Tensor | None = None
    checksums: Tensor | None = None


class Findings(NamedTuple):
    """What an encoder finds on its way, for each row and segment. Both start as zeros."""

    peaks: Tensor  # the largest magnitudes of the unscaled values, of the shifts and of their difference
    lines: Tensor  # `flags.judge_lines` under `Balanced`, in uint8


class Combining(NamedTuple):
    """Decode the rows of `wire`, as messages m of ranks `rank`, `rank` + 1, ..., and add them in that order.

    ``out = (mean + average m) * scale``, then ``mean += rate * average m``, and each row r of `own` moves by
    ``rate * m[own_row + r]``. The agreed `flags`, one for each compressed segment, may overrule that. If the job
    `agrees`, it first fills `flags` from the messages, and if it is `guarded` also from their peaks.
    Where the messages' checksums agree, `out` is zero at this rank's `places`.
    """

    plan: Plan
    seed: int
    rank: int
    wire: Tensor
    out: Tensor | None
    mean: Tensor | None = None
    own: Tensor | None = None
    own_row: int = 0
    rate: float = 0.0
    scale: Tensor | None = None
    flags: Tensor | None = None
    agrees: bool = False
    guarded: bool = False
    as_relayed: bool = False  # obey `flags` as they were before a message relayed them
    places: Tensor | None = None
    checksums: Tensor | None = None  # with `places`, it takes `zeros.agreed` for each compressed segment
