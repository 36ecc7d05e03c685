"""Hugging Face's Trainer."""

import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel
from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from .. import compat
from ..optim.unwrap import our_optimizers
from ..settings import Settings
from ..state import RankState
from .fit import Fit, restore_training_weights

logger = logging.getLogger("torch_acgd")

# In a checkpoint's folder. Each rank writes its own state, so saving needs no collective.
_SHARED_FILE, _RANK_FILE = "torch_acgd.pt", "torch_acgd_rank_{}.pt"


def compress(
    trainer: Trainer, *, save_shifts: bool = True, skip_nonfinite: bool = True, **keywords: Any
) -> "Compression":
    """Compress the gradients of a Trainer that runs under DDP. Call it on every rank, before ``trainer.train()``.

    With ACGD or ADIANA, the Trainer evaluates and saves the evaluation weights. Under `local_steps`, the round ends
    before each evaluation and at the end. The logs get ``compression/bytes_saved``, ``/ratio`` and ``/error``.

    Args:
        keywords: those of `torch_acgd.register`. The scaler is the Trainer's unless given.
        save_shifts: keep each rank's shifts, if there are any, in checkpoints, which makes resuming exact. Under
            local steps it keeps each rank's weights and optimizer state instead.
        skip_nonfinite: without a scaler, skip a step whose gradient is not finite, as a scaler would.

    Returns:
        The callback that was added. Its ``state`` is what `register` returned, once training has begun.
    """
    if not isinstance(trainer, Trainer):
        raise TypeError(
            f"trainer must be a transformers.Trainer, not a {type(trainer).__name__}. Use register."
        )
    if any(isinstance(callback, Compression) for callback in trainer.callback_handler.callbacks):
        raise ValueError("This trainer is already compressed. Call compress once.")
    if trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled:
        raise ValueError(
            "compress(trainer) needs DDP. Leave fsdp and deepspeed out of the TrainingArguments."
        )
    return Compression(trainer, Settings(**keywords), save_shifts, skip_nonfinite)


class Compression(TrainerCallback):
    """No callback runs before an evaluation or a save, or learns what is resumed. So it wraps those methods too."""

    def __init__(self, trainer: Trainer, settings: Settings, save_shifts: bool, skip_nonfinite: bool) -> None:
        self._trainer: Any = trainer  # its model and optimizer may be None, but not while it trains
        self._settings, self._save_shifts, self._skip_nonfinite = settings, save_shifts, skip_nonfinite
        self.state: RankState | None = None
        self._fit: Fit | None = None  # while training
        self._resumed: Path | None = None
        wrappers = {"train": self._train, "save_model": self._save_model, "log": self._log}
        for name, wrapper in (wrappers | dict.fromkeys(("evaluate", "predict"), self._evaluate)).items():
            method = getattr(trainer, name)
            setattr(trainer, name, functools.update_wrapper(functools.partial(wrapper, method), method))
        trainer.add_callback(self)
        args = trainer.args
        if args.world_size == 1:
            logger.warning("torch_acgd: there is one process, so there are no gradients to send or compress.")
        elif settings.local_steps != 1 and args.average_tokens_across_devices:
            args.average_tokens_across_devices = False
            if args.process_index == 0:
                logger.warning(
                    "torch_acgd turned average_tokens_across_devices off, since it communicates at every step. "
                    "Each rank's loss is now the mean over its own tokens."
                )

    def _train(
        self, train: Callable[..., Any], resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        trainer, folder = self._trainer, resume_from_checkpoint
        if folder is True:
            folder = get_last_checkpoint(trainer.args.output_dir)
        self._resumed = Path(folder) if folder else None
        if self.state is not None:  # a DDP wrapper takes only one hook, and the optimizer may be new
            trainer.model_wrapped = trainer.model
        if trainer.args.world_size > 1 and trainer.model_wrapped is trainer.model:
            compat.let_accelerate_prepare_again(trainer.model)
        try:
            return train(resume_from_checkpoint, *args, **kwargs)
        finally:
            if self._fit is not None:
                self._fit.abandon()
                self._fit = None

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        trainer, fit = self._trainer, self._fit
        if fit is not None:  # auto_find_batch_size starts again after running out of memory
            fit.let_go()
        scaler = self._settings.scaler or trainer.accelerator.scaler
        if any(optimizer.needs_closure for optimizer in our_optimizers(trainer.optimizer)):
            raise ValueError("Exact ADIANA needs a closure, which the Trainer does not pass. Set tuned=True.")
        wrapper = trainer.model_wrapped if args.world_size > 1 else None
        if wrapper is not None and not any(isinstance(m, DistributedDataParallel) for m in wrapper.modules()):
            raise ValueError("compress(trainer) needs DDP, but the Trainer has not wrapped the model in it.")
        for optimizer in our_optimizers(trainer.optimizer):
            optimizer.train()
        self._fit = Fit(trainer.model, trainer.optimizer, wrapper, self._settings, scaler, self._load())
        self.state = self._fit.state
        self._fit.expect(state.max_steps)

    def _load(self) -> dict[str, Any] | None:
        """Put the training weights back, and return this rank's saved state or, without one, another rank's."""
        if self._resumed is None or not (shared := self._resumed / _SHARED_FILE).exists():
            return None
        saved = torch.load(shared, "cpu", weights_only=True)
        restore_training_weights(self._trainer.model, saved)
        mine = self._resumed / _RANK_FILE.format(self._trainer.args.process_index)
        files = [mine] if mine.exists() else sorted(self._resumed.glob(_RANK_FILE.format("*")))
        return torch.load(files[0], "cpu", weights_only=True) if files else saved["hook"]

    def _save_model(
        self, save: Callable[..., None], output_dir: str | None = None, *args: Any, **kwargs: Any
    ) -> None:
        save(output_dir, *args, **kwargs)
        trainer, fit = self._trainer, self._fit
        is_checkpoint = Path(output_dir or "").name == f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}"
        if fit is None or not output_dir or not is_checkpoint or trainer.args.save_only_model:
            return
        (folder := Path(output_dir)).mkdir(parents=True, exist_ok=True)
        if fit.state is not None and self._save_shifts:
            torch.save(fit.state.state_dict(), folder / _RANK_FILE.format(trainer.args.process_index))
        if trainer.args.should_save:
            hook_state = None if fit.state is None else fit.state.state_dict(shifts=False)
            torch.save(fit.weights.checkpoint(trainer.model, hook_state), folder / _SHARED_FILE)

    def _evaluate(self, evaluate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if (fit := self._fit) is None or fit.validating:  # a dict of data sets makes it call itself
            return evaluate(*args, **kwargs)
        fit.begin_validation()
        try:
            return evaluate(*args, **kwargs)
        finally:
            fit.end_validation()

    def _log(self, log: Callable[..., None], logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if (fit := self._fit) is not None:
            if "train_runtime" in logs:  # the last that happens before the best model is loaded
                self._finish()
            if "loss" in logs or "train_runtime" in logs:
                logs.update(fit.metrics())
        log(logs, *args, **kwargs)

    def _finish(self) -> None:
        fit, self._fit = self._fit, None
        if fit is not None:
            fit.finish()
            fit.let_go()

    def on_pre_optimizer_step(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        if self._fit is not None and self._skip_nonfinite:
            self._fit.skip_unless_finite(self._trainer.optimizer, state.global_step)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        if self._fit is not None and control.should_training_stop:
            self._fit.synchronize()  # before the last checkpoint is saved

    def on_train_end(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        self._finish()
