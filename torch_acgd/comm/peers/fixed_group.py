"""The ranks of a process group as peers. They are the same in every round, so an exchange is never repeated.

Ranks need not reach a round's end at the same line of the script, so collectives on a shared group could mix. Each
model therefore has a group to itself. On one more group, each rank announces what it is about to do, and for which
model. From that, a rank that has run out of inputs learns whose round to attend.
"""

import enum
import itertools
import logging
import weakref
from typing import Any

import torch
import torch.distributed as dist

from ..communicator import Communicator
from ..topology import Topology
from ..transport import Transport
from .base import Attender, Flight, Offer, Peers
from .flight import Collectives, explaining_errors

logger = logging.getLogger("torch_acgd")
_WAITS = (
    "torch_acgd: rank %d waits in synchronize() or finish(), while other ranks train on without it. That is right if "
    "it has run out of inputs. Otherwise call it on all ranks, and not inside `if rank == 0`."
)


class Intent(enum.IntEnum):
    END_ROUND = 0
    SYNCHRONIZE = 1
    SAVE = 2
    PROBE = 3
    LAST_STEP = 4
    MISS_LAST_STEP = 5


class Announcement:
    """The constructor sends it, without waiting for those of the other ranks."""

    def __init__(self, comm: Communicator, intent: Intent, model: int) -> None:
        mine = torch.tensor([[intent, model]] * comm.size, dtype=torch.int32, device=comm.device)
        self._all = torch.empty_like(mine)
        self._work = comm.all_to_all(self._all, mine, async_op=True)

    def wait(self) -> list[list[int]]:
        """Each rank's intent and model. It raises on all ranks if only some want to save."""
        self._work.wait()
        found = self._all.tolist()
        saving = [rank for rank, (intent, _) in enumerate(found) if intent == Intent.SAVE]
        if 0 < len(saving) < len(found):
            raise ValueError(
                f"Only ranks {saving} called gathered_state_dict() or save_state(), while the others trained on or "
                "called synchronize(). All ranks must call it after the same step, so keep it outside `if rank == 0`. "
                "Skipped steps can also cause this: in a round, each rank has its own loss and gradient norm, so count "
                "a step that you skip like any other, or go by state.step. With uneven inputs, call it after "
                "state.synchronize(), or let each rank save its own state_dict()."
            )
        return found


class _Board:
    """What the models on one process group share. They are numbered in the order in which they were registered."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.numbers = comm, itertools.count()
        self.attenders: weakref.WeakValueDictionary[int, Attender] = weakref.WeakValueDictionary()
        # NCCL connects on first use, which blocks until all ranks come. In a round, some may not come for a while.
        Announcement(comm, Intent.SYNCHRONIZE, 0).wait()


_boards: weakref.WeakKeyDictionary[Any, _Board] = weakref.WeakKeyDictionary()


class FixedGroup(Peers):
    """Each model has one, which all ranks must build. Its `topology` has the given one's ranks in new groups."""

    def __init__(self, given: Topology) -> None:
        key = given.receivers.group or dist.group.WORLD
        if key not in _boards:
            _boards[key] = _Board(given.receivers.duplicate(given.everyone))
        self._board, own = _boards[key], given.receivers.duplicate(given.everyone)
        self._number, self._given = next(self._board.numbers), given.receivers
        self.workers, self._has_told = given.across.size, False
        if given.is_hsdp:
            self.topology = given._replace(across=own)
        else:  # the groups between nodes were made for this model
            self.topology = given._replace(everyone=own, across=given.across if given.nodes else own)

    def start(self, attender: Attender) -> None:
        self._board.attenders[self._number] = attender

    def exchange(self, offer: Offer, transport: Transport, announce: bool) -> Flight:
        return Collectives(offer, transport, self._announce(Intent.END_ROUND).wait if announce else None)

    def agree_to_gather(self) -> None:
        self._agree(Intent.SAVE)

    def agree_to_probe(self) -> None:
        self._agree(Intent.PROBE)

    def miss_last_step(self) -> None:
        self._announce(Intent.MISS_LAST_STEP)

    def _agree(self, intent: Intent) -> list[list[int]]:
        """Announce it, and wait for each rank's intent and model."""
        for attender in list(self._board.attenders.values()):
            attender.reply()  # other ranks may not get as far as an announcement without this
        with explaining_errors():
            return self._announce(intent).wait()

    def _announce(self, intent: Intent) -> Announcement:
        for comm in (self._board.comm, self.topology.receivers):
            comm.take_timeout_of(self._given)  # a script may have changed it
        return Announcement(self._board.comm, intent, self._number)

    def wait_for_all(self, in_last_step: bool = False) -> bool:
        """While other ranks still train, take part in whatever they announce, for whichever model."""
        while True:
            found = self._agree(Intent.LAST_STEP if in_last_step else Intent.SYNCHRONIZE)
            models = {intent: model for intent, model in found}
            lasts = {model for intent, model in found if intent == Intent.LAST_STEP}
            if Intent.END_ROUND in models:
                self._attender(models[Intent.END_ROUND]).attend()
                if not self._has_told:
                    self._has_told = True
                    logger.warning(_WAITS, dist.get_rank())
            elif Intent.PROBE in models:
                self._attender(models[Intent.PROBE]).attend_probe()
            elif models.keys() == {Intent.SYNCHRONIZE}:
                if len({model for _, model in found}) > 1:
                    raise ValueError(
                        "The ranks called synchronize() for different models. Call it in one order on all."
                    )
                return True
            else:
                all_came = Intent.MISS_LAST_STEP not in models and len(lasts) == 1
                if in_last_step:
                    return all_came
                if all_came:  # the others have yet to reach their own call of `synchronize`
                    self._attender(lasts.pop()).attend_closing()

    def _attender(self, model: int) -> Attender:
        if not (attender := self._board.attenders.get(model)):
            raise ValueError("Other ranks still train a model that this rank has dropped. Keep it alive.")
        return attender
