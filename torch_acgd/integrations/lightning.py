"""The Lightning callback."""

import dataclasses
import functools
import shutil
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import ModelParallelStrategy, Strategy
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import rank_zero_info
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ..comm.communicator import Communicator
from ..comm.overrides import Overrides
from ..compressors import Compressor
from ..engine.settings import Settings
from ..engine.state import RankState
from ..optim.unwrap import our_optimizers
from ..utils import compat, migrations
from . import rank_files
from .catching_up import LightningPosition
from .data_order import new_offset, shift_seeds
from .fit import Fit, drop_gradients, restore_training_weights

KEY = "torch_acgd"  # our entry in a checkpoint
_AVERAGING = (callbacks.WeightAveraging, callbacks.StochasticWeightAveraging)


def _requeue_signal(trainer: Trainer) -> signal.Signals | None:
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    return cluster.requeue_signal if isinstance(cluster, SLURMEnvironment) and cluster.auto_requeue else None


def _saves_folders(strategy: Strategy) -> bool:
    return isinstance(strategy, ModelParallelStrategy) and compat.saves_folders(strategy)


def _folder_beside(checkpoint: Any) -> Path:
    """It holds the ranks' files. `last.ckpt` may be a link to another checkpoint."""
    return Path(f"{Path(checkpoint).resolve()}.{KEY}")


def _remove(strategy: Strategy, filepath: Any) -> None:
    if not Path(filepath).is_symlink():  # several ranks may share the disk
        shutil.rmtree(_folder_beside(filepath), ignore_errors=True)
    type(strategy).remove_checkpoint(strategy, filepath)


def _in_own_order(trainer: Trainer, offset: int, loader: Any) -> Any:
    """No callback gets a loader before its first batches are drawn."""
    if trainer.training:
        shift_seeds(loader, offset + trainer.current_epoch)  # a script may make a new loader for each epoch
    return type(trainer.strategy).process_dataloader(trainer.strategy, loader)


def _own_steps(trainer: Trainer) -> int:
    """Under manual optimization, Lightning counts the step of each optimizer."""
    return trainer.global_step // max(1, len(trainer.optimizers))


def _no_fit() -> Fit:
    return Fit(None, None, None, Settings(), None, None)


class CompressedTraining(Callback):
    """Compresses gradients under ``ddp``, ``ddp_spawn`` and `ModelParallelStrategy`, with any optimizer.

    With ACGD or ADIANA, it validates and saves the evaluation weights, and leaves them in the model after the fit.
    One device has nothing to send, so there it does only that. Other distributed strategies are refused.
    It logs the figures of ``state.stats``, under ``compression/``.

    Under `local_steps`, it ends the round before each validation and at the end of the fit.

    The other arguments are those of `torch_acgd.register`. The scaler and `total_steps` are the trainer's unless given.

    Args:
        save_shifts: keep every rank's shifts, if there are any, in checkpoints. That makes resuming exact, and adds
            a model's size for each rank. Otherwise they are learned anew. Under local steps it keeps every worker's
            weights and optimizer state instead, in a folder beside the checkpoint.
        skip_nonfinite: without a scaler, skip a step whose gradient is not finite, as a scaler would. On a GPU
            the check makes the host wait once a step.
    """

    _patches: ExitStack | None = None  # closing it undoes our changes to the trainer
    _position: LightningPosition | None = None  # while a replica trains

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
        reply_compressor: str | Compressor | None = None,
        node_size: int | None = None,
        local_steps: int | str = 1,
        delay: int | None = None,
        outer_lr: float | None = None,
        outer_momentum: float | None = None,
        flatten: bool = True,
        total_steps: int | None = None,
        lighthouse: str | None = None,
        min_replicas: int = 1,
        save_shifts: bool = True,
        skip_nonfinite: bool = True,
    ) -> None:
        self._settings = Settings.among(locals())
        self._save_shifts, self._skip_nonfinite = save_shifts, skip_nonfinite
        self.state: RankState | None = None  # the hook's, once a fit on several ranks has begun
        self._fit = _no_fit()
        self._loaded: dict[str, Any] | None = None  # our entry in the checkpoint, until the fit begins
        self._may_save_alone = False  # then a gather would block
        self._paused_clipping: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.pickled_callback(state, CompressedTraining))

    def _active_scaler(self, trainer: Trainer) -> torch.amp.GradScaler | None:
        scaler = self._settings.scaler or getattr(trainer.precision_plugin, "scaler", None)
        return scaler if scaler is not None and scaler.is_enabled() else None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.state, self._fit = None, _no_fit()
        if self._settings.takes_newcomers:
            offset = trainer.strategy.broadcast(new_offset())
            vars(trainer.strategy)["process_dataloader"] = functools.partial(_in_own_order, trainer, offset)
        if not trainer.strategy.restore_checkpoint_after_setup:
            self._begin(trainer, pl_module)

    def _begin(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Call it once any checkpoint has been read."""
        scaler, others = self._active_scaler(trainer), getattr(trainer, "callbacks", ())
        self._may_save_alone = _requeue_signal(trainer) is not None  # until `_watch_requeues` has run
        if any(optimizer.needs_closure for optimizer in our_optimizers(trainer.optimizers)):
            schedules = [c.scheduling for c in others if isinstance(c, GradientAccumulationScheduler)]
            if max(trainer.accumulate_grad_batches, 1, *(n for s in schedules for n in s.values())) > 1:
                raise ValueError("Exact ADIANA cannot accumulate. Turn that off, or set tuned=True.")
            if scaler:
                raise ValueError("Exact ADIANA cannot run under a scaler. Use 'bf16-mixed', or tuned=True.")
        # A callback that averages weights chooses which to validate and export, so beside one we never swap.
        averaging = any(isinstance(c, _AVERAGING) for c in others)
        settings = self._settings
        if averaging and settings.local_steps == "auto":
            settings = dataclasses.replace(
                settings.without_local_steps(), compressor=settings.compressor or "auto"
            )
        if averaging and settings.local_steps != 1 and (trainer.world_size > 1 or settings.takes_newcomers):
            raise ValueError(
                "local_steps cannot work with weight averaging, which would differ by rank. Drop one."
            )
        wrapper = trainer.strategy.model if trainer.world_size > 1 else None
        is_sharded = isinstance(trainer.strategy, ModelParallelStrategy)
        if wrapper is not None and not (is_sharded or isinstance(wrapper, DistributedDataParallel)):
            name = type(trainer.strategy).__name__
            raise ValueError(
                f"CompressedTraining cannot work under {name}. Use 'ddp', 'ddp_spawn' or ModelParallelStrategy."
            )
        saved, self._loaded = self._loaded, None
        if saved:
            restore_training_weights(pl_module, saved)
        self._fit = Fit(
            pl_module,
            trainer.optimizers,
            wrapper,
            settings,
            scaler,
            saved and saved["hook"],
            swaps=not averaging,
        )
        self.state = state = self._fit.state
        if settings.takes_newcomers:
            self._position = LightningPosition(trainer, (saved or {}).get("steps_to_skip", 0))
        if state is None:
            self._say("one device, so there are no gradients to send or compress.")
            return
        self._say(f"starting with {state.stats.compressor} on {trainer.world_size} ranks.")
        self._patches = ExitStack()
        if settings.local_steps != 1 and not settings.takes_newcomers:
            self._patches.callback(
                compat.thin_out_sigterm_broadcasts(trainer, lambda: state.local_steps or 1)
            )
        # No callback learns a checkpoint's path. These two stay, since a script may also save after the fit.
        strategy = trainer.strategy
        vars(strategy)["save_checkpoint"] = functools.partial(self._save, strategy)
        vars(strategy)["remove_checkpoint"] = functools.partial(_remove, strategy)

    def _save(self, strategy: Strategy, checkpoint: Any, filepath: Any, *args: Any, **kwargs: Any) -> None:
        entry = checkpoint.get(KEY, {})
        if self.state and (comm := self._fit.everyone) and entry.get("has_ranks"):
            path = comm.all_gather_objects(str(filepath))[0]
            if "://" in path:  # remote storage, which all ranks would have to reach
                entry |= {"hook": self.state.gathered_state_dict(), "has_ranks": False}
            else:
                entry["stamp"] = self._fit.new_stamp()
                folder = Path(path) if _saves_folders(strategy) else _folder_beside(path)
                self._fit.write_rank_file(folder, entry["stamp"])
        type(strategy).save_checkpoint(strategy, checkpoint, filepath, *args, **kwargs)

    def _say(self, text: str) -> None:
        rank_zero_info(f"CompressedTraining: {text}")

    def _restore_lightning(self) -> None:
        self._position = None
        if self._patches is not None:
            self._patches.close()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.strategy.restore_checkpoint_after_setup:
            self._begin(trainer, pl_module)
        for optimizer in our_optimizers(trainer.optimizers):  # also beside weight averaging
            optimizer.train()
        self._fit.expect(trainer.estimated_stepping_batches)
        self._fit.join(_own_steps(trainer))
        self._catch_up(trainer)
        self._watch_requeues(trainer, pl_module)
        self._may_save_alone = False

    def _catch_up(self, trainer: Trainer) -> None:
        """Follow `state.step` where it has jumped."""
        if self._position:
            self._position.skip(self._fit.steps_to_skip(_own_steps(trainer)))
            trainer.should_stop |= self._fit.has_ended(_own_steps(trainer))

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
        if trainer.state.fn == TrainerFn.FITTING:
            self._fit.begin_validation()
            if not trainer.sanity_checking:
                self._catch_up(trainer)
        else:
            self._watch_requeues(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fit.end_validation()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.should_stop:  # on all ranks, as after max_time
            self._fit.synchronize()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fit.finish()
        if self.state is not None:
            self._say(str(self.state.stats))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore_lightning()
        self._fit.let_go()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._may_save_alone = True
        self._restore_lightning()
        self._fit.let_go()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._position:
            self._position.begin_batch()
        # `training_step` need not call `forward`. A batch that adds to earlier gradients begins no step.
        begins_step = trainer.fit_loop.batch_idx % trainer.accumulate_grad_batches == 0
        if self.state is not None and trainer.strategy.model is pl_module and begins_step:
            self.state.begin_batch()

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        if compat.skips_backward(trainer):  # a step on the old gradients would undo SWA's average
            drop_gradients(optimizer)
        elif not (self._skip_nonfinite and self._fit.skip_unless_finite(optimizer, trainer.global_step)):
            return
        if trainer.gradient_clip_val is not None:  # clipping by value fails when there are no gradients
            self._paused_clipping, trainer.gradient_clip_val = trainer.gradient_clip_val, None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._paused_clipping is not None:
            trainer.gradient_clip_val, self._paused_clipping = self._paused_clipping, None
        self._catch_up(trainer)
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if trainer.global_step == trainer.max_steps or (trainer.is_last_batch and last_epoch):
            self._fit.synchronize()  # before the last checkpoint is saved
        due = compat.logs_this_step(trainer) or trainer.is_last_batch
        if self.state is not None and (due or trainer.global_step in (1, trainer.max_steps)):
            pl_module.log_dict(self._fit.metrics(), batch_size=1)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Any) -> None:
        fit, strategy = self._fit, trainer.strategy
        has_peers = fit.everyone is not None and torch.distributed.is_initialized()
        together = self._save_shifts and has_peers and not self._may_save_alone
        in_files = (
            together and "save_checkpoint" in vars(strategy) and (fit.in_rounds or _saves_folders(strategy))
        )
        if self.state is None or in_files:
            hook_state = fit.state_beside_files(whole=trainer.is_global_zero)
        elif together:
            hook_state = self.state.gathered_state_dict()
        else:
            hook_state = self.state.state_dict(shifts=self._save_shifts)
        checkpoint[KEY] = fit.weights.checkpoint(pl_module, hook_state, keep=trainer.local_rank == 0)
        checkpoint[KEY]["has_ranks"] = in_files
        if self._position:
            checkpoint[KEY]["steps_to_skip"] = self._position.within_epoch

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Any) -> None:
        if trainer.state.fn == TrainerFn.FITTING and KEY in checkpoint:
            self._loaded = saved = dict(checkpoint[KEY])
            if saved.get("has_ranks"):
                comm = Communicator(None, trainer.strategy.root_device) if trainer.world_size > 1 else None
                path = Path(str(trainer.ckpt_path))
                folder, node_size = path if path.is_dir() else _folder_beside(path), self._settings.node_size
                saved["hook"] = rank_files.read_rank(folder, saved.get("stamp"), saved, comm, node_size)
