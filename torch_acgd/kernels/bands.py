"""How `balanced` sees a tensor: as a matrix, cut into bands of rows that each have scales of their own."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

# A band is read twice, so it should fit the cache. But its columns' scales cost 8 / rows bits a value.
_FEWEST_ROWS, _FEWEST_VALUES = 64, 1 << 16


class Band(NamedTuple):
    start: int  # in the flat matrix
    numel: int
    width: int  # divides numel


def matrix_width(shape: Sequence[int]) -> int:
    """The length of a row, for dimensions in their order in memory. A vector is one row.

    Leading dimensions count as rows and the others as columns. Of those splits, this one needs the fewest scales.
    """
    sizes, numel = [size for size in shape if size > 1], max(1, math.prod(shape))
    widths = [math.prod(sizes[split:]) for split in range(1, len(sizes))]
    return min(widths, key=lambda width: (width + numel // width, width), default=numel)


def width_in_memory(tensor: Tensor) -> int:
    """`matrix_width` for a buffer that has the strides of `tensor` if that is dense, as DDP's buckets do."""
    permuted = tensor.permute(sorted(range(tensor.dim()), key=tensor.stride, reverse=True))
    return matrix_width(permuted.shape if permuted.is_contiguous() else tensor.shape)


def bands(start: int, end: int, width: int) -> list[Band]:
    """Cut the entries from `start` to `end` of a flat matrix.

    A part of a row is a band by itself. Its scale would come from only some of the columns, and so distort theirs.
    """
    first = min(end, start + -start % width)
    rows = (end - first) // width
    if rows < 2:
        return [
            *_one_row(start, first),
            *_one_row(first, first + rows * width),
            *_one_row(first + rows * width, end),
        ]
    count = max(1, rows // max(_FEWEST_ROWS, _FEWEST_VALUES // width))
    edges = [first + rows * index // count * width for index in range(count + 1)]
    whole = [Band(low, high - low, width) for low, high in itertools.pairwise(edges)]
    return [*_one_row(start, first), *whole, *_one_row(edges[-1], end)]


def _one_row(start: int, end: int) -> list[Band]:
    edges = [*range(start, end, _FEWEST_VALUES), end]
    return [Band(low, high - low, high - low) for low, high in itertools.pairwise(edges)]
