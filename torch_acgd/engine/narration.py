"""The two lines that a user wants to read: what was chosen and why, and at the end what that has saved."""

import logging
import time
from typing import NamedTuple

from ..comm.messages.layout import UNCOMPRESSED
from ..comm.meter import Meter
from .stats import setting_in_words, with_unit

logger = logging.getLogger("torch_acgd.summary")
_STEPS_TO_SETTLE = 5  # a setting is reported once it has held for so many steps
_NEGLIGIBLE = 0.05  # of plain DDP's time


class _Reading(NamedTuple):
    """Running sums of the seconds that plain DDP would have taken, and of those that it would have waited."""

    seconds: float
    waits: float

    def share_of_waiting(self, since: "_Reading") -> float:
        waits = self.waits - since.waits
        return waits / max(self.seconds - since.seconds, waits, 1e-9)


class Narrator:
    """It logs at the level INFO, if it `speaks`. The lines name the class of the `model`."""

    def __init__(self, meter: Meter, model: object, speaks: bool) -> None:
        self._meter, self._speaks = meter, speaks
        self._name = "the model" if model is None else type(model).__name__
        self._kind: tuple[bool, bool] | None = None  # whether it compresses, and whether it takes rounds
        self._told: tuple[bool, bool] | None = None
        self._first: _Reading | None = None
        self._steps, self._has_compressed = 0, False

    def after_step(self, compressor: str, local_steps: int) -> None:
        """Call it once a setting has been chosen. Another kind of setting gets a line of its own."""
        if not self._speaks:
            return
        self._latest = _Reading(time.perf_counter() + self._meter["seconds_saved"], self._meter.plain_waits)
        self._first, self._steps = self._first or self._latest, self._steps + 1
        if (kind := (compressor != UNCOMPRESSED.name, local_steps > 1)) != self._kind:
            self._kind, self._since, self._steps = kind, self._latest, 0
        self._has_compressed |= any(kind)
        if self._steps == _STEPS_TO_SETTLE and kind != self._told:
            self._told, a_byte = kind, self._meter.link.seconds_a_byte
            logger.info(
                "torch_acgd: the link %s, so plain DDP would spend %.0f%% of a step of %s waiting. The setting is %s.",
                f"carries {with_unit(8 / a_byte, 'bit/s')}" if a_byte else "is too fast to time",
                100 * self._latest.share_of_waiting(self._since),
                self._name,
                setting_in_words(compressor, local_steps) if any(kind) else "no compression",
            )

    def end(self) -> None:
        """Only the first call after any step has an effect."""
        totals = self._meter.totals()
        if not (self._speaks and totals["steps"]):
            return
        self._speaks, seconds, sent = False, totals["seconds_saved"], max(1, totals["bytes_sent"])
        is_fast = self._first is not None and (
            not self._has_compressed or self._latest.share_of_waiting(self._first) < _NEGLIGIBLE
        )
        logger.info(
            "torch_acgd: %s %d steps of %s, this rank %s about %.1f s against plain DDP, and saved %s (%.1f times "
            "fewer bytes).",
            "the link was never the problem. In" if is_fast else "in",
            totals["steps"],
            self._name,
            "saved" if seconds >= 0 else "lost",
            abs(seconds),
            with_unit(totals["bytes_fp32"] - sent, "B"),
            totals["bytes_fp32"] / sent,
        )
