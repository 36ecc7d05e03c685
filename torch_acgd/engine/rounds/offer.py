"""The payloads of a round, by their names: how each is offered to the peers, and how its result is read."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...comm.peers.base import Holdings, Offer, Outcome
from ...comm.peers.payloads import Broadcast, Compressed, ExactAverage, Gathered, Payload
from ...comm.peers.status import GroupStatus, RankStatus
from .anchor import Anchor
from .buffers import Statistics, as_bytes
from .shifts import Shifts
from .unmoved import Unmoved, describe

_SMALL_NOTES = 1 << 24


class Outgoing(NamedTuple):
    """What a rank sends beside its progress, which the anchor holds."""

    status: RankStatus
    buffers: list[Tensor]  # the bytes of each
    notes: Tensor  # bytes from `Shifts.write_message` if it has shifts, or else from `Parting.notes`

    def offer(self, anchor: Anchor, shifts: Shifts, statistics: Statistics, holdings: Holdings) -> Offer:
        unmoved = describe(anchor.sent, anchor.velocity) if self.status.steps else self.notes[:0]

        def exact(status: GroupStatus) -> dict[str, Payload]:
            longest = _longest_notes(status, anchor)
            payloads: dict[str, Payload] = {"notes": Gathered(torch.cat([unmoved, self.notes]), longest)}
            taken, averaged = _differing_buffers(status, statistics)
            if taken:
                payloads["buffers"] = Broadcast([self.buffers[i] for i in taken], status.buffer_source)
            if averaged:
                values = torch.cat([self.buffers[i].view(statistics[i]).double() for i in averaged])
                sound = [rank for rank in status.contributors if not status.ranks[rank].spoiled_buffers]
                payloads["statistics"] = ExactAverage(values, sound or [status.buffer_source])
            for index in status.differing_anchors():
                payloads[f"anchor {index}"] = ExactAverage(anchor.as_sent(index), status.sources(index))
            return payloads

        progress = {"progress": Compressed(anchor.message, anchor.offsets)}
        mine = self.status._replace(unmoved_bytes=len(unmoved), note_bytes=len(self.notes))
        return Offer(mine, progress, lambda: Compressed(shifts.to_send(), anchor.offsets), exact, holdings)

    def received_buffers(self, outcome: Outcome, statistics: Statistics) -> dict[int, Tensor]:
        """The bytes of the buffers that this rank must take from others, by their index."""
        taken, averaged = _differing_buffers(outcome.status, statistics)
        found: dict[int, Tensor] = {}
        if taken and outcome.rank != outcome.status.buffer_source:
            contents = outcome.results["buffers"].split([len(self.buffers[i]) for i in taken])
            found |= dict(zip(taken, contents, strict=True))
        if averaged:
            sizes = [len(self.buffers[i]) // statistics[i].itemsize for i in averaged]
            pairs = zip(averaged, outcome.results["statistics"].split(sizes), strict=True)
            found |= {i: as_bytes(values.to(statistics[i])) for i, values in pairs}
        return found


def _longest_notes(status: GroupStatus, anchor: Anchor) -> int:
    """A peer states these sizes, so they are checked before anything is allocated."""
    sizes = [(rank.unmoved_bytes, rank.note_bytes) for rank in status.ranks]
    if (longest := max(map(sum, sizes))) > anchor.points.nbytes + _SMALL_NOTES or min(map(min, sizes)) < 0:
        raise ValueError(
            f"A peer states notes of {longest} bytes, which cannot be. Give all the same torch-acgd."
        )
    return longest


def _differing_buffers(status: GroupStatus, statistics: Statistics) -> tuple[list[int], list[int]]:
    """Those that are taken from one rank, and those that are averaged."""
    indices = status.differing_buffers()
    averaged = [index for index in indices if status.has_shifts and index in statistics]
    return [index for index in indices if index not in averaged], averaged


def take_average(outcome: Outcome, anchor: Anchor) -> None:
    """Replicas average a copy of the anchor's message, since they may have to send it again."""
    if (
        average := outcome.results.get("progress")
    ) is not None and average.data_ptr() != anchor.message.data_ptr():
        anchor.message.copy_(average)


def notes_of(outcome: Outcome) -> list[Tensor]:
    """Those of the ranks that have contributed. There are none if only some of them have shifts."""
    ranks, rows = outcome.status.ranks, outcome.results["notes"].cpu()
    if any(ranks[i].shifted != outcome.status.has_shifts for i in outcome.status.contributors):
        return []
    return [
        rows[i].narrow(0, ranks[i].unmoved_bytes, ranks[i].note_bytes) for i in outcome.status.contributors
    ]


def exact_anchors(outcome: Outcome) -> dict[int, Tensor]:
    """The average weights of the parameters whose anchors differed."""
    return {index: outcome.results[f"anchor {index}"] for index in outcome.status.differing_anchors()}


def averaged(outcome: Outcome, kind: str) -> dict[int, Tensor]:
    """The "frozen" or the "constrained" parameters, by index, of a round with which some replicas may end."""
    found = ((name.partition(" "), values) for name, values in outcome.results.items())
    return {int(index): values for (name, _, index), values in found if name == kind}


def unmoved_entries(outcome: Outcome, anchor: Anchor) -> Unmoved:
    """At least one rank must have contributed."""
    status, rows = outcome.status, outcome.results["notes"]
    return Unmoved(
        [rows[rank, : status.ranks[rank].unmoved_bytes] for rank in status.contributors], anchor.velocity
    )
