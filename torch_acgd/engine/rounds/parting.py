"""Tells from the rounds' messages whether the ranks pull the model apart, as they do when their data differ in kind.

The *agreement* is 1 for unrelated progress, and more where data are alike. Less means that the ranks undo each other.
That is not enough where each rank starts from its own estimate of the outer step. Like data then lower the agreement,
since the ranks move back toward each other. What tells is whether a rank leaves the others in the same direction again.
"""

import statistics

import torch
from torch import Tensor

from ...comm.peers.status import GroupStatus

_LEAST_AGREEMENT, _ROUNDS_APART = 0.7, 3
_MOST_PERSISTENCE = 500  # data that differ gave 600 to 900, and like data at most 500
_SAMPLE = 4096


class Parting:
    """`persistence` is the cosine between this rank's last two deviations from the average, in thousandths."""

    def __init__(self) -> None:
        self.persistence = self._rounds_apart = 0
        self._own: Tensor | None = None
        self._deviation: Tensor | None = None

    def note_own(self, message: Tensor) -> None:
        self._own = _sample(message)

    def note_average(self, message: Tensor, status: GroupStatus, agreement: float, estimates: bool) -> None:
        """Call it after a round with contributors. The `agreement` is the same on all ranks."""
        assert self._own is not None
        before, self._deviation = self._deviation, self._own - status.weight * _sample(message)
        if before is not None:
            cosine = torch.cosine_similarity(before, self._deviation, dim=0, eps=0).nan_to_num()
            self.persistence = round(1000 * cosine.item())
        if estimates:
            persistence = statistics.fmean(status.ranks[rank].persistence for rank in status.contributors)
            is_apart = agreement < 1 and persistence > _MOST_PERSISTENCE
        else:
            is_apart = agreement < _LEAST_AGREEMENT
        self._rounds_apart = self._rounds_apart + 1 if is_apart else 0

    def has_lasted(self) -> bool:
        """Call it after each round. It says so once for each few rounds in a row in which the ranks were apart."""
        if self._rounds_apart < _ROUNDS_APART:
            return False
        self._rounds_apart = 0
        return True


def _sample(message: Tensor) -> Tensor:
    return message[:: len(message) // _SAMPLE | 1].to(torch.float32, copy=True)
