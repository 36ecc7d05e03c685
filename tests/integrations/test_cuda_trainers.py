"""Short runs of Lightning, the Trainer and Accelerate on GPUs. These skip where there is no GPU."""

import pytest
import torch
import torch.distributed as dist
from gpus import KIND, in_groups, needs_gpu, on_ranks
from local import OPTIMIZERS, held_out_loss
from models import all_equal, flat, mlp

import torch_acgd

pytestmark = needs_gpu
pytest.importorskip("lightning")


def _fit(rank, device, folder, precision, optimizer, settings):
    import lightning as L
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.strategies import DDPStrategy
    from recorded import RunningRanks

    from tests.integrations.test_lightning import QUIET, Model
    from torch_acgd.lightning import CompressedTraining

    def fit(name, resume=None):
        model, size = Model(optimizer), dist.get_world_size()
        strategy = DDPStrategy(
            parallel_devices=[device] * size,
            cluster_environment=RunningRanks(),
            process_group_backend=dist.get_backend(),
        )
        callbacks = [CompressedTraining(**settings), ModelCheckpoint(folder / name, "{step}", save_top_k=-1)]
        trainer = L.Trainer(
            **QUIET | {"accelerator": KIND},
            strategy=strategy,
            precision=precision,
            max_epochs=4,
            callbacks=callbacks,
            use_distributed_sampler=False,
        )
        trainer.fit(model, ckpt_path=resume, weights_only=True)
        trainer.save_checkpoint(folder / name / "after the fit.ckpt")  # the model is on the CPU by now
        assert held_out_loss(model.net) < 0.9 * held_out_loss(mlp())
        return flat(model.parameters()).cpu()

    whole, resumed = fit("whole"), fit("resumed", folder / "whole" / "step=12.ckpt")
    assert torch.equal(whole, resumed)
    return whole


@in_groups("gloo-2", "nccl-2")
@pytest.mark.parametrize(
    ("precision", "optimizer", "settings"),
    [("bf16-mixed", "adamw", {}), ("bf16-true", "adiana", {}), ("bf16-mixed", "adamw", {"local_steps": 3})],
)
def test_a_fit_learns_and_resumes_exactly(tmp_path, group, precision, optimizer, settings):
    assert all_equal(on_ranks(group, _fit, tmp_path, precision, optimizer, settings))


def _sharded_lightning(rank, device, *args):
    from tests.integrations import test_sharded_trainers

    test_sharded_trainers._lightning(rank, *args, device)


@pytest.mark.parametrize(
    ("group", "optimizer", "local_steps"), [("nccl-2", "adiana", 1), ("nccl-4", "adamw", 4)]
)
def test_a_sharded_fit_resumes_exactly_and_exports_what_it_validated(tmp_path, group, optimizer, local_steps):
    on_ranks(group, _sharded_lightning, tmp_path, optimizer, local_steps, True)


def _sharded_trainer(rank, device, folder, local_steps):
    from tests.integrations import test_sharded_trainers

    test_sharded_trainers._trainer(
        rank, folder, "adamw", local_steps, "SHARDED_STATE_DICT", device.type == "cpu"
    )


@pytest.mark.parametrize(("group", "local_steps"), [("nccl-2", 1), ("nccl-4", 4)])
def test_the_trainers_fsdp_resumes_exactly_and_exports_what_it_evaluated(tmp_path, group, local_steps):
    pytest.importorskip("transformers", "5.27")
    pytest.importorskip("accelerate", "1.16")
    on_ranks(group, _sharded_trainer, tmp_path, local_steps)


def _accelerate(rank, device, folder, settings):
    from accelerate import Accelerator

    from tests.integrations.test_huggingface import as_under_torchrun

    ends = []
    for resumes in (False, True):
        as_under_torchrun(rank)
        accelerator = Accelerator(cpu=device.type == "cpu", mixed_precision="bf16")
        model, optimizer = accelerator.prepare(net := mlp(), OPTIMIZERS["adamw"](net.parameters()))
        state = torch_acgd.register(model, optimizer, **settings)
        accelerator.register_for_checkpointing(state)
        if resumes:
            accelerator.load_state(folder)
        for step in range(state.step, 24):
            x = torch.randn(16, 20, generator=torch.Generator().manual_seed(100 * step + rank)).to(device)
            optimizer.zero_grad()
            accelerator.backward((model(x) - x[:, :3].sum(1, keepdim=True)).square().mean())
            optimizer.step()
            if step == 5:
                accelerator.save_state(folder)
        state.synchronize()
        ends.append(flat(net.parameters()).cpu())
        dist.barrier()
    assert torch.equal(*ends) and held_out_loss(net.cpu()) < 0.9 * held_out_loss(mlp())
    return ends[0]


@pytest.mark.parametrize(("group", "settings"), [("nccl-2", {}), ("nccl-2", {"local_steps": 4})])
def test_an_accelerate_script_learns_and_resumes_exactly(tmp_path, group, settings):
    pytest.importorskip("accelerate", "1.16")
    assert all_equal(on_ranks(group, _accelerate, tmp_path, settings))
