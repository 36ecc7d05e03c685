"""Fine-tunes DistilGPT2 with Hugging Face Accelerate. The optimizer stays AdamW; only the hook is ours.

pip install transformers accelerate
torchrun --standalone --nproc-per-node 2 examples/finetune_gpt2.py --text book.txt
"""

import argparse
import itertools
from pathlib import Path

import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_acgd

parser = argparse.ArgumentParser()
parser.add_argument("--text", type=Path, required=True)
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--steps", type=int, default=100)
args = parser.parse_args()

accelerator = Accelerator(cpu=not torch.cuda.is_available())
tokens = AutoTokenizer.from_pretrained(args.model)(args.text.read_text("utf-8"), verbose=False).input_ids
windows = torch.tensor(tokens).unfold(0, 64, 64)
held_out, loader = windows[:8].to(accelerator.device), DataLoader(windows[8:], batch_size=2, shuffle=True)

model = AutoModelForCausalLM.from_pretrained(args.model)
optimizer = torch.optim.AdamW(model.parameters(), lr=5e-5)
model, optimizer, loader = accelerator.prepare(model, optimizer, loader)
state = torch_acgd.register(model, optimizer, scaler=accelerator.scaler)


@torch.no_grad()
def held_out_loss() -> float:
    return model.eval()(held_out, labels=held_out).loss.item()


before = held_out_loss()
model.train()
for batch in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), args.steps):
    optimizer.zero_grad()
    accelerator.backward(model(batch, labels=batch).loss)
    accelerator.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()

accelerator.print(f"held-out loss {before:.3f} -> {held_out_loss():.3f}\n{state.stats}")
accelerator.end_training()
