"""Tells all ranks which entries each of them left unmoved in a round. Compression alone would blur those zeros.

The outer momentum is zero where no rank moved in the round before, and all ranks know it. So a rank sends only how its
own places differ from those. For a dense layer or a fixed mask, that is next to nothing.
"""

import functools
import zlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...kernels.zeros import WORD, as_mask, places_of

_AT_ONCE = WORD << 16


def _places(flat: Tensor) -> Tensor:
    return torch.cat([places_of(part) for part in flat.split(_AT_ONCE)])


def describe(progress: Tensor, velocity: Tensor) -> Tensor:
    """Bytes on the CPU. They hold the words of bits that differ, after the gaps between their positions."""
    changes = _places(progress) ^ _places(velocity)
    positions = changes.nonzero().flatten()
    numbers = torch.cat([positions.diff(prepend=positions.new_zeros(1)), changes[positions]]).cpu()
    packed = zlib.compress(numbers.numpy().tobytes(), level=1) if len(numbers) else b""
    return torch.from_numpy(np.frombuffer(packed, np.uint8).copy())


class Unmoved:
    """It reads what `describe` gave on the ranks that took part. The `velocity` must not have changed since."""

    def __init__(self, descriptions: Sequence[Tensor], velocity: Tensor) -> None:
        self._before = _places(velocity)
        self._changes = [self._unpack(description) for description in descriptions]
        self._by_all = functools.reduce(torch.bitwise_and, map(self._of_rank, self._changes))

    def by_all(self, view: Tensor) -> Tensor | None:
        """A mask for a parameter's `view` of a flat buffer, or None if each entry was moved by some rank."""
        return _mask(self._by_all, view) if _stretch(self._by_all, view).any() else None

    def movers_of_rows(self, view: Tensor) -> Tensor:
        """How many ranks moved each row of a matrix."""
        counts = self._before.new_zeros(len(view))
        for places in map(self._of_rank, self._changes):
            counts += ~_mask(places, view).all(1)
        return counts

    def _unpack(self, description: Tensor) -> Tensor:
        most = 2 * self._before.nbytes  # all words and their gaps
        contents = zlib.decompressobj().decompress(description.cpu().numpy().tobytes(), most)
        numbers = np.frombuffer(contents, np.int64).reshape(2, -1)
        return torch.from_numpy(numbers.copy()).to(self._before.device)

    def _of_rank(self, changes: Tensor) -> Tensor:
        places = self._before.clone()
        places[changes[0].cumsum(0)] ^= changes[1]
        return places


def _stretch(places: Tensor, view: Tensor) -> Tensor:
    """Each view starts at a whole byte."""
    start = int(view.storage_offset())
    return places.view(torch.uint8)[start // 8 : (start + view.numel() + 7) // 8]


def _mask(places: Tensor, view: Tensor) -> Tensor:
    return as_mask(_stretch(places, view), view.numel()).view(view.shape)
