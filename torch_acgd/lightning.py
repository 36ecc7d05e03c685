"""The Lightning callback."""

import traceback
import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import (
    GradientAccumulationScheduler,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from . import compressors
from .compressors import Compressor
from .distributed.hook import choose_exchange
from .distributed.registration import register
from .distributed.state import RankState, our_optimizers
from .optim.base import CompressedOptimizer

__all__ = ["CompressedTraining"]

KEY = "torch_acgd"  # our entry in a checkpoint
FORMAT = 1


def _place(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def _requeueing() -> bool:
    """Whether Lightning is saving from SLURM's signal, which finds each rank at another point of its step."""
    return any(frame.f_code.co_name == "_slurm_sigusr_handler_fn" for frame, _ in traceback.walk_stack(None))


class _ShipY:
    """A state-dict hook that puts y where x was, so that even a weights-only checkpoint holds y."""

    def __init__(self, optimizers: list[CompressedOptimizer]) -> None:
        self._optimizers = optimizers

    def points(self, module: nn.Module) -> dict[str, tuple[Tensor, Tensor]]:
        """(x, y) by name, for the parameters that hold x."""
        ys = {p: y for optimizer in self._optimizers for p, y in optimizer.evaluation_points().items()}
        named = module.named_parameters(remove_duplicate=False)
        return {name: (p.detach(), ys[p]) for name, p in named if p in ys}

    def __call__(self, module: nn.Module, state_dict: dict[str, Any], prefix: str, metadata: Any) -> None:
        # Entries are found by their memory, since wrappers such as checkpoint_wrapper rename them.
        ys = {_place(x): y for x, y in self.points(module).values()}
        for name, entry in state_dict.items():
            if (
                isinstance(entry, Tensor)
                and entry.layout == torch.strided
                and (y := ys.get(_place(entry))) is not None
            ):
                state_dict[name] = y.to(entry.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ShipY, ([],)  # a copy of the model has no optimizer


class CompressedTraining(Callback):
    """Compresses gradients under ``ddp`` and ``ddp_spawn``, with any optimizer.

    With ACGD or ADIANA, validation runs at y, checkpoints ship y, and the model holds y when the fit ends.
    One device has nothing to send, so there it does only that. Other distributed strategies are refused.
    It logs ``compression/bytes_saved``, ``compression/ratio`` and ``compression/error``.

    The first six arguments are those of `torch_acgd.register`. The scaler is the precision plugin's unless given.

    Args:
        save_shifts: keep every rank's shifts in checkpoints, which makes resuming exact and adds a model's size
            for each rank. Otherwise they are learned anew.
        skip_nonfinite: without a scaler, skip a step whose gradient is not finite, as a scaler would. On a GPU
            the check makes the host wait once a step.
    """

    def __init__(
        self,
        compressor: str | Compressor | None = None,
        *,
        scaler: torch.amp.GradScaler | None = None,
        shift_rate: float | None = None,
        exchange: str = "auto",
        min_numel: int = 1024,
        seed: int = 0,
        save_shifts: bool = True,
        skip_nonfinite: bool = True,
    ) -> None:
        if compressor is not None and compressor != "auto":
            compressors.get(compressor)  # a misspelling should not wait for the cluster
        choose_exchange(exchange, 1, False)
        self._settings: dict[str, Any] = dict(
            compressor=compressor, shift_rate=shift_rate, exchange=exchange, min_numel=min_numel, seed=seed
        )
        self._scaler, self._save_shifts, self._skip_nonfinite = scaler, save_shifts, skip_nonfinite
        self.state: RankState | None = None  # the hook's, once a fit on several ranks has begun
        self._optimizers: list[CompressedOptimizer] = []
        self._hook: RemovableHandle | None = None
        self._loaded: dict[str, Any] | None = None
        self._failed = False
        self._paused_clipping: float | None = None

    def _active_scaler(self, trainer: Trainer) -> torch.amp.GradScaler | None:
        scaler = self._scaler or getattr(trainer.precision_plugin, "scaler", None)
        return scaler if scaler is not None and scaler.is_enabled() else None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._optimizers, self.state, self._failed = our_optimizers(trainer.optimizers), None, False
        if any(optimizer.needs_closure for optimizer in self._optimizers):
            self._check_exact(trainer)
        if any(
            isinstance(c, WeightAveraging | StochasticWeightAveraging)
            for c in getattr(trainer, "callbacks", ())
        ):
            self._optimizers = []  # that callback chooses the weights to validate and ship, so we stay at x
        if trainer.world_size > 1:
            model = trainer.strategy.model
            if not isinstance(model, DistributedDataParallel):
                name = type(trainer.strategy).__name__
                raise ValueError(
                    f"CompressedTraining cannot work under {name}. Use strategy='ddp' or 'ddp_spawn'."
                )
            self.state = register(
                model, trainer.optimizers, scaler=self._active_scaler(trainer), **self._settings
            )
            rank_zero_info(
                f"CompressedTraining: {self.state.stats.compressor} on {trainer.world_size} ranks."
            )
        else:
            rank_zero_info("CompressedTraining: one device, so there are no gradients to send or compress.")
        loaded, self._loaded = self._loaded, None
        if loaded is not None and self.state is not None:
            self.state.load_state_dict(loaded)
        elif loaded is not None and loaded["has_shifts"]:
            warnings.warn(
                f"torch_acgd dropped the shifts: they were saved on {loaded['world_size']} ranks and loaded on 1, "
                "which has nothing to compress.",
                stacklevel=2,
            )
        self._hook = pl_module.register_state_dict_post_hook(_ShipY(self._optimizers))

    def _check_exact(self, trainer: Trainer) -> None:
        callbacks = getattr(trainer, "callbacks", ())
        schedules = [c.scheduling for c in callbacks if isinstance(c, GradientAccumulationScheduler)]
        if max(trainer.accumulate_grad_batches, 1, *(n for s in schedules for n in s.values())) > 1:
            raise ValueError(
                "Exact ADIANA cannot accumulate gradients. Set accumulate_grad_batches=1, or tuned=True."
            )
        if self._active_scaler(trainer):
            raise ValueError(
                "Exact ADIANA cannot run under a scaler. Use precision='bf16-mixed', or tuned=True."
            )

    def _train(self, mode: bool) -> None:
        for optimizer in self._optimizers:
            optimizer.train(mode)

    def _finish(self) -> None:
        self._train(False)
        self._optimizers = []  # their y must not replace weights that are loaded later
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in our_optimizers(trainer.optimizers):  # also beside weight averaging
            optimizer.train()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._train(False)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._train(True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._train(False)
        if self.state is not None:
            rank_zero_info(f"CompressedTraining: {self.state.stats}")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._failed = True  # this rank may be saving alone, so a gather would block
        self._finish()

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        parameters = [p for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        # In SWA's epoch for BatchNorm, a step on old gradients would undo the average.
        if trainer.fit_loop._skip_backward:
            self._skip(trainer, parameters)
            return
        if not self._skip_nonfinite or self._active_scaler(trainer):
            return
        values = [p.grad._values() if p.grad.is_sparse else p.grad for p in parameters]
        # The hook gives all ranks the same gradients, so they all decide alike.
        sums = [v.sum(dtype=torch.promote_types(v.dtype, torch.float32)).float() for v in values]
        if sums and not torch.stack(sums).isfinite().all():
            warnings.warn(
                f"torch_acgd skipped step {trainer.global_step}: a gradient is not finite.", stacklevel=2
            )
            self._skip(trainer, parameters)

    def _skip(self, trainer: Trainer, parameters: list[Tensor]) -> None:
        for parameter in parameters:
            parameter.grad = None
        if trainer.gradient_clip_val is not None:  # clipping by value fails when there are no gradients
            self._paused_clipping, trainer.gradient_clip_val = trainer.gradient_clip_val, None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._paused_clipping is not None:
            trainer.gradient_clip_val, self._paused_clipping = self._paused_clipping, None
        # Reading the error waits for a GPU, so it is done only when somebody will look.
        due = trainer._logger_connector.should_update_logs or trainer.is_last_batch
        if self.state is not None and (due or trainer.global_step in (1, trainer.max_steps)):
            stats = self.state.stats
            figures = {"bytes_saved": float(stats.bytes_saved), "ratio": stats.ratio, "error": stats.error}
            pl_module.log_dict(
                {f"compression/{name}": value for name, value in figures.items()}, batch_size=1
            )

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        points = _ShipY(self._optimizers).points(pl_module)
        checkpoint[KEY] = {"format": FORMAT, "x": {name: x for name, (x, _) in points.items()}, "hook": None}
        if self.state is not None:
            together = torch.distributed.is_initialized() and not self._failed and not _requeueing()
            gather = self._save_shifts and together
            hook = (
                self.state.gathered_state_dict()
                if gather
                else self.state.state_dict(shifts=self._save_shifts)
            )
            checkpoint[KEY]["hook"] = hook

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn != TrainerFn.FITTING or KEY not in checkpoint:
            return
        saved, parameters = checkpoint[KEY], dict(pl_module.named_parameters(remove_duplicate=False))
        if saved["format"] > FORMAT:
            raise ValueError(
                f"This checkpoint has format {saved['format']}, newer than {FORMAT}. Upgrade torch-acgd."
            )
        if wrong := [
            n for n, x in saved["x"].items() if n not in parameters or parameters[n].shape != x.shape
        ]:
            raise ValueError(
                f"This checkpoint's {wrong} do not fit the model. Resume the model that saved it."
            )
        with torch.no_grad():
            for name, x in saved["x"].items():
                parameters[name].copy_(x)
        self._loaded = saved["hook"]
