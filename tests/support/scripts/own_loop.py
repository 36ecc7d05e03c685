"""It knows nothing of torch_acgd. Its optimizer comes before DDP, and rank 0 alone prints, validates and saves."""

import builtins
import sys
from pathlib import Path

import torch
from torch.distributed import destroy_process_group, get_rank, init_process_group
from torch.nn.utils import clip_grad_norm_


def loss_of(model, seed):
    x = torch.randn(32, 65, generator=torch.Generator().manual_seed(seed))
    return (model(x[:, 1:]).flatten() - x[:, 1:4].sum(1) - x[:, 0] / 2).square().mean()


def main(last_step, ending):
    init_process_group("gloo")
    builtins.print = lambda *words, real=print, **options: get_rank() or real(*words, **options)
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.Tanh(), torch.nn.Linear(64, 1))
    optimizer, first_step = torch.optim.AdamW(net.parameters()), 0
    if Path("run.pt").exists():
        weights, moments, first_step = torch.load("run.pt")
        net.load_state_dict(weights)
        optimizer.load_state_dict(moments)
    model = torch.nn.parallel.DistributedDataParallel(net)
    for step in range(first_step, last_step):
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 200)
        loss_of(model, 2 * step + get_rank()).backward()
        clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
    if get_rank() == 0:
        torch.save([net.state_dict(), optimizer.state_dict(), last_step], "run.pt")
        with torch.no_grad():
            print(sum(loss_of(net.eval(), 1000 + batch).item() for batch in range(50)) / 50)
    if ending == "destroy":
        destroy_process_group()


main(int(sys.argv[1]), sys.argv[2])
