"""Several machines with a fast link inside each. Only what goes between them is compressed.

On each of two machines, with N = 0 on the one whose address is HOST and N = 1 on the other:

torchrun --nnodes 2 --nproc-per-node 2 --node-rank N --master-addr HOST examples/two_nodes.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_acgd

parser = argparse.ArgumentParser()
parser.add_argument("--steps", type=int, default=120)
parser.add_argument("--local-steps", type=int, default=1, help="steps that a machine takes alone")
args = parser.parse_args()

ranks_here = int(os.environ["LOCAL_WORLD_SIZE"])
on_gpus = torch.cuda.device_count() >= ranks_here
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
if on_gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if on_gpus else "gloo")

images, labels = (torch.tensor(array, device=device) for array in load_digits(return_X_y=True))
images = images.float() / 16
layers = [nn.Linear(64, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)]
model = DistributedDataParallel(nn.Sequential(*layers).to(device))
optimizer = torch.optim.AdamW(model.parameters())
state = torch_acgd.register(model, optimizer, node_size=ranks_here, local_steps=args.local_steps)

torch.manual_seed(dist.get_rank())
for _ in range(args.steps):
    rows = torch.randint(300, len(labels), (16,))  # the first 300 are held out
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
    optimizer.step()

state.synchronize()
if dist.get_rank() == 0:
    accuracy = (model.module(images[:300]).argmax(1) == labels[:300]).float().mean()
    print(f"accuracy {accuracy:.1%}\nBetween machines: {state.stats}")
dist.destroy_process_group()
