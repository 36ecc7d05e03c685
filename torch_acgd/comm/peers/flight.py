"""One round's collectives, from the ranks' statuses to the payloads. They run behind the steps after the round."""

import atexit
import functools
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from ...kernels.hashing import Purpose, derive
from ..messages.stage import Step
from ..transport import Transport
from .base import Flight, Offer, Outcome
from .payloads import SHIFTS, Compressed, Receipt
from .status import GroupStatus

_SECONDS_AT_EXIT, _SECONDS_TO_LET_GO = 60.0, 0.1
_flights: "weakref.WeakSet[Collectives]" = weakref.WeakSet()


@functools.cache
def _wait_at_exit() -> None:
    atexit.register(_let_flights_arrive)


def _let_flights_arrive() -> None:
    """A script may end in mid-round. If one of gloo's threads needs Python after its shutdown, the process aborts."""
    deadline = time.monotonic() + _SECONDS_AT_EXIT
    while any(flight.is_arriving for flight in list(_flights)) and time.monotonic() < deadline:
        time.sleep(_SECONDS_TO_LET_GO)
    time.sleep(_SECONDS_TO_LET_GO)


@contextmanager
def explaining_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        error.add_note(
            "torch_acgd could not end a round of local steps. Another rank has died, or it has stopped training "
            "without calling state.synchronize(), which all ranks must call. Or it has skipped a batch or a step, "
            "and now waits in one of the script's own collectives. Such a script must call backward() and "
            "optimizer.step() equally often on all ranks: to skip a batch, drop its gradients before the step."
        )
        raise


class Collectives(Flight):
    """The constructor sends this rank's status and its compressed payloads.

    Any `check` of the other ranks is called before their statuses are read.
    """

    def __init__(self, offer: Offer, transport: Transport, check: Callable[[], object] | None = None) -> None:
        self._offer, self._transport, self._check = offer, transport, check
        self._comm, self._meter = transport.topology.receivers, transport.meter
        self._receipts: dict[str, Receipt] = {}
        self._outcome: Outcome | None = None
        self.replied = False
        _flights.add(self)
        _wait_at_exit()
        mine = torch.tensor(offer.status.numbers(), dtype=torch.int32, device=self._comm.device)
        self._numbers, copies = mine.new_empty(self._comm.size, len(mine)), mine.repeat(self._comm.size, 1)
        with explaining_errors():
            self._status_work = self._comm.all_to_all(self._numbers, copies, async_op=True)
        self._meter.add("bytes_sent", mine.nbytes * (self._comm.size - 1))
        if offer.compressed and (offer.status.steps or self.status.anyone_stepped):
            self._send_compressed()

    @property
    def is_arriving(self) -> bool:
        """Whether its average is still to come, and needs nothing more of this rank."""
        is_last_stage = self.replied or self._transport.reducer.exchange_class.stage_count == 1
        return is_last_stage and not self.has_arrived()

    def has_arrived(self) -> bool:
        return self._transport.reducer.has_arrived()

    def _send_compressed(self) -> None:
        self._transport.entry.begin_step()
        for name, payload in self._offer.compressed.items():
            self._reduce(name, payload, self._transport.settings.seed)
        if self._transport.carries_shifts:
            self._send_shifts()

    def _send_shifts(self) -> None:
        seed = derive(self._transport.settings.seed, Purpose.SHIFTS_OF_ROUND)
        before = self._meter["bytes_sent"]
        self._reduce(SHIFTS, self._offer.shifts(), seed)
        self._meter.add("bytes_of_shifts", self._meter["bytes_sent"] - before)

    def _reduce(self, name: str, payload: Compressed, seed: int) -> None:
        (values, offsets), step = payload, Step(seed, self._offer.status.number)
        bucket = self._transport.bucket(name, offsets)
        bucket.deviates = name == SHIFTS
        with explaining_errors():
            self._receipts[name] = self._transport.entry.reduce(bucket, values, values, step).wait

    @functools.cached_property
    def status(self) -> GroupStatus:
        with explaining_errors():
            if self._check:
                self._check()
            self._status_work.wait()
        return GroupStatus([self._offer.status.read(numbers) for numbers in self._numbers.tolist()])

    def reply(self) -> None:
        """Start the second stage of the compressed payloads, if there is one, and send the exact payloads."""
        if self.replied:
            return
        self.replied, status, transport = True, self.status, self._transport
        if self._receipts:  # in the first round with shifts, only the statuses tell all ranks to send them
            if status.has_shifts and not transport.carries_shifts:
                self._send_shifts()
            transport.carries_shifts = status.has_shifts
        with explaining_errors():
            transport.entry.end_step()
            for name, payload in self._offer.exact(status).items():
                self._receipts[name] = payload.send(self._comm, self._meter)

    def wait(self) -> Outcome:
        if self._outcome is None:
            self.reply()
            with explaining_errors():
                self._transport.entry.complete()
                results = {name: receive() for name, receive in self._receipts.items()}
            self._outcome = Outcome(self.status, self._comm.rank, results)
        return self._outcome

    def abandon(self) -> None:
        self.wait()
