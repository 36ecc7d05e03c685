"""Counter-based randomness: any rank and any back end can recompute any random bit.

A message's seed is ``base + salt + rank * RANK_STRIDE`` modulo 2**63, where `base` hashes (seed, step,
purpose) and `salt` hashes (parameter, shard). Its key is ``mix(seed)``, and `words` turns the key and a
position into 32 random bits. Torch's generators are never touched.
"""

import functools
from collections.abc import Iterable
from enum import IntEnum

import torch

MASK64 = 2**64 - 1
MASK63 = 2**63 - 1
MASK32 = 2**32 - 1
RANK_STRIDE = 0x2545F4914F6CDD1D
# The increment and multipliers of SplitMix64 (Steele, Lea and Flood, 2014).
MIX = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
# (multiplier, right shift) of the 32-bit rounds. The key's halves are added after the first two products.
ROUNDS = ((0x9E3779B1, 16), (0x85EBCA6B, 13), (0xC2B2AE35, 15), (0x27D4EB2F, 16))


class Purpose(IntEnum):
    """What a step draws random numbers for. Two messages that shared theirs would have correlated errors."""

    GRADIENT_AT_X = 0
    GRADIENT_AT_W = 1
    REPLY = 2
    COIN = 3
    SHIFTS_OF_ROUND = 4


def mix(value: int) -> int:
    """Scramble an integer into 64 bits."""
    value = (value + MIX[0]) & MASK64
    value = ((value ^ (value >> 30)) * MIX[1]) & MASK64
    value = ((value ^ (value >> 27)) * MIX[2]) & MASK64
    return value ^ (value >> 31)


@functools.lru_cache(maxsize=16)  # a step asks for the same seed several times
def derive(*numbers: int) -> int:
    """Hash a sequence of integers into a seed below 2**63."""
    state = 0
    for number in numbers:
        state = mix(state ^ (number & MASK64))
    return state & MASK63


def message_seed(base: int, salt: int, rank: int) -> int:
    return (base + salt + rank * RANK_STRIDE) & MASK63


def words(seed: int, count: int, device: torch.device) -> torch.Tensor:
    """32 random bits, held in int64, for each of the positions 0 to count - 1."""
    key = mix(seed)
    state = torch.arange(count, device=device)
    for (multiplier, shift), addend in zip(ROUNDS, (key & MASK32, key >> 32, 0, 0), strict=True):
        state = (state * multiplier + addend) & MASK32
        state ^= state >> shift
    return state


def checksums(tensors: Iterable[torch.Tensor]) -> list[int]:
    """Of flat tensors. A GPU has all the sums queued before the host waits for the first."""
    as_integers = (
        tensor.view(torch.int16 if tensor.dtype.itemsize == 2 else torch.int32) for tensor in tensors
    )
    return list(map(int, [each.sum(dtype=torch.int32) for each in as_integers]))
