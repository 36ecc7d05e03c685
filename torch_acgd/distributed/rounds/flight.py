"""One round's collectives, from the roll call to the average. They run behind the steps that follow the round."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from ...sources import NextGradient
from ..reducer import Bucket, Reducer
from .roll import Call, Roll


class Parcel(NamedTuple):
    """What a rank sends beside its progress."""

    call: Call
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


class Flight:
    """It starts the roll call. All ranks then start the same collectives in the same order, whenever they get there."""

    def __init__(self, parcel: Parcel, reducer: Reducer, device: torch.device) -> None:
        self._parcel, self._reducer, self._device = parcel, reducer, device
        mine = torch.tensor(parcel.call.numbers(), dtype=torch.int32, device=device)
        self._calls = mine.new_empty(reducer.receivers.size, len(mine))
        copies = mine.repeat(reducer.receivers.size, 1)
        with _explaining_errors():
            self._roll_call: Any = dist.all_to_all_single(
                self._calls, copies, group=reducer.receivers.group, async_op=True
            )
        reducer.meter.count(mine.nbytes * (reducer.receivers.size - 1), elements=0)
        self._average: Future[Tensor] | None = None
        self._replied = False
        self._broadcast: Any = None
        self._buffers: dict[int, Tensor] = {}

    @functools.cached_property
    def roll(self) -> Roll:
        """It waits for the calls of all ranks."""
        with _explaining_errors():
            self._roll_call.wait()
        return Roll([self._parcel.call.read(numbers) for numbers in self._calls.tolist()])

    def send(self, bucket: Bucket, message: Tensor) -> None:
        reducer = self._reducer
        reducer.step_number = self._parcel.call.number
        reducer.begin_step(NextGradient())
        reduction = reducer.encode(bucket, message, message, NextGradient())
        with _explaining_errors():
            self._average = reducer.send(reduction)

    def reply(self) -> None:
        """Start what depends on the first collectives: an exchange's second stage, and the buffers that differ."""
        if self._replied:
            return
        self._replied, reducer, indices = True, self._reducer, self.roll.differing_buffers()
        with _explaining_errors():
            if self._average is not None:
                reducer.end_step(NextGradient())
            if indices:
                mine, source = [self._parcel.buffers[index] for index in indices], self.roll.buffer_source
                packed = torch.cat(mine).to(self._device)
                self._broadcast = dist.broadcast(
                    packed, group=reducer.receivers.group, group_src=source, async_op=True
                )
                if reducer.receivers.rank == source:
                    reducer.meter.count(len(packed) * (reducer.receivers.size - 1), elements=0)
                else:
                    self._buffers = dict(zip(indices, packed.split([len(b) for b in mine]), strict=True))

    def wait(self) -> dict[int, Tensor]:
        """Once this returns, the message holds the average. The result is the buffers that this rank must take."""
        self.reply()
        with _explaining_errors():
            self._reducer.complete()
            for pending in (self._average, self._broadcast):
                if pending is not None:
                    pending.wait()
        return self._buffers
