"""FSDP2 and HSDP through Lightning, the Trainer and Accelerate; and the saving of Accelerate and Fabric."""

import contextlib
import os
import types
from unittest import mock

import lightning as L
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from local import OPTIMIZERS, held_out_loss, our_warnings, same_on_all_ranks
from models import flat, loss_at, mlp
from recorded import RunningRanks
from simulated_link import SimulatedLink
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

import torch_acgd
from tests.engine.gradients.test_fsdp import whole
from tests.integrations.test_huggingface import as_under_torchrun, compress, trainer_for
from tests.integrations.test_lightning import QUIET, Model
from torch_acgd.lightning import CompressedTraining
from torch_acgd.utils.shards import is_sharded, reshard

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


def weights_of(model):
    reshard(model)
    return (whole if any(map(is_sharded, model.parameters())) else flat)(model.parameters()).cpu()


class Sharded(Model):
    """Four ranks are two replicas."""

    def configure_model(self):
        if not is_sharded(self.net[0].weight):
            shape, names = (2, 2), ("replicas", "shards")
            hybrid = dist.get_world_size() == 4
            mesh = (
                dist.init_device_mesh(self.device_mesh.device_type, shape, mesh_dim_names=names)
                if hybrid
                else self.device_mesh["data_parallel"]
            )
            for module in (self.net[2], self.net):
                fully_shard(module, mesh=mesh)

    def training_step(self, batch, index):
        loss = loss_at(self.net, step := 6 * self.current_epoch + index, self.global_rank)
        return loss * torch.inf if step == self.hparams.poison and self.global_rank == 1 else loss

    def validation_step(self, batch):
        self.validated.append((weights_of(self), loss_at(self.net, 999).item()))


def fit(model, folder, callbacks, resume=None, folders=True, device=None):
    strategy = ModelParallelStrategy(dist.get_world_size(), 1, save_distributed_checkpoint=folders)
    if device:
        strategy.parallel_devices = [device] * dist.get_world_size()
    saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, save_on_train_epoch_end=True)
    settings = {
        "devices": dist.get_world_size(),
        "plugins": [RunningRanks()],
        "use_distributed_sampler": False,
    }
    trainer = L.Trainer(
        **QUIET | {"accelerator": device.type if device else "cpu"},
        **settings,
        strategy=strategy,
        max_epochs=2,
        check_val_every_n_epoch=2,
        callbacks=[*callbacks, saver],
    )
    with our_warnings() as caught:
        trainer.fit(model, ckpt_path=resume)
    dist.barrier()
    return caught


def _lightning(rank, folder, optimizer, local_steps, folders, device=None):
    models = [Sharded(optimizer) for _ in range(2)]
    for model, name, resume in zip(
        models, ("whole", "resumed"), (None, folder / "whole" / "step=6.ckpt"), strict=True
    ):
        compression = CompressedTraining(local_steps=local_steps)
        assert not fit(model, folder / name, [compression], resume, folders, device)
    (weights, loss), file = models[0].validated[-1], folder / "whole" / "step=12.ckpt"
    assert torch.equal(weights, weights_of(models[1])) and same_on_all_ranks(weights)
    assert compression.state.stats.steps == 12 and compression.state.stats.bits < 6
    if folders:
        assert len(list(file.glob("torch_acgd_rank_*.pt"))) == dist.get_world_size()
        dcp_to_torch_save(file, file := folder / f"export {rank}.pt")
    (exported := Model()).load_state_dict(torch.load(file, weights_only=True)["state_dict"])
    assert torch.equal(flat(exported.parameters()), weights)
    if (optimizer, local_steps) == ("adamw", 1):
        fit(plain := Sharded(optimizer), folder / "plain", [], device=device)
        assert loss == pytest.approx(plain.validated[-1][1], rel=0.01)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("size", "optimizer", "local_steps", "folders"),
    [
        (4, "adamw", 4, True),
        (2, "adamw", 1, True),
        (2, "adiana", 1, True),
        (2, "adiana", 1, False),
        (4, "adamw", 1, True),
        (4, "adiana", 4, False),
    ],
)
def test_lightning_resumes_exactly_and_exports_what_it_validated(
    ranks, tmp_path, size, optimizer, local_steps, folders
):
    ranks(size, _lightning, tmp_path, optimizer, local_steps, folders)


def _automatic(rank, folder):
    class Slow(Sharded):
        def train_dataloader(self):
            return DataLoader(range(15))

        def on_before_backward(self, loss):
            link.now += 1

    with SimulatedLink(400) as link:
        fit(model := Slow("adamw"), folder, [compression := CompressedTraining(local_steps="auto")])
    assert compression.state.stats.rounds > 3 and same_on_all_ranks(weights_of(model))


@pytest.mark.slow
def test_auto_takes_rounds_although_the_training_step_never_calls_forward(ranks, tmp_path):
    ranks(4, _automatic, tmp_path)


def _missing_file(rank, folder):
    fit(Sharded("adamw"), folder / "whole", [CompressedTraining(local_steps=4)])
    if rank == 3:
        (folder / "whole" / "step=6.ckpt" / "torch_acgd_rank_3.pt").unlink()
    dist.barrier()
    model, compression = Sharded("adamw"), CompressedTraining(local_steps=4)
    caught = fit(model, folder / "resumed", [compression], folder / "whole" / "step=6.ckpt")
    assert ["lacks a rank's file" in text for text in caught] == [True] and same_on_all_ranks(
        weights_of(model)
    )


@pytest.mark.slow
def test_without_one_shards_file_all_begin_a_new_round(ranks, tmp_path):
    ranks(4, _missing_file, tmp_path)


def _overflow(rank, folder):
    caught = fit(model := Sharded("adamw", poison=3), folder, [CompressedTraining(local_steps=4)])
    assert weights_of(model).isfinite().all()
    return any("skipped step 3" in text for text in caught)


@pytest.mark.slow
def test_all_shards_of_a_replica_skip_a_step_together(ranks, tmp_path):
    assert ranks(4, _overflow, tmp_path) == [True, True, False, False]


@contextlib.contextmanager
def fsdp_on_a_cpu():
    """Accelerate shards only where it finds accelerators. Here it takes the CPU's ranks for such."""
    from accelerate import state
    from accelerate.utils import DistributedType

    build = state.AcceleratorState.__init__

    def as_fsdp(self, *args, fsdp_plugin=None, **kwargs):
        build(self, *args, fsdp_plugin=fsdp_plugin, **kwargs)
        if fsdp_plugin:
            self.distributed_type = state.PartialState().distributed_type = DistributedType.FSDP
            self.fsdp_plugin = fsdp_plugin

    with mock.patch.object(state.AcceleratorState, "__init__", as_fsdp), mock.patch.dict(os.environ):
        yield


def _parallelism():
    from accelerate.parallelism_config import ParallelismConfig

    return ParallelismConfig(dp_replicate_size=dist.get_world_size() // 2, dp_shard_size=2)


def _trainer(rank, folder, optimizer, local_steps, kind, on_cpu=True):
    from transformers import GPT2LMHeadModel

    def run(name, resume=None, compressed=True):
        settings = {"fsdp": True, "fsdp_config": {"version": 2, "state_dict_type": kind}, "save_steps": 6}
        settings |= {"use_cpu": on_cpu, "ddp_backend": dist.get_backend()}
        trainer = trainer_for(
            rank,
            folder / name,
            optimizer,
            parallelism_config=_parallelism(),
            save_strategy="steps",
            **settings,
        )
        compression = compressed and compress(trainer, local_steps=local_steps)
        with our_warnings() as caught:
            trainer.train(resume_from_checkpoint=resume)
        assert not caught and is_sharded(next(trainer.model.parameters()))
        assert not compressed or (compression.state.stats.steps == 12 and compression.state.stats.bits < 6)
        dist.barrier()
        return trainer, weights_of(trainer.model), trainer.evaluate()["eval_loss"]

    with fsdp_on_a_cpu() if on_cpu else contextlib.nullcontext():
        _, weights, loss = run("whole")
        trainer, resumed, _ = run("resumed", str(folder / "whole" / "checkpoint-6"))
        assert torch.equal(weights, resumed) and same_on_all_ranks(weights)
        trainer.accelerator.state.fsdp_plugin.set_state_dict_type("FULL_STATE_DICT")
        trainer.save_model(str(folder / "final"))
        dist.barrier()
        for export in [folder / "final", *[folder / "whole" / "checkpoint-12"] * (kind == "FULL_STATE_DICT")]:
            assert torch.equal(flat(GPT2LMHeadModel.from_pretrained(export).parameters()), weights)
        if (optimizer, local_steps) == ("adamw", 1):
            assert loss == pytest.approx(run("plain", compressed=False)[2], rel=0.01)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("size", "optimizer", "local_steps", "kind"),
    [
        (2, "adamw", 1, "SHARDED_STATE_DICT"),
        (2, "adiana", 1, "FULL_STATE_DICT"),
        (4, "adamw", 4, "SHARDED_STATE_DICT"),
    ],
)
def test_the_trainers_fsdp_resumes_exactly_and_exports_what_it_evaluated(
    ranks, tmp_path, size, optimizer, local_steps, kind
):
    ranks(size, _trainer, tmp_path, optimizer, local_steps, kind)


def accelerate_script(rank, folder, name, settings, sharded):
    from accelerate import Accelerator, FullyShardedDataParallelPlugin

    as_under_torchrun(rank)
    plugin = FullyShardedDataParallelPlugin(fsdp_version=2) if sharded else None
    accelerator = Accelerator(
        cpu=True, fsdp_plugin=plugin, parallelism_config=_parallelism() if sharded else None
    )
    model, optimizer = accelerator.prepare(net := mlp(), OPTIMIZERS[name](net.parameters()))
    state = torch_acgd.register(model, optimizer, **settings)
    accelerator.register_for_checkpointing(state)
    methods = {"save": lambda: accelerator.save_state(folder), "load": lambda: accelerator.load_state(folder)}
    return types.SimpleNamespace(
        model=model, optimizer=optimizer, state=state, backward=accelerator.backward, **methods
    )


def fabric_script(rank, folder, name, settings, sharded):
    options = (
        {"devices": dist.get_world_size(), "strategy": "ddp", "plugins": [RunningRanks()]}
        if dist.is_initialized()
        else {}
    )
    fabric = L.Fabric(accelerator="cpu", **options)
    fabric.launch()
    model, optimizer = fabric.setup(net := mlp(), OPTIMIZERS[name](net.parameters()))
    parts = {
        "model": model,
        "optimizer": optimizer,
        "hook": torch_acgd.register(model, optimizer, **settings),
    }
    methods = {
        "save": lambda: fabric.save(folder / "run.pt", parts),
        "load": lambda: fabric.load(folder / "run.pt", parts),
    }
    return types.SimpleNamespace(
        model=model, optimizer=optimizer, state=parts["hook"], backward=fabric.backward, **methods
    )


def _script(rank, folder, script, name, settings, sharded=False):
    ends = []
    for resumes in (False, True):
        with fsdp_on_a_cpu() if sharded else contextlib.nullcontext(), our_warnings() as caught:
            run = script(rank, folder, name, settings, sharded)
            if resumes:
                run.load()
            for step in range(run.state.step, 13):
                run.optimizer.zero_grad()
                run.backward(loss_at(run.model, step, rank))
                run.optimizer.step()
                if step == 5:
                    run.save()
            run.state.synchronize()
        assert not caught and run.state.step == 13
        ends.append(weights_of(run.model))
        if dist.is_initialized():
            dist.barrier()
    assert torch.equal(*ends)


@pytest.mark.parametrize("script", [accelerate_script, fabric_script])
@pytest.mark.parametrize(
    ("size", "name", "settings"),
    [(2, "adiana", {}), (2, "adamw", {"local_steps": 4}), (1, "adamw", {"local_steps": 4})],
)
def test_a_frameworks_own_save_resumes_bit_for_bit_also_in_one_process(
    ranks, tmp_path, script, size, name, settings
):
    ranks(size, _script, tmp_path, script, name, settings, backend="gloo" if size > 1 else None)


@pytest.mark.slow
def test_accelerate_shards_with_local_steps_across_replicas(ranks, tmp_path):
    ranks(4, _script, tmp_path, accelerate_script, "adamw", {"local_steps": 4}, True)


def _beside_plain(rank, folder, script):
    from safetensors.torch import load_file

    def held_out(settings):
        run = script(rank, folder, "adamw", settings, False)
        for step in range(20):
            run.optimizer.zero_grad()
            run.backward(loss_at(run.model, step, rank))
            run.optimizer.step()
        return run, held_out_loss(run.model)

    with mock.patch.object(torch_acgd, "register", return_value=nn.Identity()):
        plain = held_out({})[1]
    run, loss = held_out({})
    run.save()
    dist.barrier()
    in_one_file = script is fabric_script
    weights = (
        torch.load(folder / "run.pt")["model"] if in_one_file else load_file(folder / "model.safetensors")
    )
    (exported := mlp()).load_state_dict({name.removeprefix("module."): x for name, x in weights.items()})
    assert loss == held_out_loss(exported) == pytest.approx(plain, rel=0.01) and loss != plain


@pytest.mark.slow
@pytest.mark.parametrize("script", [accelerate_script, fabric_script])
def test_a_script_keeps_its_plain_loss_and_saves_the_model_that_it_evaluated(ranks, tmp_path, script):
    ranks(2, _beside_plain, tmp_path, script)


def _model_alone(rank, folder):
    run = fabric_script(rank, folder, "adamw", {"local_steps": 4}, False)
    with our_warnings() as caught:
        for step in range(3):
            run.backward(loss_at(run.model, step, rank))
            run.optimizer.step()
            if step == 1:
                L.Fabric(accelerator="cpu").save(folder / f"{rank}.pt", {"model": run.model})
    assert not caught


def test_a_rank_may_save_its_own_weights_without_the_state(ranks, tmp_path):
    ranks(2, _model_alone, tmp_path)
