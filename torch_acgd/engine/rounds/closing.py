"""What `synchronize` adds to its last round. The script's clamps and masks do not run after that outer step.

So each tensor stays within the range that its entries had on the ranks. One that the script is seen to constrain
gets the ranks' plain average, which lies in any convex set that holds them all. So do frozen parameters that differ.

Replicas do not close together, so they average only the constrained and the frozen ones, within the round.
"""

import enum
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from ...comm.communicator import Communicator
from ...comm.meter import Meter
from ...comm.peers.flight import explaining_errors
from ...comm.peers.payloads import ExactAverage, Receipt
from ...comm.peers.status import MODULUS
from ...utils.shards import local_part
from ...utils.tensors import true_indices
from .buffers import as_bytes, checksum
from .frozen import Frozen
from .weights import Weights


class Freshness(enum.IntEnum):
    """Only the ranks with the highest value contribute their weights."""

    SPOILED = 0
    IDLE = 1
    AT_ANCHOR = 2
    TRAINED = 3


class Closing:
    """All ranks must build it, while their weights are still as the script left them.

    `bounds` and `averages` are for the trainable parameters, by their index.
    """

    def __init__(
        self,
        weights: Weights,
        frozen: Frozen,
        constrained: set[int],
        freshness: Freshness,
        comm: Communicator,
        meter: Meter,
    ) -> None:
        self._weights, self._frozen, self._comm, self._meter = weights, frozen, comm, meter
        count, within = len(weights.parameters), _within_constraints(weights, constrained)
        ranges = _ranges([*weights.shards, *frozen.shards], comm.device)
        flags = [index in within for index in range(count)]
        freshness = Freshness.SPOILED if ranges.isnan().any() else freshness
        numbers = [freshness, *flags, *(c % MODULUS for c in frozen.checksums())]
        mine = torch.cat([ranges[:, :count].flatten(), ranges.new_tensor(numbers)])
        with explaining_errors():
            comm.all_gather(everyones := mine.new_empty(comm.size * len(mine)), mine)
        meter.add("bytes_sent", mine.nbytes * (comm.size - 1))
        sizes = [count, count, 1, count, len(frozen.shards)]
        lows, highs, fresh, flagged, sums = everyones.cpu().view(comm.size, -1).split(sizes, dim=1)
        self._sources = true_indices(fresh == fresh.max())
        self._differing = true_indices((sums != sums[0]).any(0))
        self.bounds: dict[int, tuple[float, float]] = {}
        self._averages: dict[int, Receipt] = {}
        if fresh.max() == Freshness.TRAINED:
            ends = lows[self._sources].amin(0).tolist(), highs[self._sources].amax(0).tolist()
            self.bounds = dict(enumerate(zip(*ends, strict=True)))
            for index in true_indices(flagged.any(0)):
                self._averages[index] = self._average(within.get(index, weights.held(index)))

    def averages(self) -> Iterator[tuple[int, Tensor]]:
        return ((index, receive()) for index, receive in self._averages.items())

    def equalize_the_rest(self) -> None:
        """Call it after the last outer step."""
        for tensor in (*(self._frozen.shards[i] for i in self._differing), *self._weights.second_sequences()):
            tensor.copy_(self._average(tensor)())

    def _average(self, tensor: Tensor) -> Receipt:
        return ExactAverage(tensor, self._sources).send(self._comm, self._meter)


def equalize(modules: Sequence[nn.Module], comm: Communicator, meter: Meter) -> None:
    """Average whichever parameters and buffers differ between the ranks. Integers are taken from the first rank."""
    tensors = [
        local_part(t).detach() for module in modules for t in (*module.parameters(), *module.buffers())
    ]
    with explaining_errors():
        by_rank = comm.all_gather_objects([(t.shape, checksum(as_bytes(t))) for t in tensors])
        if len({tuple(shape for shape, _ in each) for each in by_rank}) > 1:
            raise ValueError("The ranks gave synchronize() different modules. Pass the same ones on all.")
        for tensor, *versions in zip(tensors, *by_rank, strict=True):
            if len(set(versions)) > 1:
                sources = range(comm.size if tensor.is_floating_point() else 1)
                tensor.copy_(ExactAverage(tensor, sources).send(comm, meter)())


def _within_constraints(weights: Weights, constrained: set[int]) -> dict[int, Tensor]:
    """The parameters that the script or a `prox` constrains, as that has last left them."""
    return {index: weights.held(index) for index in constrained} | weights.projected()


def copies_of_constrained(weights: Weights, constrained: set[int]) -> dict[int, Tensor]:
    """For a replica's offer, while its weights are still as the script left them."""
    return {index: values.clone() for index, values in _within_constraints(weights, constrained).items()}


def _ranges(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """A row of the least entries, and one of the greatest."""
    ends = [torch.stack(tensor.aminmax()) if tensor.numel() else tensor.new_zeros(2) for tensor in tensors]
    return torch.stack([pair.to(device, torch.float64) for pair in ends], dim=1)
