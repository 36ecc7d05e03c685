"""Under the launcher, Hugging Face's Trainer gets our callback."""

from collections.abc import Callable
from typing import Any

from transformers import Trainer

from ...engine.settings import Settings
from ..huggingface import Compression, check_trainer
from . import keywords, notices


class LaunchedCompression(Compression):
    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        if notices.trainer_may_attach(self._trainer.model_wrapped):
            super().on_train_begin(*args, **kwargs)


def train_compressed(trainer: Trainer, train: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """`train` is the Trainer's own method, which has been called already. Later calls reach the callback first."""
    settings = Settings(**keywords())
    if trainer.args.world_size == 1 and not settings.takes_newcomers:
        return train(*args, **kwargs)
    try:
        check_trainer(trainer, settings)
    except ValueError:  # it has our callback, or `attach` says why the model is left alone
        return train(*args, **kwargs)
    return LaunchedCompression(trainer, settings, save_shifts=True, skip_nonfinite=True).train(
        train, *args, **kwargs
    )
