"""Shifts that do not belong together are noticed after a load, and a state saved at any moment is safe to load."""

import contextlib

import pytest
import torch
from local import our_warnings
from models import DDP, SHIFTED, SMALL_BUCKETS, loss_at, mlp, train

import torch_acgd
from tests.engine.gradients.test_fsdp import sharded
from tests.engine.gradients.test_hsdp import hybrid

SETUPS = {
    "all_gather": (2, lambda: DDP(mlp(), **SMALL_BUCKETS), {"exchange": "all_gather"}),
    "two_stage": (3, lambda: DDP(mlp(), **SMALL_BUCKETS), {}),
    "nodes": (4, lambda: DDP(mlp(), **SMALL_BUCKETS), {"node_size": 2}),
    "fsdp": (2, sharded, {}),
    "hsdp": (4, hybrid, {}),
}
every = pytest.mark.parametrize("name", SETUPS)


def backward(model, numbers, rank):
    for step in numbers:
        model.zero_grad()
        loss_at(model, step, rank).backward()


def started(name, rank, numbers=()):
    _, build, settings = SETUPS[name]
    state = torch_acgd.register(model := build(), **settings, **SHIFTED)
    backward(model, numbers, rank)
    return model, state


def resumed(name, rank, saved):
    """The warnings of its first steps, after which the shifts must be sound."""
    model, state = started(name, rank)
    state.load_state_dict(saved)
    with our_warnings() as caught:
        backward(model, range(2), rank)
    assert state.drift() < 1e-5
    return caught


def _mixed(rank, name):
    runs = [started(name, rank, range(start, start + 4))[1].state_dict() for start in (0, 10)]
    assert not resumed(name, rank, runs[0])
    assert len(resumed(name, rank, runs[rank == 0])) == 1
    mine, other = (next(iter(run["ranks"].values())) for run in runs)
    if rank == 1:  # every shift that ranks could compare directly stays as it was
        mine["own_0"] = other["own_0"]
    assert ["not the average" in text for text in resumed(name, rank, runs[0])] == [True]


@every
def test_shifts_of_two_runs_at_the_same_step_are_reset_with_one_warning(ranks, name):
    ranks(SETUPS[name][0], _mixed, name)


def _saved_in_backward(rank, name):
    def fail(_):
        raise KeyError

    model, state = started(name, rank, range(3))
    first, during = next(model.parameters()), []
    handle = first.register_hook(lambda _: during.append(state.state_dict()))
    backward(model, [3], rank)
    handle.remove()
    first.register_hook(fail)
    with contextlib.suppress(KeyError):
        train(model, torch.optim.SGD(model.parameters()), [4], rank)
    for saved in (state.state_dict(), *during):
        assert len(resumed(name, rank, saved)) <= 1


@pytest.mark.parametrize("name", ["all_gather", "two_stage", "nodes"])
def test_a_state_from_the_middle_of_a_backward_pass_leaves_no_bias(ranks, name):
    ranks(SETUPS[name][0], _saved_in_backward, name)
