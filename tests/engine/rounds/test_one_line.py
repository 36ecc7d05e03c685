"""A script that calls `register`, and little or nothing else of ours."""

import copy
import io
import logging
import pickle

import pytest
import torch
import torch.distributed as dist
from local import everything, held_out_loss, normed, our_warnings, same_on_all_ranks, set_up
from models import DDP, all_equal, flat, loss_at, mlp, train
from simulated_link import SimulatedLink
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_acgd

SLOW = 800.0  # seconds a megabyte, where a step takes one


def logged():
    logging.getLogger("torch_acgd").addHandler(logging.StreamHandler(text := io.StringIO()))
    return text


@pytest.fixture
def fresh(ranks):
    """For tests that leave a handler on our logger."""
    yield ranks
    ranks(3, _drop_handlers)


def _drop_handlers(rank):
    logging.getLogger("torch_acgd").handlers.clear()


def _alone_and_averaged(rank):
    model, optimizer, state = set_up(normed(), "adamw", delay=2)
    with our_warnings() as caught:
        train(model, optimizer, range(5), rank)
        average = AveragedModel(model.module, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
        for step in range(5, 30):
            train(model, optimizer, [step], rank)
            average.update_parameters(model.module)
            if rank == 0 and step % 7 == 0:
                held_out_loss(model.module.eval())
                torch.save([model.module.state_dict(), average.state_dict()], io.BytesIO())
                model.train()
    assert not caught and b"torch_acgd" not in pickle.dumps(copy.deepcopy(model.module))
    before, sent = flat(average.parameters()), state.stats.bytes_sent
    with pytest.raises(TypeError, match="takes modules"):
        state.synchronize(average.state_dict())
    state.synchronize(average)
    assert same_on_all_ranks(everything(average)) and average.n_averaged == 25
    assert state.stats.bytes_sent - sent > 4 * len(before)
    with pytest.raises(ValueError, match="different modules"):
        state.synchronize(nn.Linear(2, 2 + rank))
    return before, flat(average.parameters())


@pytest.mark.quick
def test_a_rank_validates_and_saves_alone_and_moving_averages_are_made_equal(ranks):
    before, after = zip(*ranks(3, _alone_and_averaged), strict=True)
    assert not all_equal(before)
    torch.testing.assert_close(after[0], torch.stack(before).mean(0), atol=1e-7, rtol=0)


def _to_the_end(rank, steps_of_rank_1, **settings):
    model, optimizer, state = set_up(normed(), total_steps=22, **settings)
    train(model, optimizer, range(steps_of_rank_1 if rank == 1 else 22), rank)
    after_the_loop = everything(model)
    state.synchronize()
    assert state.step == 22
    return after_the_loop, everything(model)


@pytest.mark.parametrize("delay", [0, 4])
@pytest.mark.parametrize("steps_of_rank_1", [22, 21, 9])
def test_the_last_step_synchronizes_also_beside_a_rank_that_has_run_out(ranks, steps_of_rank_1, delay):
    after_the_loop, final = zip(*ranks(3, _to_the_end, steps_of_rank_1, delay=delay, timeout=20), strict=True)
    assert all_equal([*final, after_the_loop[0], after_the_loop[2]])
    assert torch.equal(after_the_loop[1], final[0]) == (steps_of_rank_1 == 22)


def _own_resume(rank, **settings):
    first = set_up(**settings)
    with pytest.raises(ValueError, match="step cannot be -1"):
        first[2].step = -1
    train(*first[:2], range(10), rank)
    with pytest.raises(ValueError, match="only before the first step"):
        first[2].step = 1000
    dist.broadcast_object_list(saved := [first[0].state_dict(), first[1].state_dict()])
    model, optimizer, state = set_up(total_steps=1006, **settings)
    state.step = 1000
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    loss = held_out_loss(model.module)
    train(model, optimizer, range(10, 16), rank)
    assert state.step == 1006 and held_out_loss(model.module) < loss
    assert settings["local_steps"] != 1 or state.compressor.name == "balanced:2"
    first[2].finish()
    return flat(model.parameters())


@pytest.mark.parametrize("local_steps", [1, 4, "auto"])
def test_a_script_that_resumes_by_its_own_code_can_set_the_step(ranks, local_steps):
    assert all_equal(ranks(2, _own_resume, local_steps=local_steps))


def _synchronizes_alone(rank):
    (model, optimizer, state), text = set_up(), logged()
    train(model, optimizer, range(5), rank)
    state.synchronize()
    assert not text.getvalue()
    train(model, optimizer, range(20 * rank + 2), rank)
    state.synchronize()
    return text.getvalue()


def test_a_rank_that_waits_in_synchronize_says_so_once(fresh):
    waiting, training = fresh(2, _synchronizes_alone)
    assert (
        waiting.count("rank 0 waits in synchronize()") == 1 and "`if rank == 0`" in waiting and not training
    )


def _leaves_early(rank, leaves_at):
    with SimulatedLink(SLOW) as link:
        model, optimizer, state = set_up(optimizer="adamw", local_steps="auto")
        for step in range(leaves_at if rank == 1 else 150):
            link.now += 1
            link.seconds_a_megabyte = SLOW if step < 60 else 0.01  # the ranks then measure it again
            train(model, optimizer, [step], rank)
        state.finish()
    assert state.stats.rounds > 10 and state.step == 150
    return flat(model.parameters())


@pytest.mark.parametrize(("size", "leaves_at"), [(2, 20), (2, 63), (3, 41)])
def test_under_auto_a_rank_may_leave_its_loop_early_once_rounds_have_begun(ranks, size, leaves_at):
    assert all_equal(ranks(size, _leaves_early, leaves_at, timeout=20))


def _skips_a_spike(rank, bad_batch, saves=False):
    model, optimizer, state = set_up(total_steps=20)
    taken = batch = 0
    while taken < 20:
        optimizer.zero_grad()
        (loss_at(model, batch, rank) * (1e4 if (rank, batch) == (1, bad_batch) else 1)).backward()
        batch += 1
        if nn.utils.clip_grad_norm_(model.parameters(), 1.0) > 50:
            continue
        optimizer.step()
        taken += 1
        if saves and taken == 11:
            state.gathered_state_dict()
    state.finish()
    return flat(model.parameters())


@pytest.mark.parametrize("bad_batch", [5, 19])
def test_a_script_that_skips_a_step_on_one_rank_and_does_not_count_it_ends(ranks, bad_batch):
    assert all_equal(ranks(2, _skips_a_spike, bad_batch, timeout=20))


def _saves_after_a_skip(rank):
    with pytest.raises(ValueError, match="Skipped steps"):
        _skips_a_spike(rank, bad_batch=5, saves=True)


def test_a_gather_that_such_a_script_misses_names_skipped_steps(ranks):
    ranks(2, _saves_after_a_skip, timeout=20)


def _under_auto(rank, name):
    with SimulatedLink(SLOW) as link:
        model, optimizer, state = set_up(optimizer=name, local_steps="auto")
        before = held_out_loss(model.module)
        for step in range(60):
            link.now += 1
            train(model, optimizer, [step], rank)
        state.finish()
    assert held_out_loss(model.module) < 0.5 * before
    return state.stats.rounds


@pytest.mark.parametrize("name", ["master", "schedule-free", "prodigy", "hidden master"])
def test_auto_takes_rounds_under_any_optimizer_that_a_fixed_length_serves(ranks, name):
    assert (ranks(2, _under_auto, name)[0] > 0) == (name != "hidden master")


def _few_rows(rank, seed, batches):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(256, 20, generator=generator)
    y = x[:, :3].sum(1, keepdim=True).sin() + 0.3 * torch.randn(256, 1, generator=generator)
    with SimulatedLink(SLOW) as link:
        model = DDP(mlp())
        optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
        state = torch_acgd.register(model, optimizer, local_steps="auto")
        for step in range(400):
            link.now += 1
            rows = torch.arange(rank, 256, 2).chunk(batches)[step % batches]
            optimizer.zero_grad()
            (model(x[rows]) - y[rows]).square().mean().backward()
            optimizer.step()
        state.finish()
    return state.stats.rounds, (model.module(x) - y).square().mean().item()


@pytest.mark.parametrize(("seed", "batches"), [(0, 4), (1, 4), (2, 1)])
def test_auto_takes_rounds_where_each_rank_has_a_fixed_half_of_a_few_shuffled_rows(ranks, seed, batches):
    rounds, loss = ranks(2, _few_rows, seed, batches)[0]
    assert rounds > 10 and loss < 0.3**2
