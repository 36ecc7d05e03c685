"""`node_size`, and `reply_compressor`."""

import copy
import logging
import os
from unittest import mock

import local
import pytest
import torch
import torch.distributed as dist
from models import (
    DDP,
    SMALL_BUCKETS,
    all_equal,
    exchange,
    flat,
    given,
    gradients_of,
    loss_at,
    mlp,
    squared_error,
    train,
    true_mean,
)
from ranks import time_out_after
from torch import nn

import torch_acgd
from torch_acgd import ACGD

SIZES = [(70, 130), 5, 0, 4097, (300, 200), 1500]


def _converges(rank, node_size, settings, dtype=torch.float32):
    model, state = given(SIZES, dtype, node_size=node_size, shift_rate=0.3, **settings)
    results = [flat(exchange(model, gradients_of(rank, SIZES, dtype))) for _ in range(45)]
    errors = [squared_error(results[step], true_mean(SIZES, dtype)) for step in (0, -1)]
    assert [row.numel for row in state.report().parameters] == [p.numel() for p in model.parameters()]
    return errors, torch.stack(results), state.drift(), state.omega


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("world", "node_size", "settings", "dtype", "floor"),
    [
        pytest.param(4, 2, {"compressor": "balanced:2"}, torch.float32, 1e-9, marks=pytest.mark.quick),
        (4, 2, {"compressor": "rand_k:0.5", "exchange": "two_stage"}, torch.float32, 1e-3),
        (4, 2, {"compressor": "balanced:2", "overrides": {"weights.0": "none"}}, torch.bfloat16, 1e-4),
        (6, 3, {"compressor": "rotated:2"}, torch.float32, 1e-9),
        (6, 2, {"compressor": "balanced:1", "reply_compressor": "balanced:4"}, torch.float32, 1e-8),
    ],
)
def test_fixed_gradients_converge_to_the_mean_of_all_ranks(ranks, world, node_size, settings, dtype, floor):
    errors, results, drifts, omegas = zip(*ranks(world, _converges, node_size, settings, dtype), strict=True)
    assert errors[0][0] > 0.01 and errors[0][1] < floor and max(drifts) < 1e-5
    assert all_equal(results) and len(set(omegas)) == 1


def _uncompressed(rank):
    def net():
        torch.manual_seed(0)
        return nn.Sequential(nn.Embedding(50, 20, sparse=True), mlp())

    plain, model = DDP(net()), DDP(net(), **SMALL_BUCKETS)
    torch_acgd.register(model, compressor="none", node_size=2)
    for each in (plain, model):
        for _ in range(3):  # the gradients add up
            each(torch.arange(5) + 3 * rank).square().mean().backward()
    for ours, theirs in zip(model.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad.to_dense(), theirs.grad.to_dense())


def test_uncompressed_equals_ddp_with_sparse_gradients_too(ranks):
    ranks(4, _uncompressed)


def _halves(rank):
    sizes = [(512, 512), (256, 1024)]
    model, state = given(sizes, node_size=2, compressor="balanced:2", shift_rate=0.05)
    exchange(model, gradients_of(rank, sizes))
    assert [shift.numel() for shift in state.shifts().values()] == [512 * 512] * 2
    assert 12 * state.stats.bytes_sent < state.stats.bytes_fp32 == 4 * 512 * 512


def test_each_rank_holds_and_sends_half(ranks):
    ranks(4, _halves)


def _resume(rank, local_steps):
    def start(**ddp):
        model = DDP(local.normed(), **ddp)
        optimizer = ACGD(model.parameters(), 0.01)
        delay = {"delay": 2} if local_steps > 1 else {}
        return (
            model,
            optimizer,
            torch_acgd.register(model, optimizer, node_size=2, local_steps=local_steps, **delay),
        )

    first, second = start(**SMALL_BUCKETS), start()
    train(*first[:2], range(9), rank)
    hook_state = first[2].gathered_state_dict()
    saved = [[first[0].state_dict(), first[1].state_dict(), hook_state]]
    dist.broadcast_object_list(saved := copy.deepcopy(saved))
    with local.our_warnings() as caught:
        for part, state in zip(second, saved[0], strict=True):
            part.load_state_dict(state)
        for model, optimizer, state in (first, second):
            train(model, optimizer, range(9, 22), rank)
            state.synchronize()
    assert not caught
    ends = [flat(model.parameters()) for model, _, _ in (first, second)]
    assert all_equal(ends)
    return ends[0]


@pytest.mark.parametrize("local_steps", [1, 4])
def test_a_resume_is_exact_and_the_replicas_are_alike(ranks, local_steps):
    assert all_equal(ranks(4, _resume, local_steps))


def _lopsided(rank):
    model, state = given(SIZES, node_size=2, shift_rate=0.3)
    with pytest.warns(UserWarning, match="reset the shifts"):
        for step in range(45):
            if (step, rank) == (3, 1):
                state.load_state_dict(state.state_dict(shifts=False))
            result = flat(exchange(model, gradients_of(rank, SIZES)))
    assert squared_error(result, true_mean(SIZES)) < 1e-9


def test_a_load_on_one_rank_leaves_no_bias(ranks):
    ranks(4, _lopsided)


def _overflow_and_auto(rank):
    model, state = given(SIZES, node_size=2, compressor="auto")
    while state.auto_choice is None:
        exchange(model, gradients_of(rank, SIZES))
    (gradients := gradients_of(rank, SIZES))[4][-1, -1] = torch.inf if rank == 2 else 0
    assert not flat(exchange(model, gradients)).isfinite().all()
    assert flat(exchange(model, gradients_of(rank, SIZES))).isfinite().all()
    return state.auto_choice


def test_all_ranks_see_an_overflow_and_make_one_choice(ranks):
    assert len(set(ranks(4, _overflow_and_auto))) == 1


def accumulating(model, optimizer, batches, steps=8):
    """Each step adds up the gradients of the `batches`, with no call to no_sync."""
    for step in range(steps):
        optimizer.zero_grad(set_to_none=step % 2 == 0)
        for batch in batches:
            (loss_at(model, step, batch) / len(batches)).backward()
        optimizer.step()


def _node_as_worker(rank):
    model, optimizer, state = local.set_up(
        compressor="none", node_size=2, ddp={"find_unused_parameters": True}
    )
    accumulating(model, optimizer, [2 * rank, 2 * rank + 1], steps=3)
    before = local.collectives_so_far()
    loss_at(model, 0).backward()
    assert local.collectives_so_far() == before  # nothing goes to all ranks between rounds
    model, optimizer, state = local.set_up(compressor="none", node_size=2)
    accumulating(model, optimizer, [2 * rank, 2 * rank + 1])
    state.synchronize()
    assert (state.stats.steps, state.stats.rounds) == (8, 2)
    return flat(model.parameters())


def rank_as_worker(rank):
    model, optimizer, state = local.set_up(compressor="none")
    accumulating(model, optimizer, range(4 * rank, 4 * rank + 4))
    state.synchronize()
    return flat(model.parameters())


def test_under_local_steps_a_node_trains_as_one_rank_with_its_batches(ranks):
    results = ranks(4, _node_as_worker)
    assert all_equal(results)
    torch.testing.assert_close(results[0], ranks(2, rank_as_worker)[0], atol=2e-4, rtol=0)


def _refusals(rank):
    for node_size, message in (
        (3, "node_size=3 does not divide the 4 ranks"),
        (2 + 2 * (rank == 1), "differ in"),
    ):
        with pytest.raises(ValueError, match=message):
            given(SIZES, node_size=node_size)
    with pytest.raises(ValueError, match="node_size cannot be 0"):
        given(SIZES, node_size=0)
    with local.our_warnings() as caught:
        model, _ = given(SIZES, node_size=4)
    assert ["one node" in text for text in caught] == [True] * (rank == 0)
    assert squared_error(flat(exchange(model, gradients_of(rank, SIZES))), true_mean(SIZES)) < 1e-12
    for ranks_here, node_size, suggests in (("2", None, rank == 0), ("2", 1, False), ("4", None, False)):
        os.environ["LOCAL_WORLD_SIZE"] = ranks_here
        with mock.patch.object(logging.getLogger("torch_acgd"), "warning") as warning:
            given(SIZES, node_size=node_size)
        assert warning.called == suggests


def test_refusals_and_suggestions(ranks):
    ranks(4, _refusals)


def _dead_peer(rank):
    time_out_after(4)
    model, _ = given(SIZES, node_size=2)
    exchange(model, gradients_of(rank, SIZES))
    if rank < 3:
        with pytest.raises(RuntimeError):
            exchange(model, gradients_of(rank, SIZES))


def test_a_rank_that_never_arrives_is_an_error(ranks):
    ranks(4, _dead_peer)
    ranks.close()


# The reply.


def _first_error(rank, **settings):
    model, state = given([(300, 200), (200, 300)], compressor="balanced:1", **settings)
    sizes = [p.shape for p in model.parameters()]
    return squared_error(
        flat(exchange(model, gradients_of(rank, sizes))), true_mean(sizes)
    ), state.stats.bytes_sent


def test_a_finer_reply_trades_bytes_for_error(ranks):
    same, finer, exact = (ranks(3, _first_error, reply_compressor=r)[0] for r in (None, "balanced:4", "none"))
    alone = ranks(3, _first_error, exchange="all_gather")[0][0]  # which compresses only once
    assert same[0] > 2 * alone and finer[0] < 1.1 * alone and exact[0] == pytest.approx(alone, rel=0.05)
    assert same[1] < finer[1] < 3 * same[1] < exact[1]


@pytest.mark.parametrize(
    "settings",
    [
        {
            "compressor": "balanced:1",
            "reply_compressor": "balanced:4",
            "overrides": {"weights.3": "balanced:4"},
        },
        {"compressor": "balanced:2", "reply_compressor": "natural"},
        {"compressor": "rotated:4", "reply_compressor": "rotated:1"},
        {"compressor": "natural", "reply_compressor": "none"},
    ],
)
def test_any_reply_leaves_no_bias(ranks, settings):
    errors, results, drifts, _ = zip(*ranks(3, _converges, None, settings), strict=True)
    assert errors[0][1] < 1e-8 and all_equal(results) and max(drifts) < 1e-5


@pytest.mark.quick
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exchange": "all_gather"}, "two stages"),
        ({"compressor": "none"}, "two stages"),
        ({"compressor": "rotated:1"}, "rows and columns"),
        ({"reply_compressor": "auto"}, "cannot be 'auto'"),
    ],
)
def test_a_reply_that_makes_no_sense_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        torch_acgd.register(None, **{"reply_compressor": "balanced:4"} | settings)
