"""One replica of a run that goes on while replicas die and join. Start the Lighthouse, and then a few of these.

torchft_lighthouse --min_replicas 1 --bind 127.0.0.1:29510
python examples/replicas.py

Kill any of them, or the Lighthouse, and start it again. On several machines, also set TORCH_ACGD_SECRET.
"""

import argparse
import math
import time

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_acgd

parser = argparse.ArgumentParser()
parser.add_argument("--lighthouse", default="127.0.0.1:29510")
parser.add_argument("--min-replicas", type=int, default=1)
parser.add_argument("--steps", type=int, default=10_000)
args = parser.parse_args()

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
images = pixels.float() / 16
torch.seed()  # each replica draws its own batches, and its first weights do not matter
torch.set_num_threads(1)
model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 10))
optimizer = torch.optim.AdamW(model.parameters())
state = torch_acgd.register(
    model, optimizer, local_steps=32, lighthouse=args.lighthouse, min_replicas=args.min_replicas
)
print(f"Joined at step {state.step}")

while state.step < args.steps:  # state.step can jump, so both the loop and the learning rate go by it
    optimizer.param_groups[0]["lr"] = 5e-4 * (1 + math.cos(math.pi * state.step / args.steps))
    rows = torch.randint(1500, (32,))
    optimizer.zero_grad()
    loss = nn.functional.cross_entropy(model(images[rows]), labels[rows])
    loss.backward()
    optimizer.step()
    time.sleep(0.02)  # as if the model were larger, which leaves you time to interfere
    if state.step % 100 == 0:
        print(f"Step {state.step}: {state.stats.replicas} replicas, loss {loss.item():.3f}")

state.finish()
accuracy = (model(images[1500:]).argmax(1) == labels[1500:]).float().mean()
print(f"Test accuracy {accuracy:.1%}. {state.stats}")
