"""The ways in which a tensor can travel in a round. All ranks must send the same payloads in the same order."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ..communicator import Communicator
from ..meter import Meter, all_reduce_bytes

Receipt = Callable[[], Tensor]  # it waits for the collective, and returns the result
SHIFTS = "shifts"  # the name of the one payload whose result is this rank's deviation from the average


class Compressed(NamedTuple):
    """A flat tensor that is averaged in place, through the transport. It holds one tensor at each of the `offsets`."""

    values: Tensor
    offsets: tuple[int, ...]


class Payload(Protocol):
    """A tensor that travels uncompressed."""

    def send(self, comm: Communicator, meter: Meter) -> Receipt: ...


def _receipt(work: Any, result: Receipt) -> Receipt:
    def receive() -> Tensor:
        work.wait()
        return result()

    return receive


class Gathered(NamedTuple):
    """Bytes that all ranks get. The result has a row for each rank, which is padded to the `longest`."""

    contents: Tensor
    longest: int

    def send(self, comm: Communicator, meter: Meter) -> Receipt:
        mine = nn.functional.pad(self.contents, (0, self.longest - len(self.contents))).to(comm.device)
        rows = mine.new_empty(comm.size, self.longest)
        if not self.longest:
            return lambda: rows
        meter.add("bytes_sent", self.longest * (comm.size - 1))
        return _receipt(comm.all_to_all(rows, mine.repeat(comm.size, 1), async_op=True), lambda: rows)


class Broadcast(NamedTuple):
    """The bytes of the rank `source`, laid end to end."""

    contents: Sequence[Tensor]
    source: int

    def send(self, comm: Communicator, meter: Meter) -> Receipt:
        packed = torch.cat([*self.contents]).to(comm.device)
        if comm.rank == self.source:
            meter.add("bytes_sent", len(packed) * (comm.size - 1))
        return _receipt(comm.broadcast(packed, self.source, async_op=True), lambda: packed)


class ExactAverage(NamedTuple):
    """The average over the ranks `sources`. It adds in fp64, so an entry on which they agree keeps its bits."""

    values: Tensor
    sources: Sequence[int]

    def send(self, comm: Communicator, meter: Meter) -> Receipt:
        total = self.values.new_zeros(self.values.shape, dtype=torch.float64, device=comm.device)
        if comm.rank in self.sources:
            total.copy_(self.values)
        meter.add("bytes_sent", int(all_reduce_bytes(total.nbytes, comm.size)))
        # Offloaded shards are not on the communicator's device.
        count, device = len(self.sources), self.values.device
        return _receipt(comm.all_reduce(total, async_op=True), lambda: total.div_(count).to(device))
