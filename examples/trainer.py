"""Fine-tunes DistilGPT2 with Hugging Face's Trainer. With --plain it leaves compression out, for comparison.

torchrun --standalone --nproc-per-node 2 examples/trainer.py --text book.txt
"""

import argparse
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_acgd.huggingface import compress

parser = argparse.ArgumentParser()
parser.add_argument("--text", type=Path, required=True)
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--folder", default="trainer-output", help="takes the checkpoints and the final model")
parser.add_argument("--resume", help="a checkpoint's folder")
parser.add_argument("--plain", action="store_true")
args = parser.parse_args()

tokens = AutoTokenizer.from_pretrained(args.model)(args.text.read_text("utf-8"), verbose=False).input_ids
examples = [{"input_ids": window, "labels": window} for window in torch.tensor(tokens).unfold(0, 64, 64)]
held_out = min(64, len(examples) // 10)

settings = TrainingArguments(
    args.folder,
    max_steps=args.steps,
    save_steps=args.steps // 2,
    learning_rate=1e-4,
    per_device_train_batch_size=2,
    seed=args.seed,
    use_cpu=not torch.cuda.is_available(),
    ddp_backend="nccl" if torch.cuda.is_available() else "gloo",
    ddp_find_unused_parameters=False,
)
model = AutoModelForCausalLM.from_pretrained(args.model)
trainer = Trainer(model, settings, train_dataset=examples[held_out:], eval_dataset=examples[:held_out])
compression = None if args.plain else compress(trainer)

trainer.train(resume_from_checkpoint=args.resume)
trainer.save_model()
trainer.accelerator.print(f"held-out loss {trainer.evaluate()['eval_loss']:.4f}")
if compression and compression.state:
    trainer.accelerator.print(compression.state.stats)
trainer.accelerator.end_training()
