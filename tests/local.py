"""What the tests of local steps share."""

import contextlib
import warnings

import torch
import torch.distributed as dist
from models import DDP, loss_at, mlp
from torch import nn

import torch_acgd

OPTIMIZERS = {
    "sgd": lambda params: torch.optim.SGD(params, 0.01, momentum=0.9),
    "adamw": lambda params: torch.optim.AdamW(params, 3e-3),
    "acgd": lambda params: torch_acgd.ACGD(params, 0.01),
    "adiana": lambda params: torch_acgd.ADIANA(params, 0.01),
    "adaptive": lambda params: torch_acgd.ADIANA(params, 3e-3, adaptive=True),
}


def normed(dtype=torch.float32):
    net = mlp()
    net.insert(1, nn.BatchNorm1d(96))
    return net.to(dtype)


def set_up(net=None, optimizer="sgd", ddp=None, **settings):
    model = DDP(net or mlp(), **(ddp or {}))
    optimizer = OPTIMIZERS[optimizer](model.parameters())
    return model, optimizer, torch_acgd.register(model, optimizer, **{"local_steps": 4, **settings})


def everything(model):
    """The parameters and the buffers."""
    return torch.cat([t.detach().flatten().double() for t in (*model.parameters(), *model.buffers())])


@torch.no_grad()
def held_out_loss(model):
    return sum(loss_at(model, step, rank=99).item() for step in range(8)) / 8


@contextlib.contextmanager
def our_warnings():
    """Collects their texts, which are there once the block has ended."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    found = (str(warning.message) for warning in caught)
    texts += [text for text in found if "torch_acgd" in text and "few rounds" not in text]


def collectives_so_far():
    """gloo's own count, which also covers what DDP and Lightning send."""
    return dist.group.WORLD._get_sequence_number_for_group()
