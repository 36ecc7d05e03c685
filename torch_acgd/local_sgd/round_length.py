"""How long a round is, how long its exchange may take, and what to say of a run that had too few rounds."""

import logging
import math
import warnings

from ..settings import LONGEST_AUTO_ROUND, Settings
from .status import GroupStatus

logger = logging.getLogger("torch_acgd")
_PROBE_LENGTH, _PROBE_ROUNDS = 4, 4
_TOLERATED = 0.1  # the share of a round's time that "auto" lets its exchange add
_FEW_ROUNDS, _ENOUGH_ROUNDS = 30, 60
_SHORT_ROUND = 10  # with so few steps, even a run of ten rounds has kept its loss
_MOST_MICROSECONDS = 2**31 - 1


def default_delay(length: int) -> int:
    """One step for each of an exchange's two stages, unless that is much of a round. Stale progress costs loss."""
    return min(2, length // 16)


class RoundLength:
    """Under "auto", a few short rounds wait for their exchange and are timed. All ranks then choose one length."""

    def __init__(self, settings: Settings, logs: bool, world_size: int) -> None:
        self.automatic = settings.local_steps == "auto"
        self.chosen = 0 if self.automatic else int(settings.local_steps)  # 0 until "auto" has chosen
        self.steps = self.rounds = 0  # of the whole run, up to the latest round
        self._delay = 0 if world_size == 1 else settings.delay
        self._logs, self._advised = logs, False
        self.restart_probing()

    def restart_probing(self) -> None:
        self._fastest = dict.fromkeys(("step", "work", "wire"), math.inf)
        self._probes = 0

    @property
    def current(self) -> int:
        return self.chosen or _PROBE_LENGTH

    @property
    def delay(self) -> int:
        return self._delay_for(self.chosen) if self.chosen else 0

    def _delay_for(self, length: int) -> int:
        return default_delay(length) if self._delay is None else self._delay

    def record(self, **seconds: float) -> None:
        """Keep the fastest of each, since the first round also compiles and allocates."""
        for name, value in seconds.items():
            self._fastest[name] = min(self._fastest[name], value)

    def microseconds(self) -> list[int]:
        """The times of a step, of a round's own work and of its wait. They are zero once they no longer matter."""
        times = self._fastest.values()
        return [0 if self.chosen else int(min(1e6 * seconds, _MOST_MICROSECONDS)) for seconds in times]

    def update(self, status: GroupStatus) -> None:
        self.rounds += status.anyone_stepped
        if not status.same_round:
            self.chosen = status.ranks[status.leader].length
            self.restart_probing()
        elif not self.chosen and all(rank.steps for rank in status.ranks):
            self._probes += 1
            if self._probes == _PROBE_ROUNDS:
                self._choose(status)

    def _choose(self, status: GroupStatus) -> None:
        step = max(rank.step_time for rank in status.ranks)
        work = max(rank.work_time for rank in status.ranks)
        wire = min(rank.wire_time for rank in status.ranks)  # the slowest rank waits for the link alone

        def cost(length: int) -> float:
            return (work + max(0, wire - self._delay_for(length) * step)) / max(1, length * step)

        powers = (2**power for power in range(1, LONGEST_AUTO_ROUND.bit_length()))
        lengths = [length for length in powers if length > self._delay_for(length)]
        self.chosen = next((length for length in lengths if cost(length) <= _TOLERATED), LONGEST_AUTO_ROUND)
        if self._logs:
            text = 'local_steps="auto" chose %d. The exchange should add %.0f%% to a step of %.1f ms.'
            logger.info(text, self.chosen, 100 * cost(self.chosen), step / 1e3)

    def advise(self) -> None:
        """Warn once if the run, which has ended, had too few rounds."""
        if self._logs and not self._advised and 0 < self.rounds < _FEW_ROUNDS and self.current > _SHORT_ROUND:
            self._advised, length = True, max(_SHORT_ROUND, self.steps // _ENOUGH_ROUNDS)
            warnings.warn(
                f"torch_acgd: this run had only {self.rounds} rounds of local steps, and few rounds train worse than "
                f"plain DDP. For a run of {self.steps} steps, choose local_steps={length} or fewer.",
                stacklevel=2,
            )
