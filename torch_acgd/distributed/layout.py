"""Where things live: each parameter in the shifts, and each part of a bucket in a message.

Everything follows from the parameters and the world size, never from DDP's buckets. Those change after the
first step and after a restart, and the results must not.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import compressors
from ..compressors import Compressor
from ..kernels.formats import ceil_div, working_dtype
from ..kernels.plan import Piece, Plan
from ..shifts import salt

GRANULE = 4096  # shards are multiples of this, so that they fill the kernels' tiles
Bank = tuple[torch.device, torch.dtype]  # the shifts of all parameters of one device and dtype share a tensor


class Part(NamedTuple):
    """A parameter, or the shard of it that one rank owns."""

    numel: int
    value: int  # offset in the parameter, or once it is in a bucket, in that
    shift: int  # offset in the tensors that every rank has whole
    owned: int  # offset in the owner's share of the mean shift
    owner: int
    salt: int
    raw: bool


def aligned(size: int, multiple: int) -> int:
    return ceil_div(size, multiple) * multiple


def bank_of(tensor: Tensor) -> Bank:
    return tensor.device, working_dtype(tensor.dtype)


def zeros(size: int, bank: Bank) -> Tensor:
    if bank[0].type == "cpu":  # NumPy asks for huge pages, and touches none until they are used
        memory = np.zeros(size * bank[1].itemsize + 64, np.uint8)
        return torch.from_numpy(
            memory[-memory.ctypes.data % 64 :][: size * bank[1].itemsize].view(f"f{bank[1].itemsize}")
        )
    return torch.zeros(size, device=bank[0], dtype=bank[1])


class Layout:
    """Cuts each parameter into at most `owners` parts. Tensors below `min_numel` stay whole and raw."""

    def __init__(self, parameters: Sequence[Tensor], owners: int, min_numel: int) -> None:
        self.parts: dict[Tensor, list[Part]] = {}
        self.sizes: Counter[Bank] = Counter()
        self.owned_sizes: Counter[tuple[Bank, int]] = Counter()
        turn = 0  # owners take turns, so that small tensors do not pile up on one
        for index, parameter in enumerate(parameters):
            bank, numel, raw = bank_of(parameter), parameter.numel(), parameter.numel() < min_numel
            granules = ceil_div(numel, GRANULE)
            shards = min(1 if raw else owners, granules)
            self.parts[parameter] = []
            for shard in range(shards):
                start, end = (min(numel, granules * i // shards * GRANULE) for i in (shard, shard + 1))
                owner = (turn + shard) % owners
                shift, owned = self.sizes[bank] + start, self.owned_sizes[bank, owner]
                self.parts[parameter].append(
                    Part(end - start, start, shift, owned, owner, salt(index, shard), raw)
                )
                self.owned_sizes[bank, owner] += 0 if raw else aligned(end - start, 16)
            self.sizes[bank] += 0 if raw else aligned(numel, 16)
            turn += shards + (shards == owners)

    def compressed_sizes(self) -> set[int]:
        return {part.numel for parts in self.parts.values() for part in parts if not part.raw}


class Plans(NamedTuple):
    compressed: Plan
    raw: Plan


def pack(
    messages: Sequence[Sequence[Part]], compressor: Compressor, dtype: torch.dtype, by_owner: bool = False
) -> tuple[Plans, list[int]]:
    """Lay messages end to end, each as its payloads and then its flags. Returns the plans and the lengths.

    With `by_owner`, shifts are addressed within the owner's share.
    """
    codecs = (compressor, compressors.none())
    pieces: tuple[list[Piece], list[Piece]] = ([], [])
    lengths, position = [], 0
    for parts in messages:
        start = position
        ordered = sorted(parts, key=lambda part: part.raw)
        sizes = [aligned(codecs[part.raw].nbytes(part.numel, dtype), 8) for part in ordered]
        flags = position + sum(sizes)
        for flag, (part, size) in enumerate(zip(ordered, sizes, strict=True), start=flags):
            shift = part.owned if by_owner else part.shift
            pieces[part.raw].append(Piece(part.numel, part.value, shift, position, flag, part.salt))
            position += size
        position = aligned(flags + max(1, len(parts)), 8)  # never empty
        lengths.append(position - start)
    return Plans(Plan(codecs[0], dtype, pieces[0]), Plan(codecs[1], dtype, pieces[1])), lengths
