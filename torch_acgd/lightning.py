"""The Lightning callback."""

import functools
import signal
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import rank_zero_info
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from . import compat
from .compressors import Compressor
from .distributed.overrides import Overrides
from .distributed.registration import register
from .distributed.settings import Settings
from .distributed.state import RankState
from .optim.unwrap import our_optimizers
from .trainers import EvaluationWeights, all_finite, restore_training_weights

__all__ = ["CompressedTraining"]

KEY = "torch_acgd"  # our entry in a checkpoint
_AVERAGING = (callbacks.WeightAveraging, callbacks.StochasticWeightAveraging)
_ShipY = EvaluationWeights  # the name in models that were pickled during a fit


def _requeue_signal(trainer: Trainer) -> signal.Signals | None:
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    return cluster.requeue_signal if isinstance(cluster, SLURMEnvironment) and cluster.auto_requeue else None


class CompressedTraining(Callback):
    """Compresses gradients under ``ddp`` and ``ddp_spawn``, with any optimizer.

    With ACGD or ADIANA, it validates and saves the evaluation weights, and leaves them in the model after the fit.
    One device has nothing to send, so there it does only that. Other distributed strategies are refused.
    It logs ``compression/bytes_saved``, ``compression/ratio`` and ``compression/error``.

    Under `local_steps`, it ends the round before each validation and at the end of the fit.

    The other arguments are those of `torch_acgd.register`. The scaler is the precision plugin's unless given.

    Args:
        save_shifts: keep every rank's shifts in checkpoints, which makes resuming exact and adds a model's size
            for each rank. Otherwise they are learned anew. Under local steps it keeps every rank's weights and
            optimizer state instead.
        skip_nonfinite: without a scaler, skip a step whose gradient is not finite, as a scaler would. On a GPU
            the check makes the host wait once a step.
    """

    _restore_broadcasts: Callable[[], None] | None = None

    def __init__(
        self,
        compressor: str | Compressor | None = None,
        *,
        scaler: torch.amp.GradScaler | None = None,
        shift_rate: float | None = None,
        exchange: str = "auto",
        min_numel: int | None = None,
        seed: int = 0,
        overrides: Overrides | None = None,
        local_steps: int | str = 1,
        delay: int | None = None,
        outer_lr: float | None = None,
        outer_momentum: float | None = None,
        flatten: bool = True,
        save_shifts: bool = True,
        skip_nonfinite: bool = True,
    ) -> None:
        of_rounds = (local_steps, delay, outer_lr, outer_momentum, flatten)
        self._settings = Settings(
            compressor, scaler, shift_rate, exchange, min_numel, seed, overrides, *of_rounds
        )
        self._save_shifts, self._skip_nonfinite = save_shifts, skip_nonfinite
        self.state: RankState | None = None  # the hook's, once a fit on several ranks has begun
        self._weights = EvaluationWeights([])
        self._loaded: dict[str, Any] | None = None  # the hook's saved state, until there is a hook to load it
        self._may_save_alone = False  # then a gather would block
        self._paused_clipping: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(keywords := state["_settings"], dict):  # as the first release pickled it
            options = {name: state[f"_{name}"] for name in ("scaler", "save_shifts", "skip_nonfinite")}
            state = vars(CompressedTraining(**keywords, **options))
        vars(self).update(state)

    def _active_scaler(self, trainer: Trainer) -> torch.amp.GradScaler | None:
        scaler = self._settings.scaler or getattr(trainer.precision_plugin, "scaler", None)
        return scaler if scaler is not None and scaler.is_enabled() else None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        ours, others = our_optimizers(trainer.optimizers), getattr(trainer, "callbacks", ())
        self.state = None
        self._may_save_alone = _requeue_signal(trainer) is not None  # until we can tell a requeue
        if any(optimizer.needs_closure for optimizer in ours):
            schedules = [c.scheduling for c in others if isinstance(c, GradientAccumulationScheduler)]
            if max(trainer.accumulate_grad_batches, 1, *(n for s in schedules for n in s.values())) > 1:
                raise ValueError("Exact ADIANA cannot accumulate. Turn that off, or set tuned=True.")
            if self._active_scaler(trainer):
                raise ValueError("Exact ADIANA cannot run under a scaler. Use 'bf16-mixed', or tuned=True.")
        # A callback that averages weights chooses which to validate and export, so beside one we never swap.
        averaging = any(isinstance(c, _AVERAGING) for c in others)
        if averaging and self._settings.local_steps != 1 and trainer.world_size > 1:
            raise ValueError(
                "local_steps cannot work with weight averaging, which would differ by rank. Drop one."
            )
        loaded, self._loaded = self._loaded, None
        if trainer.world_size > 1:
            self.state = self._register(trainer)
            if loaded is not None:
                self.state.load_state_dict(loaded)
        else:
            rank_zero_info("CompressedTraining: one device, so there are no gradients to send or compress.")
            if loaded is not None and loaded["has_shifts"]:
                reason = f"they were saved on {loaded['world_size']} ranks and loaded on 1, which needs none"
                warnings.warn(f"torch_acgd dropped the shifts: {reason}.", stacklevel=2)
        self._weights = EvaluationWeights([] if averaging else ours, pl_module, self.state)

    def _register(self, trainer: Trainer) -> RankState:
        if not isinstance(model := trainer.strategy.model, DistributedDataParallel):
            name = type(trainer.strategy).__name__
            raise ValueError(f"CompressedTraining cannot work under {name}. Use 'ddp' or 'ddp_spawn'.")
        keywords: dict[str, Any] = {**vars(self._settings), "scaler": self._active_scaler(trainer)}
        state = register(model, trainer.optimizers, **keywords)
        rank_zero_info(f"CompressedTraining: {state.stats.compressor} on {trainer.world_size} ranks.")
        if state.local_steps != 1:
            self._restore_broadcasts = compat.thin_out_sigterm_broadcasts(
                trainer, lambda: state.local_steps or 1
            )
        return state

    def _synchronize(self, trainer: Trainer) -> None:
        if self.state is not None and trainer.state.fn == TrainerFn.FITTING:
            self.state.synchronize()

    def _let_go(self) -> None:
        self._weights.finish()
        if self._restore_broadcasts is not None:
            self._restore_broadcasts()
            self._restore_broadcasts = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in our_optimizers(trainer.optimizers):  # also beside weight averaging
            optimizer.train()
        self._watch_requeues(trainer, pl_module)
        self._may_save_alone = False

    def _watch_requeues(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Wrap the handler of SLURM's requeue signal, which saves wherever in its step each rank happens to be."""
        number, may_set = _requeue_signal(trainer), threading.current_thread() is threading.main_thread()
        if number and may_set and callable(handler := signal.getsignal(number)):
            signal.signal(number, functools.partial(self._requeue, handler))

    on_test_start = on_predict_start = _watch_requeues  # Lightning sets its handler anew for each run

    def _requeue(self, handler: Callable[..., Any], *args: Any) -> None:
        before, self._may_save_alone = self._may_save_alone, True
        try:
            handler(*args)
        finally:
            self._may_save_alone = before

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._synchronize(trainer)
        self._weights.swap(training=False)
        if trainer.state.fn == TrainerFn.VALIDATING:
            self._watch_requeues(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._weights.swap(training=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.should_stop:  # on all ranks, as after max_time
            self._synchronize(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.state is not None:
            self.state.finish()
            rank_zero_info(f"CompressedTraining: {self.state.stats}")
        self._weights.swap(training=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._let_go()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._may_save_alone = True
        self._let_go()
        if self.state is not None and self.state.shared_weights():
            message = "torch_acgd: the fit stopped in the middle of a round, so the model has this rank's own weights."
            warnings.warn(message, stacklevel=2)

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        parameters = [p for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        # Where Lightning skips the backward pass, a step on the old gradients would undo SWA's average.
        if not compat.skips_backward(trainer):
            must_check = self._skip_nonfinite and not self._active_scaler(trainer)
            if not must_check or all_finite([p.grad for p in parameters]):
                return
            message = f"torch_acgd skipped step {trainer.global_step}: a gradient is not finite."
            warnings.warn(message, stacklevel=2)
        for parameter in parameters:  # optimizers skip a parameter that has no gradient
            parameter.grad = None
        if trainer.gradient_clip_val is not None:  # clipping by value fails when there are no gradients
            self._paused_clipping, trainer.gradient_clip_val = trainer.gradient_clip_val, None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._paused_clipping is not None:
            trainer.gradient_clip_val, self._paused_clipping = self._paused_clipping, None
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if trainer.global_step == trainer.max_steps or (trainer.is_last_batch and last_epoch):
            self._synchronize(trainer)  # before the last checkpoint is saved
        # Reading the error waits for a GPU, so it is done only when somebody will look.
        due = compat.logs_this_step(trainer) or trainer.is_last_batch
        if self.state is not None and (due or trainer.global_step in (1, trainer.max_steps)):
            stats, names = self.state.stats, ("bytes_saved", "ratio", "error")
            pl_module.log_dict({f"compression/{n}": float(getattr(stats, n)) for n in names}, batch_size=1)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Any) -> None:
        if self.state is None:
            hook_state = None
        elif self._save_shifts and torch.distributed.is_initialized() and not self._may_save_alone:
            hook_state = self.state.gathered_state_dict()
        else:
            hook_state = self.state.state_dict(shifts=self._save_shifts)
        checkpoint[KEY] = self._weights.checkpoint(pl_module, hook_state)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Any) -> None:
        if trainer.state.fn == TrainerFn.FITTING and KEY in checkpoint:
            restore_training_weights(pl_module, checkpoint[KEY])
            self._loaded = checkpoint[KEY]["hook"]
