"""The wire formats: their parameters and sizes. `reference` spells out what each byte means.

They are named tuples so that numba can choose a kernel by their class.
"""

import math
from typing import NamedTuple

import torch

from ..utils.dtypes import working_dtype

BLOCK = 256
# Lloyd-Max magnitudes for a unit normal variable (Max, 1960), as small whole numbers. Only their ratios
# matter, since each block sends a scale. Whole numbers make the Hadamard transforms exact, so every back end
# decodes to the same bits; at 1 and 2 bits it even fits int16 (4096 * 7 < 2**15).
LEVELS = {1: (1,), 2: (2, 7), 4: (8, 25, 42, 60, 80, 104, 132, 175)}
THRESHOLDS = {1: (), 2: (0.9816,), 4: (0.2582, 0.5224, 0.7996, 1.0993, 1.4371, 1.8435, 2.4008)}

# The first butterfly is lopsided, (a + TILT b, TILT a - b). With even ones, a lone spike would come out on a
# coarse lattice, and smaller entries beside it would be quantized with a bias. This ratio is the golden one,
# in fp32, whose multiples fill the gaps most evenly.
TILT = 0.6180340051651001
GAIN = math.sqrt(128 * (1 + TILT**2))  # the root mean square of a rotated block, over the block's norm

# A message with an entry of this size or more counts as an overflow: decoding and summing need headroom.
LIMIT = {torch.float32: 2.0**112, torch.float64: 2.0**1008}
# A rotated block whose entries are all below this is sent as zeros: its scale would be subnormal.
NEGLIGIBLE = {torch.float32: 2.0**-112, torch.float64: 2.0**-1008}

# A row's or column's scale is sent as the fp32 exponent of its mean or sum of squares, kept within these codes.
# The code 0 says that all its entries are zero. Any other stands for the fp32 number whose bits are
# (code + 127) << 22, which is near the square root: 1 for 127, 1.5 for 128, 2 for 129, and so on.
LOWEST_CODE, HIGHEST_CODE = 1, 254
# Each entry that is not zero adds this to its column's sum of squares, so that no underflow passes for a zero.
TRACE = 2.0**-126


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def round_up(size: int, multiple: int) -> int:
    return ceil_div(size, multiple) * multiple


class Raw(NamedTuple):
    def nbytes(self, numel: int, dtype: torch.dtype) -> int:
        return numel * dtype.itemsize


class RandK(NamedTuple):
    fraction: float

    def kept(self, numel: int) -> int:
        # The nudge keeps 0.29 * 100 from rounding down to 28.
        return min(numel, max(1, math.floor(self.fraction * numel + 1e-9)))

    def nbytes(self, numel: int, dtype: torch.dtype) -> int:
        return self.kept(numel) * working_dtype(dtype).itemsize


class Natural(NamedTuple):
    def nbytes(self, numel: int, dtype: torch.dtype) -> int:
        return numel + (4 if dtype == torch.float64 else 1) * ceil_div(numel, 8)


class Dithering(NamedTuple):
    p: float
    s: int  # 0 stands for ceil(sqrt(numel))

    def levels(self, numel: int) -> int:
        return self.s or math.isqrt(max(numel, 1) - 1) + 1

    def stream(self, numel: int) -> tuple[int, int]:
        """Bits a level takes (0 for the unary code) and 32-bit words in all, for the shorter code."""
        s = self.levels(numel)
        # Levels add up to at most s |x|_1 / |x|_p + numel, and each ends with one more bit.
        unary = math.ceil(s * numel ** (1 - 1 / self.p)) + 2 * numel
        fixed = s.bit_length() * numel
        return (0, ceil_div(unary, 32)) if unary < fixed else (s.bit_length(), ceil_div(fixed, 32))

    def nbytes(self, numel: int, dtype: torch.dtype) -> int:
        if numel == 0:
            return 0
        return working_dtype(dtype).itemsize + 4 * self.stream(numel)[1] + ceil_div(numel, 8)


class Rotated(NamedTuple):
    bits: int

    def nbytes(self, numel: int, dtype: torch.dtype) -> int:
        return ceil_div(numel, BLOCK) * (BLOCK * self.bits // 8 + working_dtype(dtype).itemsize)


class Balanced(NamedTuple):
    """`Rotated`, after a scale has been taken out of each row and then each column. A segment is one of `bands`."""

    bits: int

    def nbytes(self, numel: int, dtype: torch.dtype, width: int = 0) -> int:
        """A `width` of 0 stands for a single row."""
        if numel == 0:
            return 0
        width = width or numel
        return Rotated(self.bits).nbytes(numel, dtype) + numel // width + width


Format = Raw | RandK | Natural | Dithering | Rotated | Balanced
