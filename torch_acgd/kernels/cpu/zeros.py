"""`kernels.zeros` on a chunk of floats, which starts at a whole word of places."""

from typing import Any

import numpy as np

from ..hashing import MIX
from ..zeros import OFFER, WORD
from . import lines
from .support import at, jit, mix


@jit
def note(values: int, count: int, places: int, spare: int) -> None:
    """Write the `places`. `spare` has room for one word's values."""
    words, rest = count // WORD, count % WORD
    lines.find_zeros((values, words, places))
    if rest:
        tail, padded = at(values + 4 * WORD * words, rest, np.float32), at(spare, WORD, np.float32)
        for i in range(WORD):
            padded[i] = tail[i] if i < rest else 1
        lines.find_zeros((spare, 1, places + 8 * words))


@jit
def checksum(places: int, numel: int) -> Any:
    words, total = at(places, (numel + WORD - 1) // WORD, np.uint64), np.uint64(0)
    for i in range(len(words)):
        if words[i]:
            total += mix(words[i] + np.uint64(i) * np.uint64(MIX[0])) << np.uint64(1)
    return total


@jit
def are_shared(first_checksum: int, stride: int, rows: int) -> bool:
    """Whether the messages have zeros, and all in the same places."""
    first = at(first_checksum, 1, np.int64)[0] & ~OFFER
    same = first != 0
    for row in range(1, rows):
        same &= at(first_checksum + row * stride, 1, np.int64)[0] & ~OFFER == first
    return same
