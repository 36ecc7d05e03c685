"""A plain DDP loop with compressed gradients.

torchrun --standalone --nproc-per-node 2 examples/ddp.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler
from torchvision import datasets, transforms

import torch_acgd
from torch_acgd import ADIANA

parser = argparse.ArgumentParser()
parser.add_argument("--data", default="data", help="the folder where torchvision keeps Fashion-MNIST")
parser.add_argument("--epochs", type=int, default=1)
args = parser.parse_args()

gpus = torch.cuda.device_count()
device = torch.device(f"cuda:{int(os.environ['LOCAL_RANK']) % gpus}" if gpus else "cpu")
if gpus:
    torch.cuda.set_device(device)
# NCCL needs a GPU for each rank. Under gloo, ranks can share one.
dist.init_process_group("nccl" if gpus >= int(os.environ["LOCAL_WORLD_SIZE"]) else "gloo")

if os.environ["LOCAL_RANK"] == "0":
    datasets.FashionMNIST(args.data, download=True)
dist.barrier()
transform = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.286, 0.353)])
train = datasets.FashionMNIST(args.data, train=True, transform=transform)
test = datasets.FashionMNIST(args.data, train=False, transform=transform)
sampler = DistributedSampler(train)

layers = [nn.Flatten(), nn.Linear(train.data[0].numel(), 512), nn.ReLU(), nn.Linear(512, 10)]
model = DistributedDataParallel(nn.Sequential(*layers).to(device))

optimizer = ADIANA(model.parameters())  # in place of SGD with momentum
state = torch_acgd.register(model, optimizer)  # gradients now travel compressed

for epoch in range(args.epochs):
    sampler.set_epoch(epoch)
    for x, y in DataLoader(train, batch_size=64, sampler=sampler):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x.to(device)), y.to(device)).backward()
        optimizer.step()

    with optimizer.evaluating(), torch.no_grad():  # swaps in the evaluation weights
        guesses = torch.cat([model.module(x.to(device)).argmax(1).cpu() for x, _ in DataLoader(test, 1000)])
    if dist.get_rank() == 0:
        print(f"epoch {epoch}: test accuracy {(guesses == test.targets).float().mean():.1%}\n{state.stats}")

dist.destroy_process_group()
