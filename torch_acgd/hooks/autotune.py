"""``compressor="auto"``: times the first steps under each setting, and keeps the mildest that costs no time."""

import logging
import statistics
import time

import torch

from ..comm.communicator import Communicator
from ..comm.settings import AUTO_CANDIDATES

logger = logging.getLogger("torch_acgd")
# DDP rebuilds its buckets, and then each candidate compiles and checks its kernels and allocates its buffers.
_WARM_UP = ("balanced:2", *AUTO_CANDIDATES)
_ROUNDS = 15
_TOLERANCE = 1.03  # a milder setting may be this much slower than the fastest


class Tuner:
    """Tries the candidates in turn, round after round, and drops the hopeless ones early."""

    def __init__(self, choice: str | None = None) -> None:
        self.choice = choice
        self.seconds: dict[str, list[float]] = {name: [] for name in AUTO_CANDIDATES}
        self._remaining = list(AUTO_CANDIDATES)
        self._queue = list(_WARM_UP)
        self._starts: list[float] = []
        self._rounds = -1  # the warm-up does not count

    def next_setting(self, comm: Communicator, device: torch.device) -> str:
        """The setting for the step that starts now. Until a choice is made, every rank must call it."""
        if self.choice is not None:
            return self.choice
        if not self._queue:
            self._note_start(device)
            if self._rounds >= 0:
                self._score(comm, device)
            self._rounds, self._starts = self._rounds + 1, []
            if self.choice is not None:
                return self.choice
            # The order rotates, so that no setting always runs after the same other one.
            self._remaining.append(self._remaining.pop(0))
            self._queue = list(self._remaining)
        self._note_start(device)
        return self._queue.pop(0)

    def _note_start(self, device: torch.device) -> None:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        self._starts.append(time.perf_counter())

    def _score(self, comm: Communicator, device: torch.device) -> None:
        # Whole microseconds add up exactly, so all ranks see the same times and make the same choice.
        spans = (torch.tensor(self._starts, dtype=torch.float64).diff() * 1e6).long().to(device)
        comm.all_reduce(spans)
        for name, span in zip(self._remaining, spans.tolist(), strict=True):
            self.seconds[name].append(span / 1e6 / comm.size)
        best = {name: min(self.seconds[name]) for name in self._remaining}
        margin = 3.0 if self._rounds == 0 else 1.3  # a single try is noisy
        self._remaining = [name for name in self._remaining if best[name] <= margin * min(best.values())]
        if len(self._remaining) == 1 or self._rounds + 1 == _ROUNDS:
            self.choice = mildest_without_cost({name: self.seconds[name] for name in self._remaining})
            medians = {name: round(1e3 * statistics.median(s), 1) for name, s in self.seconds.items()}
            logger.info("compressor='auto' chose %s. Median steps in ms: %s", self.choice, medians)


def mildest_without_cost(seconds: dict[str, list[float]]) -> str:
    """Choose from each setting's time in each round. A machine's speed drifts, so only ratios in a round count."""
    names = [name for name in AUTO_CANDIDATES if name in seconds]
    ratios = {name: [a / b for a, b in zip(seconds[name], seconds[names[0]], strict=True)] for name in names}
    relative = {name: statistics.median(ratios[name]) for name in names}
    return next(name for name in names if relative[name] <= _TOLERANCE * min(relative.values()))
