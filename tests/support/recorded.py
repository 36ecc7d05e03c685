"""Short training runs that pin the bits of each compressor, exchange and way of sharding, and of local steps.

    python tests/support/recorded.py

records, from the installed code, the runs that `recorded.json` lacks, each with its kind of machine.
It writes only the checkpoints that are missing, since those stand for what users stored with release e7875d4.
The runs use only the public API.
"""

import functools
import hashlib
import json
import os
import pickle
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import llvmlite.binding
import numba
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torch_acgd
from torch_acgd import ACGD, ADIANA, CGD, DCGD, DIANA, SimulatedWorkers, compressors, prox
from torch_acgd.lightning import CompressedTraining

RESULTS = Path(__file__).parents[1] / "recorded.json"
CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"
STEPS, SAVED_AT, SPIKE_AT, OVERFLOW_AT = 8, 4, 2, 5
SMALL = ((35, 31), (7,), (5, 9))  # one tensor above min_numel, so that checkpoints stay small
LARGE = ((97, 131), (7,), (4100,), (35, 31))  # tensors that are cut into several shards


def to_bf16(x, seed):
    return x.bfloat16().view(torch.uint8)


def from_bf16(payload, numel, seed):
    return payload.view(torch.bfloat16)


OPTIMIZERS = {
    "adamw": functools.partial(torch.optim.AdamW, lr=0.05),
    "acgd": functools.partial(ACGD, lr=0.05, weight_decay=0.01),
    "convex acgd": functools.partial(ACGD, lr=0.05, momentum=None),
    "exact acgd": functools.partial(ACGD.from_theory, L=4.0, mu=0.5),
    "adiana": functools.partial(ADIANA, lr=0.05, weight_decay=0.01),
    "adaptive": functools.partial(ADIANA, lr=0.05, weight_decay=0.01, adaptive=True),
    "exact": functools.partial(ADIANA.from_theory, L=4.0, mu=0.5, prox=prox.l1(0.01)),
    "tuned": functools.partial(ADIANA.from_theory, L=4.0, mu=0.5, tuned=True),
    "cgd": functools.partial(CGD.from_theory, L=4.0),
    "dcgd": functools.partial(DCGD.from_theory, L=4.0),
    "diana": functools.partial(DIANA.from_theory, L=4.0, prox=prox.box(-0.4, 0.4)),
}


class Run(NamedTuple):
    kind: str  # "ddp", "fsdp", "hsdp", "lightning", "simulated" or "single"
    workers: int
    optimizer: str
    compressor: Any = "rotated:2"
    settings: dict | None = None  # further keywords for register
    shapes: tuple = LARGE
    dtype: torch.dtype = torch.float32
    scaled: bool = False  # under a GradScaler, with one overflow
    # "mixed": a frozen and an fp64 parameter. "unused": a parameter that stops getting gradients.
    # "masked": a mask in a gradient hook. "late": the run begins shortly before the fine start ends.
    oddity: str = ""
    saved_as: str = ""  # "state_dict", "dcp", "pickle" or "ckpt"
    seed: int = 3


CUSTOM = compressors.Compressor(to_bf16, from_bf16, omega=2.0**-16, name="bf16")
GATHER, TWO_STAGE = {"exchange": "all_gather"}, {"exchange": "two_stage"}
NODES, ROUNDS = {"node_size": 2}, {"local_steps": 3, "delay": 1, "shift_rate": 0}
RUNS = {
    "all_gather": Run("ddp", 2, "adaptive"),
    "all_gather-natural": Run("ddp", 3, "acgd", "natural", GATHER),
    "all_gather-scaler": Run("ddp", 2, "adiana", scaled=True),
    "all_gather-exact": Run("ddp", 3, "exact", "dithering", dtype=torch.float64),
    "all_gather-no_shifts": Run("ddp", 2, "adamw", "rand_k:0.5", {"shift_rate": 0}),
    "two_stage": Run("ddp", 3, "acgd"),
    "two_stage-bf16": Run("ddp", 2, "adaptive", "rotated:1", TWO_STAGE, dtype=torch.bfloat16),
    "two_stage-scaler": Run("ddp", 3, "adiana", "rotated:4", scaled=True),
    "two_stage-custom": Run("ddp", 3, "adamw", CUSTOM, {"shift_rate": 0.3, "min_numel": 0}),
    "two_stage-none": Run("ddp", 3, "adiana", "none"),
    "all_reduce": Run("ddp", 2, "adiana", "none"),
    "reduce_scatter": Run("fsdp", 3, "adaptive"),
    "reduce_scatter-scaler": Run("fsdp", 2, "acgd", scaled=True),
    "reduce_scatter-unused": Run("fsdp", 2, "adiana", oddity="unused"),
    "reduce_scatter-none": Run("fsdp", 3, "adamw", "none"),
    "simulated-exact": Run("simulated", 5, "exact", "natural", dtype=torch.float64),
    "simulated-tuned": Run("simulated", 5, "tuned", "dithering"),
    "simulated-diana": Run("simulated", 5, "diana", "rand_k:0.25"),
    "simulated-dcgd": Run("simulated", 5, "dcgd"),
    "simulated-acgd": Run("simulated", 5, "exact acgd"),
    "single-cgd": Run("single", 1, "cgd", "natural"),
    "single-acgd": Run("single", 1, "convex acgd"),
    "single-adiana": Run("single", 1, "adiana"),
    "default": Run("ddp", 2, "adamw", None, oddity="late"),
    "default-two_stage": Run("ddp", 3, "adamw", None, oddity="late"),
    "default-masked": Run("ddp", 3, "adamw", None, oddity="masked"),
    "default-adiana": Run("ddp", 2, "adaptive", None, scaled=True, oddity="late"),
    "default-fsdp": Run("fsdp", 3, "adamw", None, oddity="late"),
    "default-hsdp": Run("hsdp", 4, "adamw", None, oddity="late"),
    "default-nodes": Run("ddp", 4, "adamw", None, NODES, oddity="late"),
    "balanced-reply": Run("ddp", 3, "acgd", "balanced:1", {"reply_compressor": "balanced:2"}),
    "balanced-overrides": Run(
        "ddp", 2, "adamw", "balanced:2", {"overrides": {"*0*": "none", "*3*": "natural"}}
    ),
    "balanced-simulated": Run("simulated", 3, "adiana", "balanced:2"),
    "hsdp-adiana": Run("hsdp", 4, "adiana", "balanced:2"),
    "nodes-adiana": Run("ddp", 4, "adiana", "rotated:2", NODES, dtype=torch.bfloat16),
    "local_steps": Run("ddp", 2, "adamw", None, ROUNDS),
    "local_steps-adiana": Run("ddp", 3, "adaptive", None, ROUNDS, scaled=True),
    "local_steps-shifts": Run("ddp", 3, "adamw", None, {"local_steps": 2, "shift_rate": 0.3}),
    "local_steps-none": Run("ddp", 2, "adamw", "none", {"local_steps": 3, "flatten": False, "shift_rate": 0}),
    "local_steps-nodes": Run("ddp", 4, "adamw", None, ROUNDS | NODES),
    "local_steps-hsdp": Run("hsdp", 4, "adamw", None, ROUNDS),
    # The runs below also have a checkpoint, taken after SAVED_AT steps.
    "ddp-acgd": Run("ddp", 3, "acgd", shapes=SMALL, oddity="mixed", saved_as="state_dict"),
    "ddp-adiana": Run("ddp", 2, "adiana", shapes=SMALL, scaled=True, saved_as="state_dict"),
    "fsdp-acgd": Run("fsdp", 2, "acgd", shapes=SMALL, saved_as="state_dict"),
    "fsdp-adiana": Run("fsdp", 2, "adaptive", shapes=SMALL, saved_as="dcp"),
    "lightning-acgd": Run("lightning", 2, "acgd", shapes=SMALL, saved_as="ckpt"),
    "lightning-adiana": Run("lightning", 3, "adaptive", shapes=SMALL, saved_as="ckpt"),
    "simulated-adiana": Run("simulated", 2, "adiana", shapes=SMALL, saved_as="state_dict"),
    "single-bf16": Run("single", 1, "adaptive", shapes=SMALL, dtype=torch.bfloat16, saved_as="state_dict"),
    "pickled-acgd": Run("single", 1, "acgd", shapes=SMALL, saved_as="pickle"),
    "pickled-adiana": Run("single", 1, "exact", "dithering", shapes=SMALL, saved_as="pickle"),
    "pickled-diana": Run("single", 1, "diana", CUSTOM, shapes=SMALL, saved_as="pickle"),
}


def uniform(shape, seed):
    """Unlike randn, rand gives the same bits on every processor."""
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32)


class Bowl(nn.Module):
    """A noisy quadratic. It has no matrix product, whose rounding would depend on the processor."""

    def __init__(self, shape, seed):
        super().__init__()
        self.seed, self.weight = seed, nn.Parameter(uniform(shape, seed) - 0.5)

    def forward(self, step, rank):
        shape, seed = self.weight.shape, 1000 * self.seed + 100 * rank
        target = uniform(shape, seed) + uniform(shape, seed + 1 + step) / 4
        spike = 256 if (step, rank, self.seed) == (SPIKE_AT, 1, 1) else 1
        return spike * ((1 + uniform(shape, self.seed + 50)) * (self.weight - target).square()).sum() / 2


class Bowls(L.LightningModule):
    def __init__(self, run):
        super().__init__()
        self.optimizer_name, self.drops_one = run.optimizer, run.oddity == "unused"
        self.bowls = nn.ModuleList(Bowl(shape, seed) for seed, shape in enumerate(run.shapes, start=1))
        self.to(run.dtype)
        if run.oddity == "mixed":
            self.bowls[1].requires_grad_(False)
            self.bowls[2].double()
        if run.oddity == "masked":
            self.bowls[0].weight.register_hook(lambda gradient: gradient * (uniform(gradient.shape, 0) < 0.5))

    def forward(self, step, rank):
        used = self.bowls[:-1] if self.drops_one and step in (3, 4) else self.bowls
        return sum(bowl(step, rank) for bowl in used)

    def training_step(self, batch):
        return self(self.global_step, self.global_rank)

    def configure_optimizers(self):
        return OPTIMIZERS[self.optimizer_name](self.parameters())


class RunningRanks(LightningEnvironment):
    """Tells Lightning that the ranks exist already."""

    creates_processes_externally = property(lambda self: True)

    def local_rank(self):
        return dist.get_rank()


def machine():
    """Whatever decides how floats are rounded."""
    return {
        "processor": numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "torch": torch.__version__,
        "numba": numba.__version__,
    }


def _whole(tensor):
    return (tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor).detach()


def _summary(model, optimizer, state=None):
    """A digest of all the weights and shifts, a sample of the weights, and what the state reports."""
    tensors = {}
    for mode in (True, False):
        if hasattr(optimizer, "train"):
            optimizer.train(mode)
        tensors[mode] = torch.cat([_whole(p).double().flatten() for p in model.parameters()])
    shifts = state.shifts() if state else {}
    for index, entries in enumerate(optimizer.state.values()):
        shifts |= {f"{name}_{index}": value for name, value in entries.items() if "shift" in name}
    digest = hashlib.sha256()
    for tensor in (*tensors.values(), *(shifts[name] for name in sorted(shifts))):
        digest.update(tensor.numpy().tobytes())
    weights = tensors[False][:: len(tensors[False]) // 48]
    summary = {
        "digest": digest.hexdigest()[:16],
        "weights": " ".join(f"{value:.6g}" for value in weights.tolist()),
        "shifts": " ".join(f"{name}:{shifts[name].numel()}" for name in sorted(shifts)),
    }
    if state:
        stats, saved = state.stats, state.state_dict()
        summary["state"] = (
            f"{stats.exchange} {saved['layout']} step={saved['step']} variance={state.variance:.6g}"
        )
        sent, fp32 = (count - stats.bytes_of_weights for count in (stats.bytes_sent, stats.bytes_fp32))
        summary["bytes"] = f"{sent // stats.steps} a step, {fp32 / sent if sent else 1:.2f} times fewer"
    return summary


def _lightning(run, path, resume, save):
    model, callback = Bowls(run), CompressedTraining(run.compressor, seed=run.seed)
    saver = LambdaCallback(on_train_epoch_end=lambda trainer, _: trainer.save_checkpoint(path))
    trainer = L.Trainer(
        accelerator="cpu",
        devices=run.workers,
        strategy="ddp",
        plugins=[RunningRanks()],
        callbacks=[callback, saver] if save else [callback],
        max_steps=SAVED_AT if save else STEPS,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, range(SAVED_AT), ckpt_path=path if resume else None, weights_only=True)
    return _summary(model, trainer.optimizers[0], callback.state)


class Loop:
    """A plain training loop for any kind of run but Lightning's."""

    def __init__(self, run, rank):
        self.run, self.rank, self.model = run, rank, Bowls(run)
        self.scaler = torch.amp.GradScaler("cpu", init_scale=3.0, growth_interval=2, enabled=run.scaled)
        self.state = self.workers = None
        if run.kind == "ddp":
            self.model = DistributedDataParallel(self.model, bucket_cap_mb=0.01)
        if run.kind in ("fsdp", "hsdp"):
            sizes = {"shards": run.workers} if run.kind == "fsdp" else {"replicas": 2, "shards": 2}
            mesh = init_device_mesh("cpu", tuple(sizes.values()), mesh_dim_names=tuple(sizes))
            for module in (*self.model.bowls[:2], self.model):
                fully_shard(module, mesh=mesh)
        make, options = OPTIMIZERS[run.optimizer], {"compressor": run.compressor, "seed": run.seed}
        if run.kind in ("ddp", "fsdp", "hsdp"):
            self.optimizer = make(self.model.parameters())
            options |= run.settings or {}
            self.state = torch_acgd.register(self.model, self.optimizer, scaler=self.scaler, **options)
        else:
            self.optimizer = make(self.model.parameters(), **options)
        if run.oddity == "late":
            units = 1 if run.kind == "ddp" else 3  # each counts as a step
            self.state.load_state_dict({**self.state.state_dict(), "step": 196 * units})
        if run.kind == "simulated":
            self.workers = SimulatedWorkers(self.optimizer, run.workers)

    def backward(self, step):
        self.optimizer.zero_grad()
        if self.workers:
            parameters = list(self.model.parameters())
            rows = [
                torch.autograd.grad(self.model(step, rank), parameters) for rank in range(self.run.workers)
            ]
            self.workers.send([torch.stack(gradients) for gradients in zip(*rows, strict=True)])
        else:
            overflow = self.run.scaled and (step, self.rank) == (OVERFLOW_AT, 1)
            self.scaler.scale(self.model(step, self.rank) * (torch.inf if overflow else 1)).backward()

    def train(self, steps):
        for step in steps:
            if self.run.scaled:
                self.backward(step)
                self.scaler.step(self.optimizer)
                self.scaler.update()
            else:
                self.optimizer.step(functools.partial(self.backward, step))

    def save(self, path):
        if self.run.saved_as == "pickle":
            path.write_bytes(pickle.dumps((self.model.bowls, self.optimizer)))
        elif self.run.saved_as == "dcp":
            weights, moments = get_state_dict(self.model, self.optimizer)
            dcp.save({"model": weights, "optimizer": moments, "hook": self.state}, checkpoint_id=path)
        else:
            saved = {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
            saved = _map_tensors(saved, _whole) | {"scaler": self.scaler.state_dict()}
            saved["hook"] = self.state and self.state.gathered_state_dict()
            if self.rank == 0:
                torch.save(saved, path)

    def load(self, path):
        if self.run.saved_as == "pickle":
            self.model.bowls, self.optimizer = pickle.loads(path.read_bytes())
        elif self.run.saved_as == "dcp":
            weights, moments = get_state_dict(self.model, self.optimizer)
            dcp.load({"model": weights, "optimizer": moments, "hook": self.state}, checkpoint_id=path)
            set_state_dict(self.model, self.optimizer, model_state_dict=weights, optim_state_dict=moments)
        else:
            saved = torch.load(path, weights_only=True)
            for name, part in (("model", self.model), ("optimizer", self.optimizer)):
                part.load_state_dict(_map_tensors(saved[name], self._shard))
            self.scaler.load_state_dict(saved["scaler"])
            if self.state:
                self.state.load_state_dict(saved["hook"])

    def _shard(self, tensor):
        if self.run.kind != "fsdp":
            return tensor
        like = next(self.model.parameters())
        return dist.tensor.distribute_tensor(tensor, like.device_mesh, like.placements)


def _map_tensors(item, function):
    if isinstance(item, dict):
        return {key: _map_tensors(value, function) for key, value in item.items()}
    return function(item) if torch.is_tensor(item) else item


def checkpoint_of(name, folder=CHECKPOINTS):
    ending = {"state_dict": ".pt", "dcp": "", "pickle": ".pickle", "ckpt": ".ckpt"}.get(
        RUNS[name].saved_as, ""
    )
    return folder / f"{name}-1{ending}"


def _on_rank(rank, run, path, resume, save):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "torch_acgd")  # such as that shifts were reset
        warnings.filterwarnings("ignore", ".*(few rounds|data differ in kind)")
        if run.kind == "lightning":
            return _lightning(run, path, resume, save)
        loop = Loop(run, rank)
        if resume:
            loop.load(path)
        loop.train(range(SAVED_AT if resume else 0, SAVED_AT if save else STEPS))
        if save:
            loop.save(path)
        if loop.state:
            loop.state.synchronize()
        return _summary(loop.model, loop.optimizer, loop.state)


def play(ranks, name, *, resume=False, save=False, folder=CHECKPOINTS, **changes):
    """Each rank's summary of the run `name`: all of it, the part after its checkpoint, or the part before."""
    run = RUNS[name]._replace(**changes)
    arguments = (run, checkpoint_of(name, folder), resume, save)
    if run.kind in ("simulated", "single"):
        return [_on_rank(0, *arguments)]
    return ranks(run.workers, _on_rank, *arguments)


def record():
    from ranks import Ranks

    torch.set_num_threads(1)
    os.chdir(CHECKPOINTS)  # some checkpoints hold their own path
    ranks, recorded = Ranks(), json.loads(RESULTS.read_text())
    results = recorded["runs"]
    for name, run in RUNS.items():
        if name not in results:
            summaries = play(ranks, name)
            results[name] = {**summaries[0], "digest": " ".join(summary["digest"] for summary in summaries)}
            results[name] |= {} if machine() == recorded["machine"] else {"machine": machine()}
        if run.saved_as and not checkpoint_of(name).exists():
            play(ranks, name, save=True, folder=Path())
    ranks.close()
    RESULTS.write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    import recorded  # so that pickles name this module, and not __main__

    recorded.record()
