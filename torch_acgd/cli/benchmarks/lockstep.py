"""``bench --suite trl``: whether a trainer makes its ranks wait for each other under local steps.

The ranks take turns to sleep in a step. A collective in each step would double the time on two ranks.
"""

import argparse
import os
import tempfile
import time
from typing import Any

import torch
import torch.distributed as dist

from ..report import Report, table
from .launch import launch
from .tasks import PRETRAINED

LOCAL_STEPS, _STEPS, _SLEEP_SECONDS = 16, 48, 0.4


def _seconds_a_step(kind: Any, config: Any) -> float:
    from datasets import Dataset
    from transformers import (
        AutoTokenizer,
        LlamaConfig,
        LlamaForCausalLM,
        TrainerCallback,
        default_data_collator,
    )

    from ...huggingface import compress

    times: list[float] = []

    class Sleeper(TrainerCallback):
        def on_step_begin(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
            times.append(time.perf_counter())
            time.sleep(_SLEEP_SECONDS * (state.global_step % args.world_size == args.process_index))

    torch.manual_seed(0)
    sizes: dict[str, Any] = {
        "hidden_size": 64,
        "intermediate_size": 128,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
    }
    rows = torch.randint(100, (256, 16)).tolist()
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "use_cpu": True,
            "bf16": False,
            "ddp_backend": "gloo",
            "save_strategy": "no",
            "logging_strategy": "no",
        }
        trainer = kind(
            LlamaForCausalLM(LlamaConfig(vocab_size=100, **sizes)),
            args=config(
                folder, max_steps=_STEPS + 1, gradient_checkpointing=False, disable_tqdm=True, **options
            ),
            train_dataset=Dataset.from_dict({"input_ids": rows, "labels": rows}),
            processing_class=AutoTokenizer.from_pretrained(PRETRAINED, eos_token="[SEP]"),
            data_collator=default_data_collator if config.__name__ == "TrainingArguments" else None,
            callbacks=[Sleeper()],
        )
        compress(trainer, local_steps=LOCAL_STEPS)
        trainer.train()
    return (times[-1] - times[LOCAL_STEPS]) / (_STEPS - LOCAL_STEPS)


def compare() -> dict[str, float]:
    """Each trainer's seconds a step, after the first round."""
    from transformers import Trainer, TrainingArguments
    from trl import SFTConfig, SFTTrainer

    rank, size = str(dist.get_rank()), str(dist.get_world_size())
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE=size, LOCAL_WORLD_SIZE=size)
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="1")  # unused, since the group exists
    return {
        "Trainer": _seconds_a_step(Trainer, TrainingArguments),
        "SFTTrainer": _seconds_a_step(SFTTrainer, SFTConfig),
    }


def run(args: argparse.Namespace) -> Report:
    seconds = launch(compare, args.ranks)
    rows = [(name, f"{1e3 * each:.0f}", f"{each / seconds['Trainer']:.2f}") for name, each in seconds.items()]
    return Report(table((f"H={LOCAL_STEPS}", "ms a step", "Against the Trainer"), rows), {"seconds": seconds})
