"""What the launcher does inside a script's processes. `tests/cli/test_run.py` tests the command."""

import contextlib
import copy
import functools
import re
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from launched import launched, state_of
from local import everything, held_out_loss, normed, our_warnings, same_on_all_ranks
from models import DDP, all_equal, flat, loss_at, mlp, train
from simulated_link import SimulatedLink
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.join import Join
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

import torch_acgd


def _lines(rank, seconds_a_megabyte, closure=False):
    with SimulatedLink(seconds_a_megabyte) as link, launched() as printed:
        optimizer = torch.optim.AdamW((net := mlp()).parameters())
        model = DDP(net)
        for step in range(60):
            link.now += 1
            optimizer.zero_grad()
            backward = functools.partial(lambda step: loss_at(model, step, rank).backward(), step)
            optimizer.step(backward if closure else backward())
        state_of(model).finish()
    return printed.getvalue().splitlines(), state_of(model).stats


@pytest.mark.quick
@pytest.mark.parametrize("closure", [False, True])
def test_rank_0_says_what_was_chosen_and_what_that_saved(ranks, closure):
    ((chosen, end), stats), (of_rank_1, _) = ranks(2, _lines, 800.0, closure)
    plain = 800 * 4e-6 * len(flat(mlp().parameters()))  # the seconds of an exchange, where a step takes one
    assert (
        "carries 10.0 kbit/s" in chosen
        and f"spend {plain / (1 + plain):.0%} of a step of Sequential" in chosen
    )
    assert re.search(r"balanced:2 in rounds of \d+ steps", chosen) and not of_rank_1
    assert f"saved about {stats.seconds_saved:.1f} s" in end and f"{stats.bytes_saved / 1e6:.1f} MB" in end
    assert "never the problem" not in end and 0.7 * 60 * plain < stats.seconds_saved < 60 * plain


def test_on_a_fast_link_it_says_that_the_link_was_never_the_problem(ranks):
    (chosen, end), _ = ranks(2, _lines, 0.001)[0]
    assert "no compression" in chosen and "the link was never the problem" in end


def _two_models(rank):
    with launched(local_steps=4, total_steps=10):
        scaler, nets = torch.amp.GradScaler("cpu"), [mlp(), mlp(), mlp()]
        first, second, teacher = map(DDP, nets)
        average = copy.deepcopy(first)
        with torch.no_grad():
            loss_at(first, 0)
        loss_at(second, 0)  # it has no optimizer yet
        assert not any(map(state_of, nets))
        optimizers = [
            torch.optim.AdamW(first.module[:2].parameters()),
            torch.optim.SGD(first.module[2:].parameters()),
        ]
        optimizers.append(torch.optim.Adam(second.parameters()))
        for step in range(10):
            scaler.scale(
                sum(loss_at(each, step, rank) for each in (first, second, teacher, average))
            ).backward()
            for optimizer in optimizers:
                scaler.step(optimizer)
                optimizer.zero_grad()
            scaler.update()
    assert not state_of(teacher) and not state_of(average) and state_of(first)._settings.scaler is scaler
    for model in (first, second):
        assert state_of(model).step == 10 and state_of(model).stats.rounds == 3
        assert same_on_all_ranks(flat(model.parameters()))


def test_each_trained_model_is_registered_with_its_own_optimizers(ranks):
    ranks(2, _two_models)


def _sharded(rank, how):
    with launched(compressor="balanced:4", local_steps=1):
        if how == "fsdp":
            mesh, model = init_device_mesh("cpu", (2,)), mlp()
            for module in (model[0], model[2], model):
                fully_shard(module, mesh=mesh)
            optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
        else:
            model = DDP(mlp())
            optimizer = ZeroRedundancyOptimizer(model.parameters(), torch.optim.AdamW, lr=3e-3)
        before = held_out_loss(model)
        for step in range(30):
            optimizer.zero_grad()
            loss_at(model, step, rank).backward()
            optimizer.step()
        state = state_of(model)
    assert held_out_loss(model) < before / 2 and state.step == 30 and state.stats.ratio > 1.2


@pytest.mark.parametrize("how", ["fsdp", "zero"])
def test_it_serves_sharded_models_and_optimizers(ranks, how):
    ranks(2, _sharded, how)


def _left_alone(rank, case):
    with launched(local_steps=4) as printed:
        model = mlp() if case == "no wrapper" else DDP(mlp())
        if case == "FSDP2's hook":
            model = fully_shard(mlp(), mesh=init_device_mesh("cpu", (2,)))
            model.set_all_reduce_hook(lambda _: None)
        optimizer = (torch.optim.LBFGS if case == "refused" else torch.optim.SGD)(model.parameters(), 0.01)
        own = torch_acgd.register(model, optimizer) if case == "registers" else None
        if case == "hook":
            model.register_comm_hook(None, fp16_compress_hook)
        with Join([model]) if case == "join" else contextlib.nullcontext():
            for step in range(1 if case == "refused" else 12):
                optimizer.zero_grad()
                loss_at(model, step, rank).backward()
                optimizer.step(lambda: torch.zeros(()))
    assert state_of(model) is own and (own is None or own.local_steps == 1)
    return printed.getvalue()


@pytest.mark.parametrize(
    ("size", "case", "words"),
    [
        (2, "registers", "has registered it"),
        (2, "hook", "hook of its own"),
        (2, "FSDP2's hook", "hook of its own"),
        (2, "join", "under join()"),
        (2, "refused", "cannot work with LBFGS"),
        (2, "no wrapper", "nothing to attach to"),
        (1, "one process", "no gradients to send"),
    ],
)
def test_it_says_once_why_it_leaves_a_model_alone(ranks, size, case, words):
    first, *others = ranks(size, _left_alone, case)
    assert words in first and len(first.splitlines()) == 1 and not any(others)


def _with_a_lighthouse(rank, wrap):
    with (
        launched(local_steps=4, lighthouse="localhost:1"),
        pytest.raises(ValueError, match=r"go by state\.step"),
    ):
        train(model := wrap(mlp()), torch.optim.SGD(model.parameters()), range(1), rank)


@pytest.mark.parametrize("wrap", [DDP, torch.nn.Sequential])
def test_a_plain_loop_is_told_what_a_lighthouse_needs(ranks, wrap):
    ranks(2, _with_a_lighthouse, wrap)


def _resumed_at(rank, **keywords):
    train(net := mlp(), earlier := torch.optim.AdamW(net.parameters()), range(7))
    with launched(local_steps=4, **keywords):
        (optimizer := torch.optim.AdamW(net.parameters())).load_state_dict(earlier.state_dict())
        train(model := DDP(net), optimizer, range(2), rank)
    state_of(model).synchronize()
    return state_of(model).step


@pytest.mark.parametrize(("keywords", "step"), [({}, 2), ({"total_steps": 20}, 9), ({"total_steps": 5}, 2)])
def test_a_loaded_optimizer_gives_the_step_if_that_lies_within_the_run(ranks, keywords, step):
    assert ranks(2, _resumed_at, **keywords) == [step] * 2


def _destroys(rank, error):
    with launched(local_steps=4), our_warnings() as caught:
        model, other_group = DDP(mlp()), dist.new_group()
        train(model, torch.optim.SGD(model.parameters(), 0.01), range(6 + 5 * rank * (not error)), rank)
        dist.destroy_process_group(other_group)
        assert state_of(model).shared_weights()
        try:
            raise error or SystemExit(0)
        except BaseException:
            dist.destroy_process_group()
    assert not caught and not dist.is_initialized()
    return flat(model.parameters())


@pytest.mark.parametrize("error", [None, KeyError(), SystemExit(1)])
def test_it_finishes_before_the_process_group_is_destroyed_unless_the_script_has_failed(ranks, error):
    assert torch.equal(*ranks(2, _destroys, error)) == (error is None)


def _first_broadcast(rank):
    net = normed()
    net.register_buffer("order", torch.arange(6).roll(rank))
    net[0].bias.data += rank
    expected = everything(net)
    with (
        launched(),
        mock.patch.object(dist, "_broadcast_coalesced", wraps=dist._broadcast_coalesced) as sends,
    ):
        DDP(net)
    assert [tensor.shape for tensor in sends.call_args.args[1]] == [(96,), (6,)]
    return expected, everything(net)


def test_ddps_first_broadcast_carries_only_the_tensors_that_differ(ranks):
    (expected, first), (_, second) = ranks(2, _first_broadcast)
    assert all_equal([expected, first, second])
