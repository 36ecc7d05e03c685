"""Random scripts, each run under plain DDP and under local steps. The same invariants must hold on both."""

import itertools
import random

import pytest
import torch
import torch.distributed as dist
from local import OPTIMIZERS, OTHER_OPTIMIZERS, everything, held_out_loss, same_on_all_ranks
from models import DDP, flat, loss_at
from torch import nn

import torch_acgd
from tests.engine.rounds.test_round_checkpoints import PARTS, checkpoint_of, load

STEPS = 30
KINDS = {name: (OPTIMIZERS | OTHER_OPTIMIZERS)[name] for name in ("sgd", "adamw", "adaptive", "master")}


class Optimizers(list):
    def state_dict(self):
        return [optimizer.state_dict() for optimizer in self]

    def load_state_dict(self, saved):
        for optimizer, each in zip(self, saved, strict=True):
            optimizer.load_state_dict(each)


class Trainee:
    """One model of a script. All that it does follows from the `seed`."""

    def __init__(self, seed, local):
        draw, self.rank = random.Random(seed), dist.get_rank()
        torch.manual_seed(seed)
        self.net = nn.Sequential(nn.Linear(20, 64), nn.Tanh(), nn.Linear(64, 48), nn.Tanh(), nn.Linear(48, 1))
        self.masking, self.clamps = draw.choice([None, "gradient", "weight"]), draw.random() < 0.5
        self.mask = torch.rand(48, 64) < (0.3 if self.masking else 1.1)
        self.net[2].weight.data *= self.mask
        self.skipped, self.passes = draw.sample(range(STEPS), draw.choice([0, 0, 5])), draw.choice([1, 1, 2])
        self.frozen_from, length = draw.choice([STEPS, draw.randrange(STEPS)]), draw.choice([2, 3, 4, 7])
        kind, delay = draw.choice(list(KINDS)), draw.choice([0, 0, 1, length - 1, length])
        groups = [{"params": list(part.parameters())} for part in (self.net[:2], self.net[2:])]
        self.net.to(torch.bfloat16 if kind == "master" else torch.float32)
        self.optimizers = Optimizers(map(KINDS[kind], draw.choice([[groups], [groups[:1], groups[1:]]])))
        self.model = DDP(self.net, find_unused_parameters=True)
        settings = {"local_steps": length, "delay": delay} if local else {"compressor": "none"}
        self.state = torch_acgd.register(self.model, list(self.optimizers), **settings)
        self.run = self.model, self.optimizers, self.state
        # Under plain DDP all ranks see one's overflow. Under local steps, each has a scaler of its own.
        self.overflows = not local or self.rank == 1

    def step(self, step):
        if step == self.frozen_from:
            self.state.synchronize()
        frozen = flat(self.net[0].parameters()) if step >= self.frozen_from else None
        self.net.zero_grad()
        spoiled = step in self.skipped and self.overflows
        for _ in range(self.passes):
            (loss_at(self.model, step, self.rank) * (torch.inf if spoiled else 1 / self.passes)).backward()
        if frozen is not None:
            self.net[0].zero_grad()
        if self.masking == "gradient":
            self.net[2].weight.grad *= self.mask
        for optimizer in () if spoiled else self.optimizers:
            optimizer.step()
        if spoiled:
            self.net.zero_grad()
        if self.masking == "weight":
            self.net[2].weight.data *= self.mask
        if self.clamps:
            self.net[4].weight.data.clamp_(-0.125, 0.125)
        self.check()
        assert frozen is None or torch.equal(frozen, flat(self.net[0].parameters()))

    def check(self):
        assert not self.net[2].weight[~self.mask].any()
        assert not self.clamps or self.net[4].weight.abs().max() <= 0.125

    def synchronize(self):
        self.state.synchronize()
        self.check()
        assert same_on_all_ranks(everything(self.net))


def _play(rank, seed, local, interrupted):
    draw = random.Random(seed)
    seeds = [100 * seed + index for index in range(draw.choice([1, 1, 2]))]
    validations, restarts = draw.sample(range(STEPS), 2), draw.sample(range(STEPS), 3)
    trainees = [Trainee(each, local) for each in seeds]
    before = [held_out_loss(trainee.net) for trainee in trainees]
    for step in range(STEPS):
        for trainee in trainees:
            trainee.step(step)
        dist.all_reduce(torch.ones(1))  # as for a mean of the loss
        for trainee in trainees if step in validations else ():
            trainee.synchronize()
        if step in restarts and interrupted:
            saved = [checkpoint_of(*trainee.run) for trainee in trainees]
            trainees = [Trainee(each, local) for each in seeds]
            for trainee, each in zip(trainees, saved, strict=True):
                load(trainee.run, each, draw.choice(list(itertools.permutations(PARTS))))
    for trainee, loss in zip(trainees, before, strict=True):
        trainee.synchronize()
        assert trainee.frozen_from < STEPS or held_out_loss(trainee.net) < 0.9 * loss
    return torch.cat([everything(trainee.net) for trainee in trainees])


def _check(rank, seed):
    _play(rank, seed, local=False, interrupted=False)
    assert torch.equal(*(_play(rank, seed, local=True, interrupted=each) for each in (False, True)))


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(s, marks=pytest.mark.slow) for s in range(12, 60))]
)
def test_a_random_script_keeps_its_invariants_and_resumes_exactly(ranks, seed):
    ranks(2 + seed % 2, _check, seed, timeout=15)
