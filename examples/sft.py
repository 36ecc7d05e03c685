"""Fine-tunes GPT-2, of 124M parameters, with TRL. With --plain it leaves compression out, for comparison.

torchrun --standalone --nproc-per-node 2 examples/sft.py --text book.txt
"""

import argparse
import resource
from pathlib import Path

import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer
from trl import SFTConfig, SFTTrainer

from torch_acgd.huggingface import compress

parser = argparse.ArgumentParser()
parser.add_argument("--text", type=Path, required=True)
parser.add_argument("--model", default="openai-community/gpt2")
parser.add_argument("--steps", type=int, default=24)
parser.add_argument("--plain", action="store_true")
args = parser.parse_args()

tokenizer = AutoTokenizer.from_pretrained(args.model)
tokens = torch.tensor(tokenizer(args.text.read_text("utf-8"), verbose=False).input_ids)
data = Dataset.from_dict({"input_ids": tokens.unfold(0, 64, 64).tolist()}).train_test_split(16, seed=0)
on_gpu = torch.cuda.is_available()
settings = SFTConfig(
    "trainer-output",
    max_steps=args.steps,
    save_strategy="no",
    learning_rate=5e-5,
    per_device_train_batch_size=2,
    gradient_checkpointing=False,
    bf16=on_gpu,
    use_cpu=not on_gpu,
    ddp_backend="nccl" if on_gpu else "gloo",
    ddp_find_unused_parameters=False,
)
model = AutoModelForCausalLM.from_pretrained(args.model)
trainer = SFTTrainer(
    model, settings, train_dataset=data["train"], eval_dataset=data["test"], processing_class=tokenizer
)
compression = None if args.plain else compress(trainer, local_steps="auto")

seconds = trainer.train().metrics["train_runtime"]
loss, peak = trainer.evaluate()["eval_loss"], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
trainer.accelerator.print(
    f"held-out loss {loss:.4f} after {seconds:.0f} s, with at most {peak:.2f} GB of host memory"
)
if compression and compression.state:
    trainer.accelerator.print(compression.state.stats)
trainer.accelerator.end_training()
