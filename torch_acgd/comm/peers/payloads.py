"""The uncompressed average, for what compression must not blur: edited weights, and frozen ones that differ."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...engine.stats import Meter
from ..communicator import Communicator


class ExactAverage:
    """Building one starts to average `values` over the `sources`. All ranks must build it.

    It adds in fp64, so that an entry on which the sources agree keeps its bits.
    """

    def __init__(self, values: Tensor, sources: Sequence[int], comm: Communicator, meter: Meter) -> None:
        self._sum, self._count = (
            values.new_zeros(values.shape, dtype=torch.float64, device=comm.device),
            len(sources),
        )
        self._device = values.device  # offloaded shards are not where the communicator adds
        if comm.rank in sources:
            self._sum.copy_(values)
        self._work = comm.all_reduce(self._sum, async_op=True)
        meter.count(2 * (comm.size - 1) * self._sum.nbytes // comm.size, elements=0)

    def wait(self) -> None:
        self._work.wait()

    def result(self) -> Tensor:
        self.wait()
        return (self._sum / self._count).to(self._device)
