"""What `stats` says of time and bytes, beside a simulated clock and the operating system's count."""

import os
import sys

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from local import OPTIMIZERS, our_warnings, set_up
from models import DDP, flat, mlp, train
from simulated_link import SimulatedLink
from torch import nn

import torch_acgd
from tests.engine.policy.test_auto import FAST, SLOW, timed_steps
from torch_acgd.cli.benchmarks import network
from torch_acgd.cli.benchmarks.launch import launch
from torch_acgd.comm.link_probe import Link
from torch_acgd.engine.savings import Backlog


def _seconds(rank, slowness, local_steps):
    with SimulatedLink(slowness) as link:
        model, optimizer, state = set_up(local_steps=local_steps)
        timed_steps(link, model, optimizer, state, range(64), rank)
        state.synchronize()
    plain = 64 * (1 + 4 * len(flat(model.parameters())) / 1e6 * slowness)
    assert state.stats.seconds_saved == pytest.approx(plain - link.now, rel=0.05, abs=0.02)
    assert ("s saved" if state.stats.seconds_saved >= 0 else "s lost") in str(state.stats)


@pytest.mark.parametrize("local_steps", [1, 8, "auto"])
@pytest.mark.parametrize("slowness", [FAST, SLOW])
def test_the_seconds_saved_are_the_difference_from_plain_ddp(ranks, slowness, local_steps):
    ranks(2, _seconds, slowness, local_steps)


def _cost(rank):
    model, optimizer, state = set_up(local_steps=1, compressor="dithering")
    state._transport.measure_link = lambda: None  # a link that takes no time
    train(model, optimizer, range(3), rank)
    assert state.stats.seconds_saved < 0 and "s lost against plain DDP" in str(state.stats)


def test_it_says_so_where_compression_costs_time(ranks):
    ranks(2, _cost)


@pytest.mark.quick
def test_the_backward_pass_hides_early_buckets_but_not_the_processors_work():
    for link, expected in ((Link(0.0, 0.1), 1.0), (Link(0.5, 1.0), 16.0), (Link(0.0, 0.1, 0.1), 2.0)):
        backlog = Backlog()
        for now in (100.0, 105.0):
            backlog.send(link, 10, now)
        assert backlog.seconds == pytest.approx(expected)


def _totals(rank, local_steps, folder):
    model, optimizer, state = set_up(local_steps=local_steps)
    train(model, optimizer, range(8), rank)
    dcp.save({"hook": state}, checkpoint_id=folder)
    saved = state.state_dict(shifts=False)
    train(model, optimizer, range(8), rank)
    for load in (
        lambda new: new.load_state_dict(saved),
        lambda new: dcp.load({"hook": new}, checkpoint_id=folder),
    ):
        model, optimizer, resumed = set_up(local_steps=local_steps)
        train(model, optimizer, range(4), rank)  # a load replaces what was counted before it
        load(resumed)
        train(model, optimizer, range(8), rank)
        for name in ("steps", "rounds", "bytes_fp32", "bytes_sent"):
            assert getattr(resumed.stats, name) == pytest.approx(getattr(state.stats, name), rel=0.01), name
        assert resumed.step == 16


@pytest.mark.parametrize("local_steps", [1, 4])
def test_totals_go_on_after_a_resume(ranks, tmp_path, local_steps):
    ranks(2, _totals, local_steps, tmp_path)


def _sharded_bytes():
    from torch.distributed.fsdp import fully_shard

    model = nn.Sequential(*(nn.Linear(512, 512) for _ in range(3)))
    model[0].requires_grad_(False)
    mesh = dist.init_device_mesh("cpu", (2,))
    for module in (*model, model):
        fully_shard(module, mesh=mesh)
    state, counts = torch_acgd.register(model), []
    for _ in range(3):
        model(torch.ones(2, 512)).sum().backward()
        dist.barrier()
        counts.append((network.bytes_sent() / 2, state.stats.bytes_sent))
        dist.barrier()
    return counts[-1][0] - counts[0][0], counts[-1][1] - counts[0][1], state.stats


@pytest.mark.skipif(network.namespace_prefix() is None, reason="needs a network namespace")
def test_under_fsdp2_the_bytes_are_those_of_the_link_and_hsdp_is_named(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path), prepend=os.pathsep)
    on_link, counted, stats = launch(_sharded_bytes, 2, isolated=True)
    assert counted == pytest.approx(on_link, rel=0.03) and 1.1 < stats.ratio < 1.6 and "HSDP" in str(stats)


def _short_run(rank):
    with our_warnings() as caught:
        state = set_up(local_steps=16, total_steps=12)[2]
    assert state.local_steps == 2 and ["longer than this run" in text for text in caught] == [True] * (
        rank == 0
    )
    if rank == 0:
        with pytest.warns(UserWarning, match="will have only 6 rounds.*local_steps=10 or fewer"):
            set_up(local_steps=16, total_steps=100)
    else:
        set_up(local_steps=16, total_steps=100)
    with pytest.raises(ValueError, match="total_steps cannot be 0"):
        torch_acgd.register(DDP(mlp()), total_steps=0)


def test_the_runs_length_is_used_from_the_start(ranks):
    ranks(2, _short_run)


@pytest.mark.quick
@pytest.mark.parametrize("settings", [{}, {"local_steps": "auto", "total_steps": 5}, {"local_steps": 4}])
def test_in_one_process_a_plain_module_trains_unchanged_and_every_method_works(settings):
    model, twin = mlp(), mlp()
    state = torch_acgd.register(model, optimizer := OPTIMIZERS["adiana"](model.parameters()), **settings)
    assert torch.equal(
        train(model, optimizer, range(5)), train(twin, OPTIMIZERS["adiana"](twin.parameters()), range(5))
    )
    state.synchronize()
    state.finish()
    state.compressor = "balanced:4"
    resumed = torch_acgd.register(mlp())
    resumed.load_state_dict(state.gathered_state_dict())
    assert (resumed.step, state.stats.bytes_sent, state.stats.seconds_saved, state.stats.replicas) == (
        5,
        0,
        0,
        1,
    )
    assert (state.drift(), state.shifts(), state.shared_weights(), state.report().parameters) == (
        0,
        {},
        {},
        [],
    )
    assert "none" in repr(state) and "5 steps" in str(state.stats)
