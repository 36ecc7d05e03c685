"""A hook's count of steps, and the compressor that each step uses."""

from ... import compressors
from ...comm.transport import Transport
from ...compressors import Compressor
from ..gradients.timer import Timings, Tuner
from ..savings import HookSavings

# The noise of 2 bits shortens Adam's steps by a few percent, which shows while the loss still falls fast.
FINE_COMPRESSOR, FINE_STEPS = "balanced:4", 200


class CompressorSchedule:
    """It sets the reducer's compressor: the one that was named, the default with its fine start, or "auto"'s.

    `count` seeds the compressors, so checkpoints keep it. One step of the optimizer adds `counts_a_step` to it.
    """

    def __init__(self, transport: Transport, savings: HookSavings, counts_a_step: int) -> None:
        self._reducer, self._main = transport.reducer, transport.settings.main_compressor
        self.counts_a_step, self._starts_fine = counts_a_step, transport.settings.compressor in (None, "auto")
        self.tuner = Tuner(transport, savings) if transport.settings.tunes else None
        self.restart(count=0, auto_choice=None, timings=None)

    @property
    def step(self) -> int:
        return self.count // self.counts_a_step

    @property
    def auto_choice(self) -> str | None:
        return self.tuner.choice if self.tuner else None

    @property
    def timings(self) -> Timings | None:
        return self.tuner.timings if self.tuner else None

    @property
    def changes_compressor(self) -> bool:
        return self._starts_fine or self.tuner is not None

    def restart(self, count: int, auto_choice: str | None, timings: Timings | None) -> None:
        """Go on from a saved state. Without a choice, "auto" times its candidates anew."""
        self.count, self._was_fine = count, False
        if self.tuner:
            self.tuner.restart(auto_choice, timings)
        if self.changes_compressor:
            self._use(self.auto_choice)

    def fix(self, compressor: str | Compressor) -> None:
        self._reducer.use(compressors.get(compressor))
        self._starts_fine, self.tuner, self._reducer.tries_compressors = False, None, False

    def begin_step(self) -> None:
        """Under "auto", all ranks must call it."""
        if tuner := self.tuner:
            if self._was_fine and self.step >= FINE_STEPS:  # compression has just become cheaper
                tuner.restart(tuner.choice, tuner.timings, looks=True)
            self._use(tuner.begin_step())
            self._reducer.tries_compressors = tuner.looking
        elif self._starts_fine:
            self._use(None)

    def _use(self, name: str | None) -> None:
        """The main compressor's name, or None, stands for the default's fine start too."""
        self._was_fine = self._starts_fine and self.step < FINE_STEPS
        if name in (None, self._main.name):
            self._reducer.use(compressors.get(FINE_COMPRESSOR) if self._was_fine else self._main)
        else:
            self._reducer.use(compressors.get(name))
