"""`compress`, under a real Trainer, and the recipes for Accelerate."""

import contextlib
import logging
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from local import collectives_so_far, held_out_loss, our_warnings
from models import DDP, all_equal, flat, given, loss_at, mlp, ratio_of_gradients, train

import torch_acgd
from torch_acgd import ADIANA

OPTIMIZERS = {"adamw": lambda params: None, "adiana": lambda params: ADIANA(params, 3e-3, adaptive=True)}


def as_under_torchrun(rank):
    from accelerate.state import AcceleratorState, GradientState

    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
    if dist.is_initialized():
        size = str(dist.get_world_size())
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=size, LOCAL_WORLD_SIZE=size)
        os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="1")  # unused, since the group exists


def gpt2(lora=False):
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    ends = {"bos_token_id": 0, "eos_token_id": 0}
    model = GPT2LMHeadModel(GPT2Config(vocab_size=50, n_positions=16, n_embd=64, n_layer=1, n_head=2, **ends))
    if lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=2, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True))
    return model


def trainer_for(rank, folder, optimizer="adamw", lora=False, **settings):
    """The model learns to count, from a random start."""
    from transformers import Trainer, TrainingArguments

    as_under_torchrun(rank)
    rows = (torch.randperm(50, generator=torch.Generator().manual_seed(0))[:48, None] + torch.arange(16)) % 50
    data, model = [{"input_ids": row, "labels": row} for row in rows], gpt2(lora)
    usual = {"max_steps": 12, "learning_rate": 3e-3, "per_device_train_batch_size": 2, "save_strategy": "no"}
    usual |= {"use_cpu": True, "disable_tqdm": True, "ddp_backend": "gloo" if dist.is_initialized() else None}
    args = TrainingArguments(str(folder), **usual | settings)
    given = {"optimizers": (OPTIMIZERS[optimizer]([p for p in model.parameters() if p.requires_grad]), None)}
    if "fsdp" in settings and optimizer == "adiana":  # the Trainer must then build it
        given = {"optimizer_cls_and_kwargs": (ADIANA, {"lr": 3e-3, "adaptive": True})}
    return Trainer(model, args, train_dataset=data[8:], eval_dataset=data[:8], **given)


def compress(trainer, **keywords):
    from torch_acgd.huggingface import compress

    return compress(trainer, **keywords)


def _like_plain(rank, folder):
    plain, ours = (trainer_for(rank, folder, gradient_accumulation_steps=2) for _ in range(2))
    compress(ours, compressor="none")
    for trainer in (plain, ours):
        torch.manual_seed(rank)
        trainer.train()
    torch.testing.assert_close(
        flat(ours.model.parameters()), flat(plain.model.parameters()), atol=1e-5, rtol=0
    )


def test_uncompressed_equals_the_plain_trainer(ranks, tmp_path):
    ranks(2, _like_plain, tmp_path)


def _resume(rank, folder, keywords, settings):
    def run(name, resume=None):
        saving = {"save_strategy": "steps", "save_steps": 5, "eval_strategy": "steps", "eval_steps": 8}
        trainer = trainer_for(rank, folder / name, logging_steps=4, **saving, **settings)
        compress(trainer, **keywords)
        before = trainer.evaluate()["eval_loss"]
        with our_warnings() as caught:
            trainer.train(resume_from_checkpoint=resume)
        assert not caught and trainer.evaluate()["eval_loss"] < before
        dist.barrier()
        return trainer

    whole, resumed = run("whole"), run("resumed", str(folder / "whole" / "checkpoint-5"))
    logs = [entry for entry in whole.state.log_history if "loss" in entry]
    assert logs[-1]["compression/bytes_saved"] > 0 and logs[-1]["compression/ratio"] > 1.5
    return flat(whole.model.parameters()), flat(resumed.model.parameters())


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keywords", "settings"),
    [
        pytest.param({}, {}, marks=pytest.mark.quick),
        ({}, {"optimizer": "adiana", "bf16": True, "gradient_accumulation_steps": 2}),
        (
            {},
            {
                "optimizer": "adiana",
                "lora": True,
                "gradient_checkpointing": True,
                "ddp_find_unused_parameters": False,
            },
        ),
        ({"local_steps": 4, "delay": 2}, {"gradient_accumulation_steps": 2, "gradient_checkpointing": True}),
        ({"local_steps": 3}, {"optimizer": "adiana", "lora": True}),
    ],
)
def test_a_resumed_run_ends_on_the_same_bits(ranks, tmp_path, keywords, settings):
    assert all_equal([end for pair in ranks(2, _resume, tmp_path, keywords, settings) for end in pair])


def _best_and_again(rank, folder, local_steps):
    from transformers import GPT2LMHeadModel

    # The first.
    best = {
        "load_best_model_at_end": True,
        "metric_for_best_model": "loss",
        "greater_is_better": True,
    }
    steps = {"save_strategy": "steps", "eval_strategy": "steps", "eval_steps": 4, "save_steps": 4}
    trainer = trainer_for(rank, folder, "adiana", **best, **steps)
    compression = compress(trainer, local_steps=local_steps)
    trainer.train()
    first = next(entry["eval_loss"] for entry in trainer.state.log_history if "eval_loss" in entry)
    assert trainer.evaluate()["eval_loss"] == pytest.approx(first, rel=1e-6)
    trainer.save_model(str(folder / "final"))
    dist.barrier()
    for name in ("checkpoint-4", "final"):
        assert torch.equal(
            flat(GPT2LMHeadModel.from_pretrained(folder / name).parameters()),
            flat(trainer.model.parameters()),
        )
    dist.barrier()
    with our_warnings() as caught:
        trainer.train()
    assert not caught and compression.state.stats.steps == 12 and compression.state.stats.ratio > 5
    assert trainer.evaluate()["eval_loss"] < first
    return flat(trainer.model.parameters())


@pytest.mark.parametrize("local_steps", [1, 3])
def test_the_best_model_is_the_one_that_was_evaluated_and_a_second_run_goes_on_from_it(
    ranks, tmp_path, local_steps
):
    assert all_equal(ranks(2, _best_and_again, tmp_path, local_steps))


def _quiet_between_rounds(rank, folder):
    from transformers import TrainerCallback

    class Counter(TrainerCallback):
        def on_step_end(self, *_, **__):
            counts.append(collectives_so_far())

    trainer, counts = trainer_for(rank, folder, max_steps=8), []
    compress(trainer, local_steps=6)
    trainer.add_callback(Counter())
    trainer.train()
    assert len(set(counts[1:5])) == 1 and counts[4] < counts[5] == counts[6]


def test_under_local_steps_nothing_is_sent_between_rounds(ranks, tmp_path):
    ranks(2, _quiet_between_rounds, tmp_path)


def _overflow_and_fewer_ranks(rank, folder):
    trainer = trainer_for(rank, folder, save_strategy="steps", save_steps=6)
    compress(trainer, shift_rate=0.05)
    factors = iter([1, 1, torch.inf if rank else 1, *[1] * 20])
    trainer.model.transformer.ln_f.weight.register_hook(lambda gradient: gradient * next(factors))
    with our_warnings() as caught:
        trainer.train(resume_from_checkpoint=dist.get_world_size() == 3 and str(folder / "checkpoint-6"))
    assert flat(trainer.model.parameters()).isfinite().all()
    return caught, flat(trainer.model.parameters())


def test_an_overflow_is_skipped_and_another_number_of_ranks_resumes(ranks, tmp_path):
    for size, words in ((2, ["skipped step 2"]), (3, ["saved on 2 ranks and loaded on 3", "skipped step 8"])):
        caught, ends = zip(*ranks(size, _overflow_and_fewer_ranks, tmp_path), strict=True)
        assert all_equal(ends) and all(word in text for word, text in zip(words, caught[0], strict=True))


def _alone(rank, folder):
    trainer = trainer_for(rank, folder, "adiana")
    adiana = trainer.optimizer
    with mock.patch.dict(os.environ, WORLD_SIZE="2"), pytest.raises(TypeError, match=r"compress\(trainer\)"):
        torch_acgd.register(trainer.model)
    with pytest.raises(ValueError, match="local_steps cannot be 0"):
        compress(trainer, local_steps=0)
    with mock.patch.object(logging.getLogger("torch_acgd"), "warning") as warning:
        compression = compress(trainer)
        trainer.train()
        trainer.train()
    assert warning.call_count == 1 and compression.state is None and not adiana.training
    with pytest.raises(ValueError, match="already compressed"):
        compress(trainer)


def test_one_process_says_once_that_there_is_nothing_to_compress(ranks, tmp_path):
    ranks(1, _alone, tmp_path, backend=None)


# Accelerate.


def _accelerate(rank, sharded):
    from accelerate import Accelerator
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    as_under_torchrun(rank)
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), mlp()
    if sharded:  # Accelerate's own FSDP plugin needs a GPU, and makes this call
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    else:
        model = accelerator.prepare(model)
    ours = ADIANA(model.parameters(), 0.01)
    optimizer = accelerator.prepare(ours)
    state = torch_acgd.register(model, optimizer, scaler=accelerator.scaler)
    for step in range(60):
        with accelerator.accumulate(model):
            accelerator.backward(loss_at(model, step, rank))
            optimizer.step()
            optimizer.zero_grad()
    with ours.evaluating():
        loss = held_out_loss(model)
    optimizer.eval()
    assert held_out_loss(model) == loss < 0.2 * held_out_loss(mlp()) and ratio_of_gradients(state.stats) > 5
    optimizer.train()
    assert held_out_loss(model) != loss


@pytest.mark.parametrize("sharded", [False, True])
def test_an_accelerate_loop(ranks, sharded):
    ranks(2, _accelerate, sharded)


# When nothing is compressed, something says so.


def _never_synchronized(rank):
    for context, warns in ((contextlib.nullcontext, False), (None, True)):
        model = DDP(mlp())
        state = torch_acgd.register(model)
        with our_warnings() as caught, (context or model.no_sync)():
            train(model, torch.optim.AdamW(model.parameters(), fused=True), range(8), rank)
            with model.no_sync():  # accumulation is no reason to warn
                for step in range(5):
                    loss_at(model, step).backward()
        assert ["local_steps" in text for text in caught] == [True] * (warns and rank == 0)
        assert state.stats.steps == (0 if warns else 8)


def test_steps_under_no_sync_draw_one_warning(ranks):
    ranks(2, _never_synchronized)


def _one_shard(rank):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    fully_shard(model := mlp(), mesh=init_device_mesh("cpu", (1,)))
    with pytest.warns(UserWarning, match="two-dimensional mesh"):
        torch_acgd.register(model)


def test_a_shard_group_of_one_rank_draws_a_warning(ranks):
    ranks(1, _one_shard)


def _narrow_adapters(rank):
    for compressor, explains in (("balanced:2", False), ("rotated:2", rank == 0)):
        with mock.patch.object(logging.getLogger("torch_acgd"), "warning") as warning:
            _, state = given([(2, 384), (384, 2)] * 12, compressor=compressor)
        assert warning.called == explains
        rows = state.report().parameters
        assert compressor != "balanced:2" or sum(4 * r.numel for r in rows) > 4 * sum(r.nbytes for r in rows)


def test_lora_of_rank_2_is_compressed_or_one_line_says_why_not(ranks):
    ranks(2, _narrow_adapters)
