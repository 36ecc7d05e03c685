"""The policy that follows the user's settings."""

import warnings
from typing import Any, NamedTuple

from ... import compressors
from ...comm.link_probe import Link
from ...compressors import Compressor
from ..settings import SHORT_ROUND, Settings

# The noise of 2 bits shortens Adam's steps by a few percent, which shows while the loss still falls fast.
FINE_COMPRESSOR, FINE_STEPS = "balanced:4", 200
_FEW_ROUNDS, _ENOUGH_ROUNDS = 30, 60  # the first draws a warning, which advises the second
_ROUNDS_IN_A_SHORT_RUN = 8
MOST_SKEW = 0.02  # with more, the ranks' data differ in kind; see `engine/skew.py`
_POOR_OWN_WEIGHTS = (
    "the ranks' data differ in kind, so in rounds of local steps a rank's own weights are a poor model. Call "
    "state.synchronize() on all ranks before you validate or save it."
)
_WITHOUT_SHIFTS = " With shift_rate=0, such a run also trains worse than plain DDP. Leave that out."


class Plan(NamedTuple):
    """How the next exchange is made. With a `length` of 1, that is an exchange of gradients."""

    compressor: Compressor
    length: int = 1
    delay: int = 0

    @property
    def estimates(self) -> bool:
        """Whether the delay is so long that each rank should train on from its estimate of the outer step."""
        return self.delay > max(2, self.length // 16) or self.delay == self.length


class RoundTimes(NamedTuple):
    """In seconds, for one round."""

    step: float  # on average, without the round's end
    work: float  # measuring, flattening, encoding and the outer step
    wire: float  # from sending to the average, whether steps ran meanwhile or not


def default_delay(length: int) -> int:
    """One step for each of an exchange's two stages, unless that is much of a round. Stale progress costs loss."""
    return min(2, length // 16)


class Fixed:
    """All ranks give their policy the same numbers, so they get the same plans. Only one of them `warns`."""

    tunes = False  # whether timings still choose the compressor
    looking = False  # whether steps are being timed in order to choose
    wants_probe = False  # whether the link should be measured again
    apart = False  # whether the ranks' data are found to differ in kind, or a `shift_rate` says so
    avoids_rounds_if_apart = False  # only "auto" can
    total_steps: int | None = None
    workers = 1  # in the latest round
    choice: str | None = None  # the compressor that timings have chosen

    def __init__(self, settings: Settings, warns: bool) -> None:
        self.compressor, self.starts_fine = settings.main_compressor, settings.compressor in (None, "auto")
        self.length = 1 if settings.local_steps == "auto" else int(settings.local_steps)
        self._delay, self._shortest = settings.delay, max(2, settings.delay or 0)
        self._to_warn_of = {"few rounds", "data", "no rounds"} if warns else set()
        self._rounds = self._steps = 0
        self._shift_rate = settings.shift_rate

    def plan(self, exchanges: int) -> Plan:
        """After so many exchanges of gradients, or so many rounds."""
        if self.length > 1:
            delay = default_delay(self.length) if self._delay is None else self._delay
            return Plan(self.compressor, self.length, delay)
        is_fine = self.starts_fine and exchanges < FINE_STEPS
        return Plan(compressors.get(FINE_COMPRESSOR) if is_fine else self.compressor)

    def fix(self, compressor: Compressor) -> None:
        """Use this compressor from now on."""
        self.compressor, self.starts_fine = compressor, False

    def expect(self, total_steps: int) -> None:
        """A run that is shorter than its round would never exchange, and its checkpoints would export no progress."""
        self.total_steps = total_steps
        if (given := self.length) > total_steps:
            self.length = max(self._shortest, total_steps // _ROUNDS_IN_A_SHORT_RUN)
            text = f"local_steps={given} is longer than this run of {total_steps} steps, so it takes {self.length}."
            self._warn_once("few rounds", text)
        self._advise("will have", total_steps // self.length, total_steps)

    def record_link(self, link: Link, plain_seconds: float) -> None:
        """An uncompressed all-reduce of the model takes `plain_seconds`."""

    def record_round(self, rounds: int, steps: int, times: RoundTimes | None, apart: bool) -> None:
        """The run has had so many `rounds` and `steps`. The `times` are those of the round before, if it was whole."""
        self._rounds, self._steps = rounds, steps
        self._note_apart(apart)

    def _note_apart(self, apart: bool) -> None:
        """A user who has turned the shifts on needs no warning."""
        self.apart = apart
        if apart and not self._shift_rate:
            self._warn_once("data", _POOR_OWN_WEIGHTS + _WITHOUT_SHIFTS * (self._shift_rate == 0))

    def end_run(self) -> None:
        self._advise("had", self._rounds, self._steps)

    def _advise(self, verb: str, rounds: int, steps: int) -> None:
        if 0 < rounds < _FEW_ROUNDS and self.length > SHORT_ROUND:
            length = max(SHORT_ROUND, steps // _ENOUGH_ROUNDS)
            self._warn_once(
                "few rounds",
                f"this run {verb} only {rounds} rounds of local steps, and few rounds train worse than plain DDP. "
                f'For a run of {steps} steps, choose local_steps={length} or fewer, or "auto".',
            )

    def _warn_once(self, topic: str, text: str) -> None:
        if topic in self._to_warn_of:
            self._to_warn_of.remove(topic)
            warnings.warn(f"torch_acgd: {text}", stacklevel=2)

    def saved(self) -> dict[str, Any]:
        """Its entries in a checkpoint."""
        return {"auto": ""}

    def load(self, saved: dict[str, Any], exchanges: int) -> None:
        """Go on from such entries, after so many exchanges of gradients."""

    def begin_rounds(self, length: int, delay: int | None = None) -> None:
        """Rounds begin, or go on from a checkpoint in which they had this `length`."""
