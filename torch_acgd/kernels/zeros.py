"""Zeros that all ranks share, which must arrive as zeros. These are the rules, in plain torch.

While it encodes a segment, a rank notes the *places* of its gradient's zeros, at one bit a value, and keeps them. Its
message carries only their *checksum*. If all messages have the same one, each rank zeroes its own places in the result.

A checksum is even, and 0 if there are no zeros. A rank sets the lowest bit to offer the places themselves.
"""

import torch
from torch import Tensor

from .hashing import MIX

WORD = 64  # places in each int64
OFFER = 1
_TO_TOP_BYTE = 0x0102040810204080  # a product with it collects the lowest bits of eight bytes in its top byte


def is_zero(values: Tensor) -> Tensor:
    """On a CPU, ``values == 0`` takes up to ten times as long."""
    return values.bool().logical_not_()


def places_of(values: Tensor) -> Tensor:
    """Bit k of word w tells whether entry 64 w + k is zero."""
    eights = torch.nn.functional.pad(is_zero(values), (0, -len(values) % WORD)).view(torch.int64)
    return (eights * _TO_TOP_BYTE >> 56).to(torch.uint8).view(torch.int64)


def as_mask(places: Tensor, numel: int) -> Tensor:
    shifts = torch.arange(8, dtype=torch.uint8, device=places.device)
    return ((places.view(torch.uint8).unsqueeze(1) >> shifts) & 1).view(torch.bool).flatten()[:numel]


def signed(number: int) -> int:
    """The int64 with the bits of this unsigned number."""
    return number - (number >> 63 << 64)


def checksum(places: Tensor) -> Tensor:
    """Twice the sum of a hash of each word that is not 0. A sum of integers may be taken in any order."""

    def fold(x: Tensor, shift: int) -> Tensor:
        return x ^ ((x >> shift) & ((1 << (64 - shift)) - 1))

    x = places + torch.arange(1, len(places) + 1, device=places.device) * signed(MIX[0])
    x = fold(fold(fold(x, 30) * signed(MIX[1]), 27) * signed(MIX[2]), 31)
    return torch.where(places == 0, 0, x << 1).sum()


def agreed(checksums: Tensor) -> Tensor:
    """From a row for each message: the checksum of zeros that all share, or else OFFER if all make it, or else 0."""
    sums = checksums & ~OFFER
    return torch.where((sums == sums[0]).all(0) & (sums[0] != 0), sums[0], (checksums & OFFER).amin(0))
