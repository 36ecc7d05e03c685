"""Moves a trainer's counts and schedules over the steps that other replicas have taken without it."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

from ..utils import compat


def _repeat(step: Callable[[], object], times: int) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")  # before the optimizer's
        for _ in range(times):
            step()


def skip_in_huggingface(trainer: Any, steps: int) -> None:
    """A schedule that follows a metric cannot be replayed. The run's own rate has come with its state."""
    trainer.state.global_step += steps
    compat.leave_steps_out_of_logs(trainer, steps)
    if "metrics" not in inspect.signature(trainer.lr_scheduler.step).parameters:
        _repeat(trainer.lr_scheduler.step, steps)


class LightningPosition:
    """Steps and whole epochs are skipped at once. The rest of an epoch is skipped when the next step begins."""

    def __init__(self, trainer: Any, within_epoch: int) -> None:
        self._trainer, self.within_epoch = trainer, within_epoch  # a checkpoint keeps those steps

    @property
    def _steps_an_epoch(self) -> float:
        batches = self._trainer.num_training_batches
        return math.ceil(batches / self._trainer.accumulate_grad_batches) if batches < math.inf else batches

    def skip(self, steps: int) -> None:
        trainer = self._trainer
        if not steps:
            return
        is_manual = not trainer.lightning_module.automatic_optimization
        if is_manual and any(not config.reduce_on_plateau for config in trainer.lr_scheduler_configs):
            raise RuntimeError(
                f"This replica is {steps} steps behind the run. Under manual optimization nothing tells when its "
                "schedulers step, so it cannot catch up. Set the rate from the callback's state.step instead, or start "
                "all replicas from the same step, with min_replicas set to their number."
            )
        self._step_schedulers("step", trainer.global_step, steps)
        compat.skip_steps_in_lightning(trainer, steps)
        self.within_epoch = self._skip_epochs(self.within_epoch + steps)

    def begin_batch(self) -> None:
        trainer, batches_a_step = self._trainer, self._trainer.accumulate_grad_batches
        if not self.within_epoch:
            return
        done, is_accumulating = divmod(trainer.fit_loop.batch_idx, batches_a_step)
        if not is_accumulating:
            place, self.within_epoch = self._skip_epochs(done + self.within_epoch), 0
            compat.skip_batches_in_lightning(trainer, (place - done) * batches_a_step)

    def _skip_epochs(self, steps: int) -> int:
        """It returns the steps that are left over."""
        epochs, rest = map(int, divmod(steps, self._steps_an_epoch))
        self._step_schedulers("epoch", self._trainer.current_epoch, epochs)
        compat.skip_epochs_in_lightning(self._trainer, epochs)
        return rest

    def _step_schedulers(self, interval: str, start: int, count: int) -> None:
        module = self._trainer.lightning_module
        for config in self._trainer.lr_scheduler_configs:
            if config.interval == interval and not config.reduce_on_plateau:
                times = (start + count) // config.frequency - start // config.frequency
                _repeat(functools.partial(module.lr_scheduler_step, config.scheduler, None), times)
