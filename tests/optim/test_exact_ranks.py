"""Simulated workers and real DDP ranks give the same iterates from the same seed."""

import functools

import pytest
import torch
from models import DDP, SMALL_BUCKETS, flat, loss_at, mlp

import torch_acgd
from torch_acgd import ADIANA, DIANA, SimulatedWorkers

METHODS = {
    "exact": ADIANA.from_theory,
    "tuned": functools.partial(ADIANA.from_theory, tuned=True),
    "diana": DIANA.from_theory,
}
RANKS, STEPS = 3, 10


def _build(method, compressor, dtype, seed=5):
    model = mlp(dtype)
    return model, METHODS[method](model.parameters(), L=20.0, mu=1.0, compressor=compressor, seed=seed)


def _iterates(model, optimizer, closure):
    points = []
    for _ in range(STEPS):
        optimizer.step(closure)
        points.append(flat(model.parameters()))
    with optimizer.evaluating():
        return torch.stack([*points, flat(model.parameters())]).numpy()


def _real(rank, setup, settings):
    model, optimizer = _build(*setup)
    ddp = DDP(model, **settings)
    torch_acgd.register(ddp, optimizer)

    def closure():
        optimizer.zero_grad()
        loss_at(ddp, 0, rank).backward()

    return _iterates(model, optimizer, closure)


def _simulated(*setup):
    model, optimizer = _build(*setup)
    workers, parameters = SimulatedWorkers(optimizer, RANKS), list(model.parameters())

    def closure():
        gradients = [torch.autograd.grad(loss_at(model, 0, rank), parameters) for rank in range(RANKS)]
        workers.send([torch.stack(rows) for rows in zip(*gradients, strict=True)])

    return _iterates(model, optimizer, closure)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("compressor", "dtype", "settings"),
    [
        ("natural", torch.float64, {}),
        ("dithering", torch.float64, SMALL_BUCKETS),
        ("rand_k:0.5", torch.float32, {"gradient_as_bucket_view": True}),
        ("rotated:2", torch.float32, {"gradient_as_bucket_view": True, **SMALL_BUCKETS}),
        ("none", torch.float64, {"gradient_as_bucket_view": True, **SMALL_BUCKETS}),
    ],
)
def test_same_iterates_to_the_bit(ranks, method, compressor, dtype, settings):
    expected = _simulated(method, compressor, dtype)
    assert (expected[0] != expected[-1]).any()
    for found in ranks(RANKS, _real, (method, compressor, dtype), settings):
        torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_another_seed_gives_other_iterates():
    first, second = (_simulated("exact", "natural", torch.float64, seed) for seed in (5, 6))
    assert (first != second).any()
