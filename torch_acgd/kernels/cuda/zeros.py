"""`kernels.zeros`, on one tile. The messages must be aligned to 8 bytes."""

import triton
import triton.language as tl

from .. import hashing, zeros
from . import tiles
from .common import CHECKSUM, PLACES
from .randomness import mix

_WORD, _WORDS = tl.constexpr(zeros.WORD), tl.constexpr(tiles.TILE // zeros.WORD)
OFFER, _INCREMENT = tl.constexpr(zeros.OFFER), tl.constexpr(zeros.signed(hashing.MIX[0]))


@triton.jit
def checksum_at(message: tl.tensor, segment: tl.tensor) -> tl.tensor:
    return (message + 8 * tl.load(segment + CHECKSUM)).to(tl.pointer_type(tl.int64), bitcast=True)


@triton.jit
def note_zeros(
    is_zero: tl.tensor,
    places: tl.tensor,
    message: tl.tensor,
    segment: tl.tensor,
    numel: tl.tensor,
    start: tl.tensor,
) -> None:
    """Write the tile's places, and add its share to the checksum, which `survey` has set to 0."""
    bits = tl.reshape(is_zero, (_WORDS, _WORD)).to(tl.int64) << tl.arange(0, _WORD).to(tl.int64)[None, :]
    words, index = tl.sum(bits, 1), start // _WORD + tl.arange(0, _WORDS)
    tl.store(places + tl.load(segment + PLACES) + index, words, mask=index * _WORD < numel)
    hashes = mix((words + index * _INCREMENT).to(tl.uint64, bitcast=True)).to(tl.int64, bitcast=True)
    share = tl.sum(tl.where(words == 0, 0, hashes << 1))
    tl.atomic_add(checksum_at(message, segment), share, mask=share != 0, sem="relaxed")


@triton.jit
def agreed(wire: tl.tensor, wire_stride: tl.tensor, rows: tl.tensor, segment: tl.tensor) -> tl.tensor:
    """`zeros.agreed`."""
    row, first = tl.full((), 1, tl.int64), tl.load(checksum_at(wire, segment))
    same, offered = (first | OFFER) != OFFER, first & OFFER
    while row < rows:
        checksum = tl.load(checksum_at(wire + row * wire_stride, segment))
        same &= (checksum | OFFER) == (first | OFFER)
        offered &= checksum
        row += 1
    return tl.where(same, (first | OFFER) ^ OFFER, offered)


@triton.jit
def load_zeros(
    places: tl.tensor, segment: tl.tensor, start: tl.tensor, lane: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    first = (places + tl.load(segment + PLACES) + start // _WORD).to(tl.pointer_type(tl.uint8), bitcast=True)
    return (tl.load(first + lane // 8, mask=inside, other=0).to(tl.int32) >> (lane % 8)) & 1 != 0
