"""A Trainer's checkpoint can be trusted: with leftovers, damage, a kill in mid-save, and a disk for each machine."""

import os
import shutil
import signal
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from local import our_warnings
from models import all_equal, flat

from tests.integrations.test_huggingface import compress, trainer_for
from torch_acgd.integrations import rank_files

SAVING = {"save_strategy": "steps", "save_steps": 6}
LOCAL = {"local_steps": 4}


def run(rank, folder, keywords, resume=None, **settings):
    trainer = trainer_for(rank, folder, **SAVING | settings)
    if keywords is not None:
        compress(trainer, **keywords)
    with our_warnings() as caught:
        trainer.train(resume_from_checkpoint=resume)
    dist.barrier()
    return flat(trainer.model.parameters()), caught, trainer


def _leftovers(rank, folder, second):
    run(rank, folder / "used", LOCAL, learning_rate=3e-2)
    ends = []
    for name in ("used", "fresh"):
        run(rank, folder / name, second)
        ends.append(run(rank, folder / "out", LOCAL, str(folder / name / "checkpoint-6"))[:2])
    assert torch.equal(ends[0][0], ends[1][0]) and not ends[0][1]


@pytest.mark.parametrize("second", [None, LOCAL | {"save_shifts": False}])
def test_files_that_another_run_left_in_the_folder_are_never_used(ranks, tmp_path, second):
    ranks(2, _leftovers, tmp_path, second)


def _damage(rank, folder):
    *_, whole = run(rank, folder, LOCAL, logging_steps=4)
    good = folder / "checkpoint-6"
    for name in ("torch_acgd_rank_1.pt", "torch_acgd.pt", "trainer_state.json"):
        broken = folder / f"without {name}" / "checkpoint-6"
        if rank == 0:
            shutil.copytree(good, broken)
            os.truncate(broken / name, 100)
        dist.barrier()
        with pytest.raises(ValueError, match=f"{name} is .*damaged.*earlier checkpoint"):
            run(rank, folder / "out", LOCAL, str(broken))
    *_, resumed = run(rank, folder / "out", LOCAL, str(good), logging_steps=4)
    last, resumed_last = (each.state.log_history[-1] for each in (whole, resumed))
    for name in ("rounds", "local_steps", "bits", "bytes_saved"):
        assert resumed_last[f"compression/{name}"] == last[f"compression/{name}"] > 1
    assert "compression/seconds_saved" in last


def test_a_damaged_file_is_named_on_all_ranks_and_a_sound_one_carries_the_totals_on(ranks, tmp_path):
    ranks(2, _damage, tmp_path)


def _killed(rank, folder):
    write = rank_files.write

    def dying(file, *args):
        if rank == 1 and file.parent.name == "checkpoint-12":
            os.kill(os.getpid(), signal.SIGKILL)
        write(file, *args)

    with mock.patch.object(rank_files, "write", dying), pytest.raises(RuntimeError):
        run(rank, folder, LOCAL, save_total_limit=1)


def _after_the_kill(rank, folder):
    assert (folder / "killed" / "checkpoint-12").exists()
    return [run(rank, folder / name, LOCAL, name == "killed")[0] for name in ("killed", "whole")]


def test_a_kill_in_mid_save_leaves_the_last_checkpoint_usable(ranks, tmp_path):
    ranks(2, _killed, tmp_path / "killed", may_die=[1])
    assert all_equal([end for ends in ranks(2, _after_the_kill, tmp_path) for end in ends])


def _own_disks(rank, folder):
    from transformers import TrainingArguments

    with mock.patch.object(TrainingArguments, "local_process_index", 0):  # each rank is a machine
        whole = run(rank, disk := folder / f"disk {rank}", LOCAL, save_on_each_node=True)[0]
        shutil.rmtree(disk / "checkpoint-12") if rank else None
        resumed, caught, _ = run(rank, disk, LOCAL, True, save_on_each_node=True)
        assert torch.equal(whole, resumed) and not caught
        run(rank, disk := folder / f"one disk {rank}", LOCAL)
        for resume in (True, str(disk / "checkpoint-6")):
            with pytest.raises(ValueError, match="save_on_each_node=True"):
                run(rank, disk, LOCAL, resume)


def test_machines_with_a_disk_each_resume_or_are_told_how(ranks, tmp_path):
    ranks(2, _own_disks, tmp_path)


def _shorter_than_a_round(rank, folder):
    from transformers import GPT2LMHeadModel

    start = flat(trainer_for(rank, folder).model.parameters())
    _, caught, _ = run(rank, folder, {"local_steps": 16})
    assert any("longer than this run of 12 steps" in text for text in caught) == (rank == 0)
    assert not torch.equal(flat(GPT2LMHeadModel.from_pretrained(folder / "checkpoint-6").parameters()), start)


def test_the_runs_length_is_used_from_the_start(ranks, tmp_path):
    ranks(2, _shorter_than_a_round, tmp_path)
