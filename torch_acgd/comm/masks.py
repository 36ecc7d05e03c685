"""Keeps a mask's zeros where each rank has further zeros of its own, as in the masked gradient of a ReLU layer.

The checksums of `kernels.zeros` then differ, and so do not find the shared zeros. For a parameter that may be masked,
each rank sets a bit in its message, which offers to send the places of its zeros. If all ranks made that offer, they
find the common places at the end of the step, for about a bit a value. A rank that offered nothing knows that there
will be no such collective, and so never has to wait for a GPU to learn that.
"""

import functools
import itertools
from collections.abc import Sequence, Set

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from ..kernels import zeros
from ..kernels.formats import ceil_div
from ..utils import compat
from ..utils.shards import is_sharded
from ..utils.weak_hooks import Hook
from .communicator import Communicator
from .exchanges.base import Reduction
from .messages.layout import Segment


class MaskWatch:
    """Tells which of `parameters` may be masked: those with a parametrization, or with a hook on their gradient."""

    def __init__(self, model: nn.Module | None, parameters: Sequence[Tensor]) -> None:
        lists = (
            [m for m in model.modules() if isinstance(m, ParametrizationList)] if model is not None else []
        )
        originals = {parameter for each in lists for parameter in each.parameters(recurse=False)}
        # A sharded parameter's hooks see only the gradient that has been averaged.
        self._may_be_hooked = [] if is_sharded(parameters[0]) else parameters
        self._parametrized = {index for index, parameter in enumerate(parameters) if parameter in originals}

    def __call__(self) -> set[int]:
        """Their indices. A script may add a hook at any step."""
        hooks = enumerate(map(compat.gradient_hooks, self._may_be_hooked))
        return self._parametrized | {
            i for i, its in hooks if its and not all(isinstance(h, Hook) for h in its)
        }


def restore_zeros(reduction: Reduction, offering: Set[int], comm: Communicator) -> int:
    """In the segments that all ranks offered, zero the entries that are zero on every rank. Returns the bytes sent."""
    exchange, size = reduction.exchange, comm.size
    first, last = exchange.stages[0], exchange.stages[-1]
    if exchange.returns_shard:
        # Only a segment's owner sees the offers, but under FSDP2 all ranks make the same ones.
        sent, held = (
            [segment for segment in packing.checked if segment.parts[0].parameter in offering]
            for packing in (first.outgoing, first.incoming)
        )
    else:
        by_all = (last.agreed_checksums() == zeros.OFFER).tolist()
        sent = held = list(itertools.compress(last.incoming.checked, by_all))
    if not sent:
        return 0
    words = torch.cat([first.places[0].narrow(0, s.places_offset, _words(s)) for s in sent])
    # An all-reduce by bitwise AND, which NCCL does not have.
    rows = nn.functional.pad(words, (0, -len(words) % size)).view(size, -1)
    comm.all_to_all(shares := torch.empty_like(rows), rows)
    common = functools.reduce(torch.bitwise_and, shares)
    if not exchange.returns_shard:
        comm.all_gather(rows.view(-1), common)
        common = rows.flatten()[: len(words)]
    for segment, places in zip(held, common.split([_words(s) for s in held]), strict=True):
        values = reduction.out.narrow(0, segment.offset, segment.numel)
        values.masked_fill_(zeros.as_mask(places, segment.numel), 0)
    return (1 if exchange.returns_shard else 2) * (size - 1) * rows[0].nbytes


def _words(segment: Segment) -> int:
    return ceil_div(segment.numel, zeros.WORD)
