"""Lightning and Hugging Face's Trainer as replicas. A trainer that never meets another is the oracle."""

import contextlib
import sys
import time
from unittest import mock

import lightning as L
import pytest
import torch
import torch.distributed as dist
from launched import launched
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from local import our_warnings
from models import all_equal, flat, loss_at, mlp
from recorded import RunningRanks
from replicas import tuned, wait_for
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

from tests.integrations.test_huggingface import compress, trainer_for
from tests.integrations.test_lightning import QUIET
from torch_acgd.integrations.launcher import patches
from torch_acgd.lightning import CompressedTraining

STEPS = 100


class Model(L.LightningModule):
    """With two batches a step, an epoch has ten steps."""

    def __init__(self, interval, each=lambda step: None):
        super().__init__()
        self.net, self.interval, self.each = mlp(), interval, each
        self.seen, self.batches, self.validated = {}, [], []

    def training_step(self, batch):
        self.seen[self.global_step] = self.optimizers().param_groups[0]["lr"], self.current_epoch
        self.batches.append(int(batch))
        self.each(self.global_step)
        return loss_at(self.net, int(batch))

    def validation_step(self, batch):
        self.validated.append(self.global_step)

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), 3e-3)
        schedule = {"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.98), "interval": self.interval}
        return {"optimizer": optimizer, "lr_scheduler": schedule}


def _lightning(interval, keywords, each, folder):
    L.seed_everything(0, verbose=False)
    model, callbacks = Model(interval, each), [CompressedTraining(**keywords)] if keywords else []
    world = {"devices": 2, "strategy": "ddp", "plugins": [RunningRanks()]} if dist.is_initialized() else {}
    trainer = L.Trainer(
        **QUIET,
        **world,
        max_epochs=STEPS // 10,
        accumulate_grad_batches=2,
        callbacks=callbacks,
        enable_checkpointing=False,
        check_val_every_n_epoch=5,
    )
    trainer.fit(model, DataLoader(range(20 * trainer.world_size), shuffle=True), DataLoader(range(2)))
    assert trainer.global_step == model.validated[-1] == STEPS
    return model.seen, model.batches, flat(model.parameters())


def _huggingface(interval, keywords, each, folder):
    from transformers import TrainerCallback

    class Watcher(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            each(state.global_step)
            seen[state.global_step] = (trainer.optimizer.param_groups[0]["lr"],)

    trainer = trainer_for(
        0, folder, max_steps=STEPS, lr_scheduler_type="cosine", warmup_steps=10, logging_steps=10
    )
    seen, batches = {}, []
    trainer.add_callback(Watcher())
    trainer.model.register_forward_pre_hook(
        lambda _, __, inputs: batches.append(int(inputs["input_ids"][0, 0])), with_kwargs=True
    )
    if keywords:
        compress(trainer, **keywords)
    trainer.train()
    assert trainer.state.global_step == STEPS and trainer.state.epoch == STEPS / 20
    return seen, batches, flat(trainer.model.parameters())


FITS = {"lightning": _lightning, "huggingface": _huggingface}


def _joining(rank, address, folder, kind, interval, how):
    """Replica 1 joins after step 23. If it `rests`, it is later left behind for a while."""
    if how == "of two ranks":
        dist.init_process_group("gloo", f"file://{folder}/world {rank // 2}", world_size=2, rank=rank % 2)
        rank //= 2
    fit, has_rested = FITS[kind], []

    def each(step):
        if rank == 0 and step >= 23:
            (folder / "started").touch()
            time.sleep(0 if (folder / "joined").exists() else 0.15)
        if rank == 0 and step >= 83:
            (folder / "ahead").touch()
        if rank == 1:
            (folder / "joined").touch()
        if rank == 1 and how == "rests" and step >= 58 and not has_rested:
            has_rested.append(wait_for(folder / "ahead"))
        if rank == 0 and how == "rests" and step >= 83:
            time.sleep(0.05)

    expected, _, _ = fit(interval, None, lambda step: None, folder / "plain")
    if rank:
        wait_for(folder / "started")
    keywords = {"local_steps": "auto" if how == "launched" else 4, "lighthouse": address}
    with contextlib.ExitStack() as stack:
        texts = stack.enter_context(our_warnings())
        if how == "rests":
            stack.enter_context(tuned("presence", _LEAST_PATIENCE=1.0))
        if how == "launched":
            stack.enter_context(launched(**keywords))
            patches.apply_to(
                sys.modules["lightning.pytorch" if kind == "lightning" else "transformers.trainer"]
            )
            keywords = None
        seen, batches, weights = fit(interval, keywords, each, folder / str(rank))
    assert not texts and all(found == pytest.approx(expected[step]) for step, found in seen.items())
    assert (23 <= min(seen) < 58) == bool(rank)
    assert (len(seen) < STEPS - min(seen)) == bool(has_rested) or how == "launched"
    return batches[:10], weights


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("kind", "interval", "how"),
    [
        ("lightning", "epoch", "rests"),
        ("lightning", "step", "of two ranks"),
        ("lightning", "step", "launched"),
        ("huggingface", "step", "rests"),
        ("huggingface", "step", "launched"),
    ],
)
def test_a_trainer_joins_a_run_at_its_step_and_rate_with_its_own_order_of_the_data(
    ranks, address, tmp_path, kind, interval, how
):
    ranks.close()
    size = 4 if how == "of two ranks" else 2
    orders, ends = zip(
        *ranks(size, _joining, address, tmp_path, kind, interval, how, backend=None), strict=True
    )
    ranks.close()
    assert all_equal(ends) and len(set(map(tuple, orders))) == size
    assert size == 2 or set(orders[0]).isdisjoint(orders[1])


def _saved_after_a_jump(rank, address, folder):
    """The run jumps by 13 steps in a validation, and a checkpoint follows at once."""

    def fit(resume):
        callback, model = CompressedTraining(local_steps=4, lighthouse=address), Model("epoch")

        def jump(trainer, _):
            if not resume and trainer.global_step == 10:
                callback.state._counter.skip(13)

        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, save_on_train_epoch_end=False)
        callbacks = [LambdaCallback(on_validation_start=jump), callback, saver]
        trainer = L.Trainer(**QUIET, max_epochs=4, callbacks=callbacks, reload_dataloaders_every_n_epochs=1)
        model.train_dataloader = lambda: DataLoader(range(10), shuffle=True)
        model.val_dataloader = lambda: DataLoader(range(1))
        trainer.fit(model, ckpt_path=resume, weights_only=True)
        return model

    whole, resumed = fit(None), fit(folder / "step=23.ckpt")
    assert {step: epoch for step, (_, epoch) in resumed.seen.items()} == {s: s // 10 for s in range(23, 40)}
    assert resumed.seen.items() <= whole.seen.items() and whole.batches[:10] != whole.batches[-10:]


@pytest.mark.slow
def test_lightning_resumes_at_the_place_to_which_it_has_jumped(ranks, address, tmp_path):
    ranks(1, _saved_after_a_jump, address, tmp_path, backend=None)


def _manual(rank, address, folder):
    class Manual(Model):
        automatic_optimization = False

        def training_step(self, batch):
            self.optimizers().zero_grad()
            self.manual_backward(loss_at(self.net, int(batch)))
            self.optimizers().step()
            self.lr_schedulers().step()
            time.sleep(0.02)
            if self.global_step == 8:
                (folder / "started").touch()
            self.trainer.should_stop = (folder / "refused").exists()

    callback = CompressedTraining(local_steps=4, lighthouse=address)
    trainer = L.Trainer(**QUIET, max_epochs=-1, callbacks=[callback], enable_checkpointing=False)
    if rank:
        wait_for(folder / "started")
    with pytest.raises(RuntimeError, match="manual optimization") if rank else contextlib.nullcontext():
        trainer.fit(Manual("step"), DataLoader(range(20), shuffle=True))
    (folder / "refused").touch()


@pytest.mark.slow
def test_schedulers_that_are_stepped_by_hand_cannot_catch_up_and_say_so(ranks, address, tmp_path):
    ranks(2, _manual, address, tmp_path, backend=None)
    ranks.close()


def _data_parallel(rank, folder):
    trainer = trainer_for(rank, folder)
    with mock.patch.object(type(trainer.args), "n_gpu", 2), pytest.raises(ValueError, match="torchrun"):
        compress(trainer, local_steps=8, lighthouse="127.0.0.1:1")


def test_a_trainer_under_data_parallel_is_refused(ranks, tmp_path):
    ranks(1, _data_parallel, tmp_path, backend=None)
