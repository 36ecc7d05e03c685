"""One round's collectives, from the ranks' statuses to the average. They run behind the steps after the round."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.futures import Future

from ..comm.reducer import Bucket
from ..comm.transport import Transport
from ..messages.stage import Step
from .status import GroupStatus, RankStatus


class Outgoing(NamedTuple):
    """What a rank sends beside its progress."""

    status: RankStatus
    buffers: list[Tensor]  # the bytes of each


@contextmanager
def _explaining_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        error.add_note(
            "torch_acgd could not end a round of local steps. Another rank has died, or it has stopped training "
            "without calling state.synchronize(), which all ranks must call."
        )
        raise


class PendingSync:
    """Building one sends this rank's status. All ranks then start the same collectives in the same order."""

    def __init__(self, outgoing: Outgoing, transport: Transport, device: torch.device) -> None:
        self._outgoing, self._transport, self._device = outgoing, transport, device
        self._comm, self._meter = transport.topology.receivers, transport.reducer.meter
        mine = torch.tensor(outgoing.status.numbers(), dtype=torch.int32, device=device)
        self._numbers, copies = mine.new_empty(self._comm.size, len(mine)), mine.repeat(self._comm.size, 1)
        with _explaining_errors():
            self._status_work = self._comm.all_to_all(self._numbers, copies, async_op=True)
        self._meter.count(mine.nbytes * (self._comm.size - 1), elements=0)
        self._average: Future[Tensor] | None = None
        self._replied = False
        self._broadcast: Any = None
        self._buffers: dict[int, Tensor] = {}

    @functools.cached_property
    def status(self) -> GroupStatus:
        """It waits for the statuses of all ranks."""
        with _explaining_errors():
            self._status_work.wait()
        return GroupStatus([self._outgoing.status.read(numbers) for numbers in self._numbers.tolist()])

    def send(self, bucket: Bucket, message: Tensor) -> None:
        entry, step = self._transport.entry, Step(self._transport.settings.seed, self._outgoing.status.number)
        entry.begin_step()
        with _explaining_errors():
            self._average = entry.reduce(bucket, message, message, step)

    def reply(self) -> None:
        """Start what depends on the first collectives: an exchange's second stage, and the buffers that differ."""
        if self._replied:
            return
        self._replied, indices = True, self.status.differing_buffers()
        with _explaining_errors():
            if self._average is not None:
                self._transport.entry.end_step()
            if indices:
                mine, source = [self._outgoing.buffers[index] for index in indices], self.status.buffer_source
                packed = torch.cat(mine).to(self._device)
                self._broadcast = self._comm.broadcast(packed, source, async_op=True)
                if self._comm.rank == source:
                    self._meter.count(len(packed) * (self._comm.size - 1), elements=0)
                else:
                    self._buffers = dict(zip(indices, packed.split([len(b) for b in mine]), strict=True))

    def wait(self) -> dict[int, Tensor]:
        """Once this returns, the message holds the average. The result is the buffers that this rank must take."""
        self.reply()
        with _explaining_errors():
            self._transport.entry.complete()
            for pending in (self._average, self._broadcast):
                if pending is not None:
                    pending.wait()
        return self._buffers
