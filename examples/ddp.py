"""A plain DDP loop with compressed gradients.

torchrun --standalone --nproc-per-node 2 examples/ddp.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_acgd
from torch_acgd import ADIANA
from torch_acgd.bench.data import load_images, normalize

parser = argparse.ArgumentParser()
parser.add_argument("--data", help="folder of Fashion-MNIST's files")
parser.add_argument("--epochs", type=int, default=1)
args = parser.parse_args()

device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
if device.type == "cuda":
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

data = load_images(args.data)
dataset = TensorDataset(normalize(data.train_x), data.train_y)
sampler = DistributedSampler(dataset)
layers = [nn.Flatten(), nn.Linear(data.train_x[0].numel(), 512), nn.ReLU(), nn.Linear(512, 10)]
model = DistributedDataParallel(nn.Sequential(*layers).to(device))

optimizer = ADIANA(model.parameters())  # in place of SGD with momentum
state = torch_acgd.register(model, optimizer)  # gradients now travel at 2 bits

for epoch in range(args.epochs):
    sampler.set_epoch(epoch)
    for x, y in DataLoader(dataset, batch_size=64, sampler=sampler):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x.to(device)), y.to(device)).backward()
        optimizer.step()

    with optimizer.evaluating(), torch.no_grad():
        guesses = model.module(normalize(data.test_x).to(device)).argmax(1).cpu()
    if dist.get_rank() == 0:
        print(f"epoch {epoch}: test accuracy {(guesses == data.test_y).float().mean():.1%}\n{state.stats}")

dist.destroy_process_group()
