"""Each guard of the shifts in `kernels.flags` has a model here that trains worse without it."""

import statistics

import pytest
import torch
import torch.distributed as dist
from models import DDP, SHIFTED, digits
from torch import nn
from torch.nn.functional import cross_entropy

import torch_acgd
from tests.engine.gradients.test_safety import PLAIN, factorize, step, two_and_three, wrap


def _mean_loss(rank, compressor, phases, spike=1.0):
    """Each of the `phases` has its steps, a factor for the loss, and a new optimizer. One rank has spikes."""
    (x, y), losses = digits(), []
    for seed in range(3):
        torch.manual_seed(seed)
        net = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
        model, _ = wrap(net, compressor, shift_rate=0.05)
        for steps, factor in phases:
            optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
            if spike != 1:
                optimizer.register_step_pre_hook(lambda *_, net=net: _clip(net))
            for number in range(steps):
                rows = torch.randint(len(x), (96,))[rank :: dist.get_world_size()]
                weight = factor * (spike if (rank, number % 3) == (1, 2) else 1)
                step(optimizer, weight * cross_entropy(model(x[rows]), y[rows]))
        losses.append(cross_entropy(net(x), y).item())
    return statistics.mean(losses)


def _clip(net):
    nn.utils.clip_grad_norm_(net.parameters(), 1.0)


@pytest.mark.slow
@two_and_three
def test_training_goes_on_as_under_plain_ddp_after_the_gradients_shrink(ranks, size):
    """With stale shifts, the loss is two to three times plain DDP's."""
    phases = ((30, 1e4), (100, 1))
    plain, *ours = (ranks(size, _mean_loss, name, phases)[0] for name in (PLAIN, "balanced:2", "rotated:2"))
    assert max(ours) < 1.2 * plain


@pytest.mark.slow
@two_and_three
def test_spikes_that_are_clipped_do_not_hold_training_back(ranks, size):
    """Without damping, the loss is 1.3 to 1.4 times plain DDP's."""
    plain, ours = (ranks(size, _mean_loss, name, ((130, 1),), 1e4)[0] for name in (PLAIN, "balanced:2"))
    assert ours < 1.2 * plain


def _after_rows_die(rank, compressor):
    """From step 20 on, the target is another, a fifth of the rows are frozen, and a fifth of the columns light."""
    torch.manual_seed(0)
    truth, layer, weights = torch.randn(64, 64) / 8, nn.Linear(64, 64, bias=False), torch.ones(64, 64)
    layer.weight.register_hook(lambda gradient: gradient * weights)
    model, _ = wrap(layer, compressor, shift_rate=0.05)
    optimizer = torch.optim.Adam(model.parameters(), 0.01, betas=(0.9, 0.95))
    torch.manual_seed(rank)
    for number in range(700):
        if number == 20:
            truth, weights[:13] = truth.flip(0), 0
            weights[:, :13] *= 1e-3
        x = torch.randn(96 // dist.get_world_size(), 64)
        step(optimizer, (model(x) - x @ truth.T - 0.1 * torch.randn(len(x), 64)).square().mean())
    return (layer.weight - truth)[13:, :13].square().mean().item()


@pytest.mark.slow
@two_and_three
def test_light_columns_are_learned_beside_rows_that_have_died(ranks, size):
    """With the dead rows' shifts, the error is hundreds of times plain DDP's."""
    plain, ours = (ranks(size, _after_rows_die, name)[0] for name in (PLAIN, "balanced:2"))
    assert ours < 1.5 * plain


@pytest.mark.slow
def test_the_same_rule_serves_the_sparse_gradients_of_a_recommender(ranks):
    """With the shifts of earlier batches' rows, the loss is 1.1 times plain DDP's."""
    (plain, _), (ours, moved) = (ranks(3, factorize, c, shift_rate=0.05)[0] for c in (PLAIN, "balanced:2"))
    assert ours < 1.05 * plain and moved == 0


def _dying_rows(rank):
    """From step 20 on, a fifth of the rows have no gradient, and a fifth of the columns a tiny one."""
    torch.manual_seed(0)
    model, weights, errors = DDP(nn.Linear(128, 128, bias=False)), torch.ones(128, 128), []
    torch_acgd.register(model, **SHIFTED)
    model.module.weight.register_hook(lambda gradient: noise * weights)
    torch.manual_seed(rank)
    for number in range(250):
        if number == 20:
            weights[:26] = 0
            weights[:, :26] *= 1e-3
        noise = torch.randn(128, 128)
        model.zero_grad()
        model(torch.ones(128)).sum().backward()
        dist.all_reduce(true := noise * weights / dist.get_world_size())
        errors.append(((model.module.weight.grad - true)[:, :26].norm() / true[:, :26].norm()).item())
    return max(errors[-20:]), model.module.weight.grad[:26].abs().max().item()


@pytest.mark.slow
@two_and_three
def test_rows_that_die_in_mid_run_leave_no_noise_behind(ranks, size):
    error_of_light_columns, dead_rows = ranks(size, _dying_rows)[0]
    assert error_of_light_columns < 0.7 and dead_rows == 0
