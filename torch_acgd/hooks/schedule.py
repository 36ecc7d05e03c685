"""A hook's count of steps, and the compressor that each step uses."""

import torch

from .. import compressors
from ..comm.transport import Transport
from ..compressors import Compressor
from .autotune import Tuner

# The noise of 2 bits shortens Adam's steps by a few percent, which shows while the loss still falls fast.
FINE_COMPRESSOR, FINE_STEPS = "balanced:4", 200


class CompressorSchedule:
    """It sets the reducer's compressor: the one that was named, the default with its fine start, or "auto"'s.

    `count` seeds the compressors, so checkpoints keep it. One step of the optimizer adds `counts_a_step` to it.
    """

    def __init__(self, transport: Transport, counts_a_step: int) -> None:
        self._reducer, self._settings = transport.reducer, transport.settings
        self._everyone = transport.topology.everyone
        self._counts_a_step, self._starts_fine = counts_a_step, self._settings.compressor is None
        self.tuner = Tuner() if self._settings.compressor == "auto" else None
        self.restart(count=0, auto_choice=None)

    @property
    def auto_choice(self) -> str | None:
        return self.tuner.choice if self.tuner else None

    @property
    def changes_compressor(self) -> bool:
        return self._starts_fine or self.tuner is not None

    def restart(self, count: int, auto_choice: str | None) -> None:
        """Go on from a saved state. Without a choice, "auto" times its candidates anew."""
        self.count = count
        if self.tuner:
            self.tuner = Tuner(auto_choice)
            self._reducer.use(compressors.get(auto_choice or self._settings.main_compressor))
        self._follow_fine_start()

    def fix(self, compressor: str | Compressor) -> None:
        self._reducer.use(compressors.get(compressor))
        self._starts_fine = False

    def begin_step(self, device: torch.device) -> None:
        """While "auto" is timing, all ranks must call it."""
        self._follow_fine_start()
        if self.tuner and self.tuner.choice is None:
            self._reducer.use(compressors.get(self.tuner.next_setting(self._everyone, device)))
        self._reducer.tries_compressors = self.tuner is not None and self.tuner.choice is None

    def _follow_fine_start(self) -> None:
        if self._starts_fine:
            fine = self.count // self._counts_a_step < FINE_STEPS
            self._reducer.use(compressors.get(FINE_COMPRESSOR) if fine else self._settings.main_compressor)
