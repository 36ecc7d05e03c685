"""`hashing` in Triton, where unsigned arithmetic wraps by itself."""

import triton
import triton.language as tl

from .. import hashing

_MASK63 = tl.constexpr(hashing.MASK63)
_RANK_STRIDE = tl.constexpr(hashing.RANK_STRIDE)
_MIX = tl.constexpr(hashing.MIX)
_ROUNDS = tl.constexpr(hashing.ROUNDS)
_ROUND_COUNT = tl.constexpr(len(hashing.ROUNDS))


@triton.jit
def message_key(seed: tl.tensor, salt: tl.tensor, row: tl.tensor) -> tl.tensor:
    """``mix(message_seed(seed, salt, row))``."""
    return mix((seed.to(tl.uint64) + salt.to(tl.uint64) + tl.cast(row, tl.uint64) * _RANK_STRIDE) & _MASK63)


@triton.jit
def mix(key: tl.tensor) -> tl.tensor:
    key += _MIX[0]
    key = (key ^ (key >> 30)) * _MIX[1]
    key = (key ^ (key >> 27)) * _MIX[2]
    return key ^ (key >> 31)


@triton.jit
def words(key: tl.tensor, positions: tl.tensor) -> tl.tensor:
    state = positions.to(tl.uint32)
    for i in tl.static_range(_ROUND_COUNT):
        state *= _ROUNDS[i][0]
        if i < 2:
            state += (key >> (32 * i)).to(tl.uint32)
        state ^= state >> _ROUNDS[i][1]
    return state
