"""What `register` returns in a single process, where there is nothing to send."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import nn
from torch.optim import Optimizer

from .. import compressors
from ..comm.messages.layout import UNCOMPRESSED
from ..comm.report import Report
from ..compressors import Compressor
from ..utils.weak_hooks import EagerHook
from . import checkpoint
from .state import RankState
from .stats import Stats


class SingleState(RankState):
    """It only counts the first optimizer's steps, so that a script for several ranks runs unchanged."""

    exchange, seed = "none", 0

    def __init__(self, model: nn.Module, optimizers: Sequence[Optimizer]) -> None:
        self._shapes, self._step = [list(parameter.shape) for parameter in model.parameters()], 0
        for optimizer in optimizers[:1]:
            optimizer.register_step_post_hook(EagerHook(self._after_step))

    def _after_step(self, *_: object) -> None:
        self._step += 1

    @property
    def step(self) -> int:
        return self._step

    @property
    def compressor(self) -> Compressor:
        return UNCOMPRESSED

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None:
        compressors.get(compressor)

    @property
    def stats(self) -> Stats:
        return Stats(UNCOMPRESSED.name, self.exchange, self._step, 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)

    def report(self) -> Report:
        report = Report("One process sends nothing, so no parameter is compressed.")
        report.parameters = []
        return report

    def own_part(self, shifts: bool) -> dict[str, Any]:
        return checkpoint.bare_header(self._step, 1, self.exchange, "", self._shapes)

    def gathered_state_dict(self) -> dict[str, Any]:
        return self.own_part(shifts=True)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check(state_dict, self._shapes)
        warn_of_dropped_shifts(state_dict)
        self._step = checkpoint.steps_of(state_dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.own_part(shifts=True),)


def warn_of_dropped_shifts(saved: dict[str, Any]) -> None:
    if saved["has_shifts"]:
        reason = f"they were saved on {saved['world_size']} ranks and loaded on 1, which needs none"
        warnings.warn(f"torch_acgd dropped the shifts: {reason}.", stacklevel=3)
