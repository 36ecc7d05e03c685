"""Fine-tunes MiniLM with Hugging Face's Trainer to tell a text's lines from the same with their words shuffled.

torchrun --standalone --nproc-per-node 2 examples/classifier.py --text book.txt
"""

import argparse
import random
from pathlib import Path

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer, TrainingArguments

from torch_acgd.huggingface import compress

parser = argparse.ArgumentParser()
parser.add_argument("--text", type=Path, required=True)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--compressor")
parser.add_argument("--local-steps", type=lambda text: text if text == "auto" else int(text), default=1)
parser.add_argument("--plain", action="store_true", help="leaves compression out, for comparison")
args = parser.parse_args()

tokenizer = AutoTokenizer.from_pretrained(args.model)
lines = [words for words in map(str.split, args.text.read_text("utf-8").splitlines()) if len(words) > 6]
shuffle = random.Random(0).shuffle
shuffle(lines)
examples = []
for index, words in enumerate(lines[:9000]):
    if is_shuffled := index % 2:
        shuffle(words)
    examples.append({**tokenizer(" ".join(words), truncation=True, max_length=16), "labels": is_shuffled})
split = len(examples) * 7 // 9

torch.manual_seed(args.seed)
model = AutoModelForSequenceClassification.from_pretrained(args.model, num_labels=2)
settings = TrainingArguments(
    "trainer-output",
    max_steps=args.steps,
    save_strategy="no",
    learning_rate=1e-4,
    per_device_train_batch_size=16,
    seed=args.seed,
    use_cpu=not torch.cuda.is_available(),
    ddp_backend="nccl" if torch.cuda.is_available() else "gloo",
)
trainer = Trainer(
    model, settings, train_dataset=examples[:split], eval_dataset=examples[split:], processing_class=tokenizer
)
compression = (
    None if args.plain else compress(trainer, compressor=args.compressor, local_steps=args.local_steps)
)

trainer.train()
trainer.accelerator.print(f"held-out loss {trainer.evaluate()['eval_loss']:.4f}")
if compression and compression.state:
    trainer.accelerator.print(compression.state.stats)
trainer.accelerator.end_training()
