"""How long a round is, how long its exchange may take, and what to say of a run that has too few rounds."""

import math
import warnings

from ...comm.peers.status import GroupStatus
from ..policy.auto import Planner, RoundTimes
from ..settings import SHORT_ROUND, Settings

_FEW_ROUNDS, _ENOUGH_ROUNDS = 30, 60
_ROUNDS_IN_A_SHORT_RUN = 8
_TIMING_SHARE = (
    0.01  # of the run's time, which "auto" may lose by waiting for an exchange in order to time it
)


def default_delay(length: int) -> int:
    """One step for each of an exchange's two stages, unless that is much of a round. Stale progress costs loss."""
    return min(2, length // 16)


class RoundLength:
    """Under "auto", a `planner` chooses each round's length."""

    def __init__(self, settings: Settings, logs: bool, is_alone: bool, planner: Planner | None) -> None:
        self.planner = planner
        self.whole, self._share = planner.shortest if planner else int(settings.local_steps), 1.0
        self.steps = self.rounds = 0  # of the whole run, up to the latest round
        self._delay = 0 if is_alone else settings.delay
        self._advises = logs and planner is None

    @property
    def current(self) -> int:
        """This rank's steps in a round. Only a slow replica takes fewer than a `whole` round has."""
        return max(1, round(self._share * self.whole))

    def shorten_to(self, share: float) -> None:
        self._share = share

    @property
    def delay(self) -> int:
        return default_delay(self.current) if self._delay is None else min(self._delay, self.current - 1)

    @property
    def is_timed(self) -> bool:
        """Whether this round waits for its exchange at once, although the outer step keeps its delay."""
        period = max(1, math.ceil(self.delay / (_TIMING_SHARE * self.current)))
        return self.planner is not None and (self.rounds % period == 0 or not self.planner.knows_the_wire)

    def update(self, status: GroupStatus, own_steps: int, apart: bool) -> None:
        """After a round. The ranks may be `apart` by the outer rule's measure."""
        ranks = status.ranks
        self.rounds += status.anyone_stepped
        self.steps += max(rank.steps for rank in ranks) - own_steps
        if self.planner and status.anyone_stepped:
            times = RoundTimes(
                max(rank.step_time for rank in ranks) / 1e6,
                max(rank.work_time for rank in ranks) / 1e6,
                min(rank.wire_time for rank in ranks) / 1e6,  # the slowest rank waits for the link alone
            )
            whole = all(rank.step_time > 0 for rank in ranks)
            self.whole = self.planner.next_length(self.whole, self.steps, times if whole else None, apart)

    def expect(self, total_steps: int) -> None:
        """A run that is shorter than its round would never exchange, and its checkpoints would export no progress."""
        if self.current > total_steps:
            given = self.current
            self.whole = max(2, (self._delay or 0) + 1, total_steps // _ROUNDS_IN_A_SHORT_RUN)
            self._warn(
                f"local_steps={given} is longer than this run of {total_steps} steps, so it takes {self.current}."
            )
        self._advise("will have", total_steps // self.current, total_steps)

    def advise(self) -> None:
        """Warn once if the run, which has ended, had too few rounds."""
        self._advise("had", self.rounds, self.steps)

    def _advise(self, verb: str, rounds: int, steps: int) -> None:
        if 0 < rounds < _FEW_ROUNDS and self.current > SHORT_ROUND:
            length = max(SHORT_ROUND, steps // _ENOUGH_ROUNDS)
            self._warn(
                f"this run {verb} only {rounds} rounds of local steps, and few rounds train worse than plain DDP. "
                f'For a run of {steps} steps, choose local_steps={length} or fewer, or "auto".'
            )

    def _warn(self, text: str) -> None:
        if self._advises:
            self._advises = False
            warnings.warn(f"torch_acgd: {text}", stacklevel=2)
