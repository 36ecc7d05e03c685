"""Plans: which stretch of a gradient goes to which bytes of a message.

A back end handles a whole plan in one call, so Python's cost does not grow with the number of tensors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .formats import Format


class Codec(Protocol):
    """What the kernels need of a compressor. Without a `format`, they call its functions."""

    @property
    def format(self) -> Format | None: ...
    def nbytes(self, numel: int, dtype: torch.dtype) -> int: ...
    def encode(self, x: Tensor, seed: int) -> Tensor: ...
    def decode(self, payload: Tensor, numel: int, seed: int, dtype: torch.dtype) -> Tensor: ...


class Piece(NamedTuple):
    """A tensor, or a shard of one, that is compressed by itself. It is never empty."""

    numel: int
    value: int  # offset in the gradient
    shift: int  # offset in the shifts
    payload: int  # byte offset in the message, a multiple of 8
    flag: int  # byte offset in the message of its flag; see `verdicts`
    salt: int  # sets this piece's randomness apart


NUMEL, VALUE, SHIFT, PAYLOAD, FLAG, SALT = range(6)


class Plan:
    """Pieces of gradients of one dtype that share a compressor."""

    def __init__(self, codec: Codec, dtype: torch.dtype, pieces: Sequence[Piece]) -> None:
        self.codec, self.dtype, self.pieces = codec, dtype, pieces
        self.table = np.array(pieces, dtype=np.int64).reshape(-1, len(Piece._fields))
        self.nbytes = [codec.nbytes(piece.numel, dtype) for piece in pieces]
        self.numel = sum(piece.numel for piece in pieces)
        # How long each buffer must be. The kernels check no bounds, so `kernels` checks these.
        self.value_end = max((piece.value + piece.numel for piece in pieces), default=0)
        self.shift_end = max((piece.shift + piece.numel for piece in pieces), default=0)
        self.payload_end = max((p.payload + n for p, n in zip(pieces, self.nbytes, strict=True)), default=0)
        self.flag_end = max((piece.flag + 1 for piece in pieces), default=0)
        self.prepared: dict[Any, Any] = {}  # what a back end has worked out for this plan


class Encoding(NamedTuple):
    """For each row r: ``wire[r] = C(values[r] / scale - shifts[r])``, with the seed of rank `rank + r`.

    Each piece's flag becomes PLAIN or OVERFLOW. With shifts, ``peaks[r, piece]`` may take the largest magnitudes
    of ``values[r] / scale`` and of ``shifts[r]``.
    """

    plan: Plan
    base: int
    rank: int
    values: Tensor
    wire: Tensor
    shifts: Tensor | None = None
    scale: Tensor | None = None
    peaks: Tensor | None = None


class Combining(NamedTuple):
    """Decode the rows of `wire`, as messages m of ranks `rank`, `rank` + 1, ..., and add them in that order.

    ``out = (mean + average m) * scale``, then ``mean += rate * average m``, and each row r of `own` moves by
    ``rate * m[own_row + r]``. `verdicts`, one for each piece, may overrule that.
    """

    plan: Plan
    base: int
    rank: int
    wire: Tensor
    out: Tensor | None
    mean: Tensor | None = None
    own: Tensor | None = None
    own_row: int = 0
    rate: float = 0.0
    scale: Tensor | None = None
    verdicts: Tensor | None = None
