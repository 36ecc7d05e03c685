"""Under the launcher, Lightning's trainer gets our callback."""

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, ModelParallelStrategy

from ..lightning import CompressedTraining
from . import keywords, notices


class LaunchedTraining(CompressedTraining):
    def _begin(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if notices.trainer_may_attach(trainer.strategy.model or pl_module):
            super()._begin(trainer, pl_module)

    def _say(self, text: str) -> None:
        """The launcher has lines of its own."""


def add_callback(trainer: Trainer) -> None:
    """In any other case, `attach` says why the model is left alone."""
    callbacks, strategy = vars(trainer)["callbacks"], trainer.strategy
    is_served = isinstance(strategy, DDPStrategy | ModelParallelStrategy) and not isinstance(
        strategy, DeepSpeedStrategy
    )
    has_peers = (is_served and trainer.num_devices * trainer.num_nodes > 1) or "lighthouse" in keywords()
    if has_peers and not any(isinstance(each, CompressedTraining) for each in callbacks):
        # Lightning keeps the callbacks that save at the end.
        place = len([each for each in callbacks if not isinstance(each, Checkpoint)])
        callbacks.insert(place, LaunchedTraining(**keywords()))
