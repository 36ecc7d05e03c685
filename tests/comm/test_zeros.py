"""Zeros that all ranks share arrive as zeros, and no others do."""

import pytest
import torch
from local import collectives_so_far
from models import (
    DDP,
    SMALL_BUCKETS,
    all_equal,
    digits_mlp,
    exchange,
    fit_digits,
    flat,
    given,
    gradients_of,
    mlp,
)
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import torch_acgd
from tests.engine.gradients.test_default import gradient
from tests.engine.gradients.test_mixed_states import SETUPS, backward
from torch_acgd import ADIANA, SimulatedWorkers

WAYS = {
    "all_gather": (2, {}),
    "all_gather of 3": (3, {"exchange": "all_gather"}),
    "two_stage": (3, {"compressor": "balanced:2"}),
    "a rotated reply": (3, {"reply_compressor": "rotated:4"}),
    "shifts": (3, {"shift_rate": 0.05}),
    "nodes": (4, {"node_size": 2}),
}
ROUNDS = {"local steps": (2, {"local_steps": 4}), "local steps of 3": (3, {"local_steps": 4, "delay": 2})}
SIZES = [(200, 700), 5000, (40, 33)]


def mask_like(tensor, density):
    return torch.rand(tensor.shape, generator=torch.Generator().manual_seed(1)) < density


def _given(rank, settings, dtype):
    model, _ = given(SIZES, dtype, **settings)
    for density in (0.9, 0.3):  # the mask may change from step to step
        # They are positive, since a sum that cancels within a node would be a zero of that node's own.
        gradients = [g.abs() * mask_like(g, density) for g in gradients_of(rank, SIZES, dtype)]
        gradients[2] *= mask_like(gradients[2], 0.5) | (rank > 0)  # rank 0 has more zeros there
        shared, vector, differing = exchange(model, gradients)
        for result in (shared, vector):
            assert not result[~mask_like(result, density)].any()
            assert result[mask_like(result, density)].ne(0).float().mean() > 0.99
        assert differing[mask_like(differing, density)].ne(0).float().mean() > 0.99
    return flat([shared, vector, differing])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "dtype", [pytest.param(torch.float32, marks=pytest.mark.quick), torch.bfloat16, torch.float64]
)
def test_shared_zeros_arrive_and_one_ranks_zeros_erase_nothing(ranks, way, dtype):
    assert all_equal(ranks(WAYS[way][0], _given, WAYS[way][1], dtype))


def _masked(rank, settings, density, added_at):
    """The ReLUs and the images' blank pixels give each rank zeros of its own too."""
    model = DDP(digits_mlp(), **SMALL_BUCKETS)
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    state = torch_acgd.register(model, optimizer, **settings)
    start = fit_digits(model, optimizer, added_at)
    masks = {
        weight: mask_like(weight, density) for weight in (model.module[0].weight, model.module[2].weight)
    }
    before = {weight: weight.detach().clone() for weight in masks}
    for weight, mask in masks.items():
        weight.register_hook(lambda g, mask=mask: g * mask)
    optimizer.state.clear()
    assert fit_digits(model, optimizer, 30) < start - 0.05
    state.synchronize()
    for weight, mask in masks.items():
        assert torch.equal(weight[~mask], before[weight][~mask])
        assert (weight != before[weight])[mask].float().mean() > 0.8
    return flat(model.parameters())


@pytest.mark.slow_after_first
@pytest.mark.parametrize("way", WAYS | ROUNDS)
def test_a_mask_in_a_gradient_hook_holds(ranks, way):
    size, settings = (WAYS | ROUNDS)[way]
    assert all_equal(ranks(size, _masked, settings, 0.2, 0))


@pytest.mark.parametrize("size", [2, 3])
def test_a_mask_that_is_added_in_mid_run_holds(ranks, size):
    assert all_equal(ranks(size, _masked, {}, 0.9, 5))


def _hooked_on(rank, hooked_ranks):
    model = DDP(digits_mlp())
    torch_acgd.register(model)
    if rank in hooked_ranks:
        model.module[2].weight.register_hook(lambda g: None)  # as a logger's would be
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    fit_digits(model, optimizer, 3)
    before = collectives_so_far()
    fit_digits(model, optimizer, 1)
    return collectives_so_far() - before, flat(model.parameters())


def test_a_hook_on_only_some_ranks_changes_nothing(ranks):
    outcomes = [outcome for hooked in ([], [0], [0, 1]) for outcome in ranks(2, _hooked_on, hooked)]
    counts, weights = zip(*outcomes, strict=True)
    assert counts == (1, 1, 1, 1, 3, 3) and all_equal(weights[:4]) and all_equal(weights[4:])


def _orthogonal(rank, settings):
    losses = []
    for seed in range(3):
        torch.manual_seed(seed)
        layer = parametrizations.orthogonal(nn.Linear(128, 32))
        model = DDP(nn.Sequential(nn.Linear(64, 128), nn.ReLU(), layer, nn.ReLU(), nn.Linear(32, 10)))
        optimizer = torch.optim.Adam(model.parameters(), 1e-3)
        state = None if settings is None else torch_acgd.register(model, optimizer, **settings)
        losses.append(fit_digits(model, optimizer, 100))
        if state:
            state.synchronize()
        torch.testing.assert_close(layer.weight @ layer.weight.T, torch.eye(32), atol=1e-4, rtol=0)
    return sum(losses)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "settings", "most"), [(2, {}, 1.01), (3, {}, 1.02), (2, {"local_steps": 4}, 1.02)]
)
def test_an_orthogonal_layer_stays_orthogonal_and_trains_as_under_plain_ddp(ranks, size, settings, most):
    plain, ours = (ranks(size, _orthogonal, each)[0] for each in (None, settings))
    assert ours < most * plain


class Frozen(nn.Module):
    def forward(self, weight):
        return torch.where(mask_like(weight, 0.6), weight, weight.detach())


def _sharded(rank, name, together):
    net = mlp()
    parametrize.register_parametrization(net[2], "weight", Frozen())
    net[1].register_forward_hook(lambda _, __, x: x * (torch.arange(96) != rank // together))  # a dead unit
    model = SETUPS[name][1](model=net)
    torch_acgd.register(model)
    backward(model, [0], rank)
    found = net[2].parametrizations.weight.original.grad.full_tensor()
    assert torch.equal(found != 0, mask_like(found, 0.6))
    return gradient(model)


@pytest.mark.parametrize(("name", "together"), [("fsdp", 1), ("hsdp", 2)])
def test_a_parametrizations_zeros_arrive_under_fsdp(ranks, name, together):
    assert all_equal(ranks(SETUPS[name][0], _sharded, name, together))


@pytest.mark.quick
def test_simulated_workers_keep_shared_zeros_too():
    weight = torch.zeros(50, 60, requires_grad=True)
    workers = SimulatedWorkers(ADIANA([weight]), 3, "balanced:2")
    workers.send([torch.randn(3, 50, 60) * mask_like(weight, 0.7)])
    assert torch.equal(weight.grad != 0, mask_like(weight, 0.7))
