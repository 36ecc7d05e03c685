"""The payloads of a round, by their names: how each is offered to the peers, and how its result is read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...comm.peers.base import Offer, Outcome
from ...comm.peers.payloads import Broadcast, Compressed, ExactAverage, Gathered, Payload
from ...comm.peers.status import GroupStatus, RankStatus
from .anchor import Anchor
from .shifts import Shifts
from .unmoved import Unmoved, describe


class Outgoing(NamedTuple):
    """What a rank sends beside its progress, which the anchor holds."""

    status: RankStatus
    buffers: list[Tensor]  # the bytes of each
    notes: Tensor  # bytes from `Shifts.write_message` if it has shifts, or else from `Parting.notes`

    def offer(self, anchor: Anchor, shifts: Shifts, state: Callable[[bool], dict[str, Any]]) -> Offer:
        unmoved = describe(anchor.sent, anchor.velocity) if self.status.steps else self.notes[:0]

        def exact(status: GroupStatus) -> dict[str, Payload]:
            longest = max(rank.unmoved_bytes + rank.note_bytes for rank in status.ranks)
            payloads: dict[str, Payload] = {"notes": Gathered(torch.cat([unmoved, self.notes]), longest)}
            if indices := status.differing_buffers():
                payloads["buffers"] = Broadcast([self.buffers[i] for i in indices], status.buffer_source)
            for index in status.differing_anchors():
                payloads[f"anchor {index}"] = ExactAverage(anchor.as_sent(index), status.sources(index))
            return payloads

        progress = {"progress": Compressed(anchor.message, anchor.offsets)}
        mine = self.status._replace(unmoved_bytes=len(unmoved), note_bytes=len(self.notes))
        return Offer(
            mine,
            progress,
            lambda: Compressed(shifts.to_send(), anchor.offsets),
            exact,
            [anchor.velocity],
            state,
        )

    def received_buffers(self, outcome: Outcome) -> dict[int, Tensor]:
        """The bytes of the buffers that this rank must take from another, by their index."""
        if "buffers" not in outcome.results or outcome.rank == outcome.status.buffer_source:
            return {}
        indices = outcome.status.differing_buffers()
        contents = outcome.results["buffers"].split([len(self.buffers[index]) for index in indices])
        return dict(zip(indices, contents, strict=True))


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


def unmoved_entries(outcome: Outcome, anchor: Anchor) -> Unmoved:
    """At least one rank must have contributed."""
    status, rows = outcome.status, outcome.results["notes"]
    return Unmoved(
        [rows[rank, : status.ranks[rank].unmoved_bytes] for rank in status.contributors], anchor.velocity
    )
