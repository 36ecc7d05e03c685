"""What the tests of local steps share."""

import collections
import contextlib
import warnings

import torch
import torch.distributed as dist
from models import DDP, all_equal, loss_at, mlp
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from torch import nn

import torch_acgd

OPTIMIZERS = {
    "sgd": lambda params: torch.optim.SGD(params, 0.01, momentum=0.9),
    "adamw": lambda params: torch.optim.AdamW(params, 3e-3),
    "acgd": lambda params: torch_acgd.ACGD(params, 0.01),
    "adiana": lambda params: torch_acgd.ADIANA(params, 0.01),
    "adaptive": lambda params: torch_acgd.ADIANA(params, 3e-3, adaptive=True),
}


class MasterAdam(torch.optim.Optimizer):
    """Adam on fp32 copies of the weights. Unless they are `findable`, it keeps them outside its state."""

    def __init__(self, params, lr=3e-3, findable=True):
        super().__init__(params, {"lr": lr})
        self.hidden = None if findable else collections.defaultdict(dict)

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in (p for p in group["params"] if p.grad is not None):
                if not (state := (self.state if self.hidden is None else self.hidden)[p]):
                    state.update(master=p.float().clone(), step=0)
                    state.update({name: torch.zeros(p.shape) for name in "mv"})
                state["step"] += 1
                m = state["m"].lerp_(p.grad.float(), 0.1) / (1 - 0.9 ** state["step"])
                v = state["v"].lerp_(p.grad.float().square(), 0.001) / (1 - 0.999 ** state["step"])
                p.copy_(state["master"].sub_(group["lr"] * m / (v.sqrt() + 1e-8)))


def _schedule_free(params):
    (optimizer := AdamWScheduleFree(params, 3e-3)).train()
    return optimizer


OTHER_OPTIMIZERS = {
    "master": MasterAdam,
    "hidden master": lambda params: MasterAdam(params, findable=False),
    "schedule-free": _schedule_free,
    "prodigy": lambda params: Prodigy(params, d0=1e-4),
}


def normed(dtype=torch.float32):
    net = mlp()
    net.insert(1, nn.BatchNorm1d(96))
    return net.to(dtype)


def set_up(net=None, optimizer="sgd", ddp=None, **settings):
    model = DDP(net or mlp(), **(ddp or {}))
    optimizer = (OPTIMIZERS | OTHER_OPTIMIZERS)[optimizer](model.parameters())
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


def same_on_all_ranks(tensor):
    dist.all_gather_object(tensors := [None] * dist.get_world_size(), tensor.detach())
    return all_equal(tensors)


def flattened_by_svd(matrix, flatness):
    """Singular values below a thousandth of the largest stay as they are."""
    u, s, vh = torch.linalg.svd(matrix, full_matrices=False)
    rank = (s > 1e-3 * s[0]).sum()
    rest, u, s, vh = u[:, rank:] * s[rank:] @ vh[rank:], u[:, :rank], s[:rank], vh[:rank]
    for power in range(33):
        raised = s ** (power / 32)
        if (cosine := torch.cosine_similarity(s, raised, 0, eps=0)) >= 0.85 * (1 - flatness):
            break
    return rest + u * raised / raised.norm() * s.norm() * cosine**flatness @ vh


def collectives_so_far():
    """gloo's own count on the groups of all ranks, which also covers what DDP and Lightning send."""
    groups = (group for group in dist.distributed_c10d._world.pg_map if group.size() == dist.get_world_size())
    return sum(group._get_sequence_number_for_group() for group in groups)
