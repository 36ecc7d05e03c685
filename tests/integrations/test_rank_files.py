"""In rounds, a trainer's checkpoint keeps each worker's part in a file of its own, and sends nothing large."""

import shutil
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from local import our_warnings
from models import all_equal, flat

from tests.integrations.test_huggingface import compress, trainer_for
from tests.integrations.test_lightning import Model, fit
from torch_acgd.comm.communicator import Communicator
from torch_acgd.lightning import CompressedTraining

ROUNDS = {"local_steps": 5, "delay": 2}


def _lightning(rank, folder, node_size):
    def run(epochs, saver, resume=None):
        model, compression = Model("adamw"), CompressedTraining(node_size=node_size, **ROUNDS)
        trainer = fit(model, epochs, saver, resume and folder / resume, compression, limit_val_batches=0)
        return flat(model.parameters()), model.warnings, trainer

    def names(pattern):
        dist.barrier()
        return sorted(path.name for path in folder.glob(pattern))

    saver = ModelCheckpoint(
        folder, "{step}", every_n_train_steps=4, save_last="link", save_on_train_epoch_end=False
    )
    with mock.patch.object(Communicator, "gather", side_effect=AssertionError):
        whole, _, trainer = run(3, [ModelCheckpoint(folder / "all", "{step}", save_top_k=-1), saver])
        trainer.save_checkpoint(folder / "all" / "after the fit.ckpt")
    assert names("*.*") == ["last.ckpt", "step=16.ckpt", "step=16.ckpt.torch_acgd"]
    assert names("*.torch_acgd/*") == ["torch_acgd_rank_0.pt", f"torch_acgd_rank_{node_size}.pt"]
    assert not run(3, [], "last.ckpt")[1]
    resumed, warned, _ = run(3, [], "all/step=6.ckpt")
    assert torch.equal(whole, resumed) and not warned
    dist.barrier()
    shutil.rmtree(folder / "all" / "step=6.ckpt.torch_acgd", ignore_errors=True)
    dist.barrier()
    resumed, warned, _ = run(3, [], "all/step=6.ckpt")
    assert "lacks a rank's file" in warned[0]
    return whole, resumed


def _trainer(rank, folder, node_size):
    def run(name, resume=None):
        trainer = trainer_for(rank, folder / name, save_strategy="steps", save_steps=6)
        compress(trainer, node_size=node_size, **ROUNDS)
        with our_warnings() as caught:
            trainer.train(resume_from_checkpoint=resume and str(resume))
        dist.barrier()
        return flat(trainer.model.parameters()), caught

    whole, checkpoint = run("whole")[0], folder / "whole" / "checkpoint-6"
    resumed, warned = run("resumed", checkpoint)
    assert torch.equal(whole, resumed) and not warned
    files = sorted(checkpoint.glob("torch_acgd_rank_*"))
    assert [file.stem[-1] for file in files] == ["0", str(node_size)]
    dist.barrier()
    for file in files:
        file.unlink(missing_ok=True)
    resumed, warned = run("without", checkpoint)
    assert "lacks a rank's file" in warned[0]
    return whole, resumed


@pytest.mark.parametrize("trainer", [_lightning, _trainer])
@pytest.mark.parametrize("node_size", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_it_resumes_exactly_with_the_files_and_from_rank_0s_part_without(ranks, tmp_path, trainer, node_size):
    whole, without_files = zip(*ranks(2 * node_size, trainer, tmp_path, node_size), strict=True)
    assert all_equal(whole) and all_equal(without_files)
    assert 0 < (without_files[0] - whole[0]).norm() < 0.2 * whole[0].norm()
