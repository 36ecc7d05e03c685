"""Hugging Face's Trainer."""

import functools
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_utils import has_length

from ..comm.communicator import Communicator
from ..comm.overrides import Overrides
from ..compressors import Compressor
from ..engine.settings import Settings
from ..engine.state import RankState
from ..optim.unwrap import our_optimizers
from ..utils import compat
from ..utils.shards import is_sharded
from . import trainer_checkpoints
from .catching_up import skip_in_huggingface
from .data_order import new_offset, shift_seeds
from .fit import Fit, restore_training_weights
from .trl_metrics import DeferredMetrics, trl_modules

logger = logging.getLogger("torch_acgd")


def compress(
    trainer: Trainer,
    *,
    compressor: str | Compressor | None = None,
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
) -> "Compression":
    """Compress the gradients of a Trainer under DDP or FSDP2. Call it on every rank, before ``trainer.train()``.

    With ACGD or ADIANA, the Trainer evaluates and saves the evaluation weights. Under `local_steps`, the round ends
    before each evaluation and at the end. The logs get the figures of ``state.stats``, under ``compression/``.

    The other keywords are those of `torch_acgd.register`. The scaler and `total_steps` are the Trainer's unless given.

    Args:
        save_shifts: keep each rank's shifts, if there are any, in checkpoints, which makes resuming exact. Under
            local steps it keeps each rank's weights and optimizer state instead.
        skip_nonfinite: without a scaler, skip a step whose gradient is not finite, as a scaler would.

    Returns:
        The callback that was added. Its ``state`` is what `register` returned, once training has begun.
    """
    check_trainer(trainer, settings := Settings.among(locals()))
    return Compression(trainer, settings, save_shifts, skip_nonfinite)


def check_trainer(trainer: Trainer, settings: Settings) -> None:
    if not isinstance(trainer, Trainer):
        raise TypeError(
            f"trainer must be a transformers.Trainer, not a {type(trainer).__name__}. Use register."
        )
    if any(isinstance(callback, Compression) for callback in trainer.callback_handler.callbacks):
        raise ValueError("This trainer is already compressed. Call compress once.")
    if trainer.is_deepspeed_enabled:
        raise ValueError(
            "compress(trainer) needs DDP or FSDP2. Leave deepspeed out of the TrainingArguments."
        )
    if trainer.is_fsdp_enabled and not trainer.accelerator.is_fsdp2:
        raise ValueError(
            'compress(trainer) cannot work with the first FSDP. Pass fsdp_config={"version": 2}.'
        )
    if settings.takes_newcomers and trainer.args.n_gpu > 1:
        raise ValueError(
            "With lighthouse, the Trainer must not use DataParallel. Start one process for each GPU, with torchrun."
        )


def _unwrap_in(losses: object, wrapper: nn.Module, model: nn.Module) -> None:
    """Sentence Transformers keeps the DDP wrapper in its losses, and would not replace it by a later run's."""
    for loss in losses.values() if isinstance(losses, dict) else [losses]:
        for module in list(loss.modules()) if isinstance(loss, nn.Module) else ():
            if getattr(module, "model", None) is wrapper:
                module.model = model


class Compression(TrainerCallback):
    """No callback runs before an evaluation or a save, or learns what is resumed. So it wraps those methods too."""

    def __init__(self, trainer: Trainer, settings: Settings, save_shifts: bool, skip_nonfinite: bool) -> None:
        self._trainer: Any = trainer  # its model and optimizer may be None, but not while it trains
        self._settings, self._save_shifts, self._skip_nonfinite = settings, save_shifts, skip_nonfinite
        self.state: RankState | None = None
        self._fit: Fit | None = None  # while training
        self._resumed: dict[str, Any] | None = None  # our part of the checkpoint, until the first step
        self._everyone = Communicator(None, trainer.args.device) if trainer.args.world_size > 1 else None
        self._metrics: DeferredMetrics | None = None
        self._has_skipped = False  # the Trainer's own count of epochs is then behind the run's
        self._averages_tokens: bool = trainer.args.average_tokens_across_devices
        wrappers: dict[str, Callable[..., Any]] = {
            "train": self.train,
            "save_model": self._save_model,
            "log": self._log,
        }
        if (
            self._everyone
            and settings.local_steps != 1
            and not settings.takes_newcomers
            and trl_modules(trainer)
        ):
            self._metrics = DeferredMetrics(trainer, self._everyone)
            wrappers["training_step"] = self._metrics.training_step
        for name, wrapper in (wrappers | dict.fromkeys(("evaluate", "predict"), self._evaluate)).items():
            method = getattr(trainer, name)
            setattr(trainer, name, functools.update_wrapper(functools.partial(wrapper, method), method))
        trainer.add_callback(self)
        if trainer.args.world_size == 1 and not settings.takes_newcomers:
            logger.warning("torch_acgd: there is one process, so there are no gradients to send or compress.")

    def _follow_rounds(self) -> None:
        """`average_tokens_across_devices` communicates at every step. So in rounds, a loss is one rank's own mean."""
        fit = self._fit
        if self._averages_tokens and not self._settings.takes_newcomers:
            self._trainer.args.average_tokens_across_devices = not fit or fit.validating or not fit.in_rounds

    def train(
        self, train: Callable[..., Any], resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        trainer, folder = self._trainer, resume_from_checkpoint
        if folder is True:
            folder = str(trainer_checkpoints.latest(Path(trainer.args.output_dir), self._everyone))
        if folder:
            self._resumed = trainer_checkpoints.load(Path(folder), self._everyone, self._settings.node_size)
        if self.state is not None:  # a DDP wrapper takes only one hook, and the optimizer may be new
            _unwrap_in(getattr(trainer, "loss", None), trainer.model_wrapped, trainer.model)
            trainer.model_wrapped = trainer.model
        if self._everyone and trainer.model_wrapped is trainer.model and not trainer.is_fsdp_enabled:
            compat.let_accelerate_prepare_again(trainer.model)
        try:
            return train(folder, *args, **kwargs)
        finally:
            self._resumed = None
            if self._fit is not None:
                self._fit.let_go()
                self._fit = None
            self._follow_rounds()

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        trainer, fit = self._trainer, self._fit
        if fit is not None:  # auto_find_batch_size starts again after running out of memory
            fit.let_go()
        scaler = self._settings.scaler or trainer.accelerator.scaler
        if any(optimizer.needs_closure for optimizer in our_optimizers(trainer.optimizer)):
            raise ValueError("Exact ADIANA needs a closure, which the Trainer does not pass. Set tuned=True.")
        wrapper = trainer.model_wrapped if args.world_size > 1 else None
        is_sharded_model = any(map(is_sharded, trainer.model.parameters()))
        if (
            wrapper is not None
            and not is_sharded_model
            and not any(isinstance(m, DistributedDataParallel) for m in wrapper.modules())
        ):
            raise ValueError(
                "compress(trainer) needs DDP or FSDP2, but the Trainer has applied neither to the model."
            )
        for optimizer in our_optimizers(trainer.optimizer):
            optimizer.train()
        if saved := self._resumed:
            restore_training_weights(trainer.model, saved)
        self._fit = Fit(
            trainer.model, trainer.optimizer, wrapper, self._settings, scaler, saved and saved["hook"]
        )
        self.state = self._fit.state
        self._fit.expect(state.max_steps)
        self._fit.join(state.global_step)
        self._catch_up()
        if self._settings.takes_newcomers:
            offsets = self._everyone.all_gather_objects(new_offset()) if self._everyone else [new_offset()]
            shift_seeds(trainer.callback_handler.train_dataloader, offsets[0])
        self._follow_rounds()

    def _catch_up(self, is_stepping: bool = False) -> None:
        """Follow `state.step` where it has jumped. The Trainer counts a step only after `on_optimizer_step`."""
        trainer, fit = self._trainer, self._fit
        if fit is not None and (steps := fit.steps_to_skip(trainer.state.global_step + is_stepping)):
            skip_in_huggingface(trainer, steps)
            self._has_skipped = True

    def _save_model(
        self, save: Callable[..., None], output_dir: str | None = None, *args: Any, **kwargs: Any
    ) -> None:
        trainer, fit = self._trainer, self._fit
        is_checkpoint = trainer_checkpoints.is_checkpoint(output_dir, trainer.state.global_step)
        if fit is None or output_dir is None or not is_checkpoint or trainer.args.save_only_model:
            return save(output_dir, *args, **kwargs)
        with trainer_checkpoints.writing_the_model(Path(output_dir), trainer):
            save(output_dir, *args, **kwargs)
        trainer_checkpoints.save(Path(output_dir), trainer, fit, self._save_shifts)

    def _evaluate(self, evaluate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if (fit := self._fit) is None or fit.validating:  # a dict of data sets makes it call itself
            return evaluate(*args, **kwargs)
        if self._metrics:
            self._metrics.merge()
        fit.begin_validation()
        self._catch_up()
        self._trainer.control.should_training_stop |= fit.has_ended(self._trainer.state.global_step)
        self._follow_rounds()
        try:
            return evaluate(*args, **kwargs)
        finally:
            fit.end_validation()
            self._follow_rounds()

    def _log(self, log: Callable[..., None], logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if (fit := self._fit) is not None:
            if "train_runtime" in logs:  # the last that happens before the best model is loaded
                self._finish()
            if "loss" in logs or "train_runtime" in logs:
                logs.update(fit.metrics())
            if self._metrics and ({"loss", "learning_rate"} <= logs.keys() or "train_runtime" in logs):
                self._metrics.merge()  # all ranks make these two logs, but perhaps not a callback's
        log(logs, *args, **kwargs)

    def _finish(self) -> None:
        fit, self._fit = self._fit, None
        if fit is not None:
            fit.finish()
            fit.let_go()

    def on_pre_optimizer_step(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        if self._fit is not None and self._skip_nonfinite:
            self._fit.skip_unless_finite(self._trainer.optimizer, state.global_step)

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        self._catch_up(is_stepping=True)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        self._resumed = None
        self._follow_rounds()
        if self._has_skipped and has_length(loader := self._trainer.callback_handler.train_dataloader):
            state.epoch = state.global_step / math.ceil(len(loader) / args.gradient_accumulation_steps)
        if self._fit is not None and control.should_training_stop:
            self._fit.synchronize()  # before the last checkpoint is saved

    def on_train_end(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        self._finish()
