"""Objects that users may have pickled whole with earlier releases. A pickle names the modules of its classes.

    python tests/support/pickled.py

writes the sample of the latest release, if it is missing, from the installed code.
"""

import pickle
import warnings

import lightning as L
import torch
from models import DDP, tiny_mlp, train
from recorded import CHECKPOINTS, SMALL, Bowls, Run, RunningRanks

import torch_acgd
from torch_acgd import ADIANA, prox
from torch_acgd.lightning import CompressedTraining

RELEASES = ("39ad752", "137563f")
STEPS = 3


def optimized():
    model = tiny_mlp()
    optimizer = ADIANA(model.parameters(), 0.01, compressor="balanced:4", prox=prox.l2(0.01))
    train(model, optimizer, range(STEPS))
    return model, optimizer


def fit(callback, *more):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    where = {"accelerator": "cpu", "devices": 2, "strategy": "ddp", "plugins": [RunningRanks()]}
    trainer = L.Trainer(callbacks=[callback, *more], max_steps=STEPS, **where, **dict.fromkeys(quiet, False))
    trainer.fit(Bowls(Run("lightning", 2, "acgd", shapes=SMALL)), range(STEPS))


def _pickles(rank):
    from lightning.pytorch.callbacks import LambdaCallback

    warnings.simplefilter("ignore")
    objects = {"optimizer": optimized()}
    modes = {"ddp": {}, "auto": {"local_steps": "auto"}, "local steps": {"local_steps": 2}}
    for name, settings in modes.items():
        model = DDP(tiny_mlp())
        state = torch_acgd.register(model, optimizer := torch.optim.SGD(model.parameters(), 0.01), **settings)
        train(model, optimizer, range(STEPS), rank)
        objects[name] = pickle.dumps(model)
        state.synchronize()
    objects |= {"stats": state.stats, "report": state.report()}

    def in_mid_fit(trainer, module):
        objects["state-dict hooks"] = pickle.dumps(list(module._state_dict_hooks.values()))

    fit(callback := CompressedTraining("rotated:1", seed=5), LambdaCallback(on_train_epoch_end=in_mid_fit))
    objects["callback"] = callback
    return {name: item if isinstance(item, bytes) else pickle.dumps(item) for name, item in objects.items()}


if __name__ == "__main__":
    import pickled  # so that the ranks find its functions
    from ranks import Ranks

    if not (sample := CHECKPOINTS / RELEASES[-1] / "objects.pickle").exists():
        sample.write_bytes(pickle.dumps(Ranks()(2, pickled._pickles)[0]))
