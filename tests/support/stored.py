"""Checkpoints that earlier releases stored, and the runs that they come from.

    python tests/support/stored.py

writes the samples that are missing, from the installed code. Each sample is a folder inside that of its release. Beside
the checkpoint, `expected.pt` holds each rank's shifts at the step of the checkpoint, and the weights four steps later.
"""

import contextlib
import os
import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import lightning as L
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import LambdaCallback
from models import DDP, flat
from recorded import CHECKPOINTS, OPTIMIZERS, Bowl, RunningRanks, uniform
from simulated_link import SimulatedLink
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import distribute_tensor

import torch_acgd
from tests.integrations.test_huggingface import as_under_torchrun
from torch_acgd.cli.benchmarks import lighthouse
from torch_acgd.lightning import CompressedTraining

ROUNDS = {"local_steps": 4, "delay": 2}  # after five steps, an exchange is under way
AUTO = {"local_steps": "auto", "delay": 2}  # on a slow link, the same holds after 28 steps
FAST, SLOW = 0.01, 4000.0  # seconds a megabyte


class Sample(NamedTuple):
    kind: str  # "ddp", "fsdp", "hsdp", "single", "replica", "trainer" or "lightning"
    ranks: int
    settings: dict | None = None
    optimizer: str = "adamw"
    by_dcp: bool = False
    saved_at: int = 5
    link: float | None = None  # a simulated one, for "auto"
    has_block: bool = False  # which is sharded by itself, and comes before the root's head

    @property
    def steps(self):
        return self.saved_at + 4


SAMPLES = {
    "39ad752/balanced": Sample("ddp", 2),
    "39ad752/balanced-adiana": Sample("ddp", 2, optimizer="adaptive"),
    "39ad752/balanced-two_stage": Sample("ddp", 3),
    "39ad752/balanced-dcp": Sample("ddp", 2, by_dcp=True),
    "39ad752/nodes": Sample("ddp", 4, {"node_size": 2}),
    "39ad752/fsdp-dcp": Sample("fsdp", 2, by_dcp=True),
    "39ad752/hsdp": Sample("hsdp", 4),
    "39ad752/local_steps": Sample("ddp", 2, ROUNDS),
    "39ad752/local_steps-nodes": Sample("ddp", 4, ROUNDS | {"node_size": 2}),
    "39ad752/local_steps-hsdp": Sample("hsdp", 4, ROUNDS),
    "39ad752/trainer": Sample("trainer", 2),
    "39ad752/trainer-adiana": Sample("trainer", 2, optimizer="adaptive"),
    "39ad752/trainer-local_steps": Sample("trainer", 2, ROUNDS),
    "39ad752/lightning": Sample("lightning", 2),
    "137563f/single": Sample("single", 1),
    "137563f/default": Sample("ddp", 2),
    "137563f/default-fsdp": Sample("fsdp", 2, has_block=True),
    "137563f/shifts-dcp": Sample("ddp", 2, optimizer="adaptive", by_dcp=True),
    "137563f/shifts-hsdp": Sample("hsdp", 4, optimizer="adaptive", has_block=True),
    "137563f/local_steps": Sample("ddp", 3, ROUNDS, optimizer="adaptive"),
    "137563f/local_steps-dcp": Sample("ddp", 2, ROUNDS, by_dcp=True),
    "137563f/local_steps-nodes": Sample("ddp", 4, ROUNDS | {"node_size": 2}),
    "137563f/local_steps-hsdp": Sample("hsdp", 4, ROUNDS, has_block=True),
    "137563f/auto-choosing": Sample("ddp", 2, AUTO, link=SLOW),
    "137563f/auto-none": Sample("ddp", 2, AUTO, saved_at=40, link=FAST),
    "137563f/auto-compressing": Sample("hsdp", 4, AUTO, saved_at=13, link=SLOW, has_block=True),
    "137563f/auto-rounds": Sample("ddp", 2, AUTO, saved_at=28, link=SLOW),
    "137563f/auto-rounds-dcp": Sample("ddp", 2, AUTO, by_dcp=True, saved_at=28, link=SLOW),
    "137563f/auto-rounds-hsdp": Sample("hsdp", 4, AUTO, saved_at=28, link=SLOW, has_block=True),
    "137563f/replica": Sample("replica", 1, ROUNDS),
    "137563f/trainer-local_steps": Sample("trainer", 2, ROUNDS),
    "137563f/lightning-local_steps": Sample("lightning", 2, ROUNDS),
}


class Quadratic(L.LightningModule):
    """A noisy quadratic in a matrix and a vector. It has no matrix product, whose rounding depends on the processor."""

    def __init__(self, sample):
        super().__init__()
        self.optimizer_name = sample.optimizer
        rows = (
            66 if sample.kind == "hsdp" else 36
        )  # just enough for min_numel, so that the samples stay small
        self.matrix, self.vector = (nn.Parameter(uniform(shape, 0) - 0.5) for shape in ((rows, 31), (8,)))
        if sample.has_block:
            self.block, self.head = (Bowl(shape, seed) for seed, shape in enumerate(((40, 9), (6,)), start=2))

    def forward(self, batch):
        seed = 1 + int(batch.sum())
        targets = [uniform(p.shape, 1000) + uniform(p.shape, seed) / 4 for p in (self.matrix, self.vector)]
        loss = (self.matrix - targets[0]).square().sum() + (self.vector - targets[1]).square().sum()
        return {"loss": loss + sum(bowl(seed, 0) for bowl in self.children())}

    def training_step(self, _):
        return self(torch.tensor(10 * self.global_step + self.global_rank))["loss"]

    def configure_optimizers(self):
        return OPTIMIZERS[self.optimizer_name](self.parameters())


def _whole(item):
    if isinstance(item, dict):
        return {key: _whole(value) for key, value in item.items()}
    return item.full_tensor() if hasattr(item, "full_tensor") else item


def _sharded_like(like, item):
    if isinstance(item, dict):
        return {key: _sharded_like(like, value) for key, value in item.items()}
    if torch.is_tensor(item) and item.dim() and hasattr(like, "device_mesh"):
        return distribute_tensor(item, like.device_mesh, like.placements)
    return item


def _copy_of_shifts(state):
    return {name: shift.clone() for name, shift in state.shifts().items()}


def _loop(rank, sample, folder, resume, settings):
    with contextlib.ExitStack() as stack:
        link = sample.link and stack.enter_context(SimulatedLink(sample.link))
        if sample.kind == "replica":
            settings["lighthouse"] = lighthouse.free_address()
            stack.enter_context(lighthouse.running(settings["lighthouse"]))
        return _plain_loop(rank, sample, folder, resume, settings, link)


def _plain_loop(rank, sample, folder, resume, settings, link):
    model = Quadratic(sample)
    if sample.kind == "ddp":
        model = DDP(model)
    elif sample.kind in ("fsdp", "hsdp"):
        shape, names = ((2,), ("shards",)) if sample.kind == "fsdp" else ((2, 2), ("replicas", "shards"))
        mesh = init_device_mesh("cpu", shape, mesh_dim_names=names)
        for module in (model.block, model) if sample.has_block else (model,):
            fully_shard(module, mesh=mesh)
    optimizer = OPTIMIZERS[sample.optimizer](model.parameters())
    state = torch_acgd.register(model, optimizer, **settings)

    def train(steps):
        for step in steps:
            if link:
                link.now += 1
            optimizer.zero_grad()
            model(torch.tensor(10 * step + rank))["loss"].backward()
            optimizer.step()

    if not resume:
        train(range(sample.saved_at))
    if sample.by_dcp:
        weights, moments = get_state_dict(model, optimizer)
        parts = {"model": weights, "optimizer": moments, "hook": state}
        (dcp.load if resume else dcp.save)(parts, checkpoint_id=folder / "run")
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=moments)
    elif resume:
        saved, like = torch.load(folder / "run.pt", weights_only=True), next(model.parameters())
        model.load_state_dict(_sharded_like(like, saved["model"]))
        optimizer.load_state_dict(_sharded_like(like, saved["optimizer"]))
        state.load_state_dict(saved["hook"])
    else:
        saved = {"hook": state.gathered_state_dict()}
        saved |= _whole({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
        if rank == 0:
            torch.save(saved, folder / "run.pt")
    shifts = _copy_of_shifts(state)
    train(range(sample.saved_at, sample.steps))
    state.synchronize()
    return shifts, model, state


def _trainer(rank, sample, folder, resume, settings):
    from transformers import Trainer, TrainerCallback, TrainingArguments

    from torch_acgd.huggingface import compress

    class Watcher(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == sample.saved_at:
                shifts.update(_copy_of_shifts(compression.state))

    as_under_torchrun(rank)
    model, shifts = Quadratic(sample), {}
    options = {
        "max_steps": sample.steps,
        "per_device_train_batch_size": 1,
        "max_grad_norm": 0,
        "disable_tqdm": True,
    }
    options |= {"save_strategy": "no" if resume else "steps", "save_steps": sample.saved_at}
    args = TrainingArguments(str(folder), use_cpu=True, ddp_backend="gloo", **options)
    data = [{"batch": index} for index in range(100)]
    trainer = Trainer(model, args, train_dataset=data, optimizers=(model.configure_optimizers(), None))
    compression = compress(trainer, **settings)
    trainer.add_callback(Watcher())
    trainer.train(resume_from_checkpoint=str(folder / f"checkpoint-{sample.saved_at}") if resume else None)
    return shifts, model, compression.state


def _lightning(rank, sample, folder, resume, settings):
    def before_batch(trainer, *_):
        if trainer.global_step == sample.saved_at:
            shifts.update(_copy_of_shifts(callback.state))

    def after_epoch(trainer, _):
        if trainer.global_step == sample.saved_at and not resume:
            trainer.save_checkpoint(folder / "run.ckpt")

    model, callback, shifts = Quadratic(sample), CompressedTraining(**settings), {}
    watcher = LambdaCallback(on_train_batch_start=before_batch, on_train_epoch_end=after_epoch)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    where = {"accelerator": "cpu", "devices": sample.ranks, "strategy": "ddp", "plugins": [RunningRanks()]}
    trainer = L.Trainer(callbacks=[callback, watcher], max_steps=sample.steps, **where, **quiet)
    trainer.fit(
        model, range(sample.saved_at), ckpt_path=folder / "run.ckpt" if resume else None, weights_only=True
    )
    return shifts, model, callback.state


def play(rank, name, folder, resume, **settings):
    """This rank's shifts at the checkpoint, and its weights and count of steps at the end. It saves or resumes."""
    sample = SAMPLES[name]
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "torch_acgd (reset|dropped)|torch_acgd: .*bit for bit")
    run = {"trainer": _trainer, "lightning": _lightning}.get(sample.kind, _loop)
    shifts, model, state = run(rank, sample, folder, resume, (sample.settings or {}) | settings)
    weights = flat(map(_whole, model.parameters())).float()
    dist.barrier()
    return shifts, weights, state.step


def store():
    from ranks import Ranks

    os.chdir(CHECKPOINTS)  # some checkpoints hold their own path
    ranks = Ranks()
    for name, sample in SAMPLES.items():
        if not (folder := Path(name)).exists():
            folder.mkdir(parents=True)
            shifts, weights, _ = zip(*ranks(sample.ranks, play, name, folder, False), strict=True)
            torch.save({"shifts": shifts, "weights": weights[0]}, folder / "expected.pt")
            shutil.rmtree(folder / f"checkpoint-{sample.steps}", ignore_errors=True)
    ranks.close()


if __name__ == "__main__":
    import stored  # so that the ranks find its functions

    stored.store()
