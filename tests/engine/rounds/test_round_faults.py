"""Local steps when something goes wrong: no hang, and no ranks left apart."""

import os
import subprocess
import sys
import textwrap
import time

import pytest
import torch
import torch.distributed as dist
from local import collectives_so_far, everything, held_out_loss, normed, our_warnings, set_up
from models import all_equal, flat, loss_at, mlp, train
from ranks import time_out_after


def _skips(rank, passes, zero_late, skipped, delay):
    model, optimizer, state = set_up(delay=delay)
    scaler, busy = torch.amp.GradScaler("cpu"), []
    for step in range(18):
        before = collectives_so_far()
        for index in range(passes):
            if index == 0 and not zero_late:
                optimizer.zero_grad()
            loss = loss_at(model, step, rank) * (torch.inf if rank == 1 and step in skipped else 1)
            if index == 0 and zero_late:
                optimizer.zero_grad()
            scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        busy += [step] * (collectives_so_far() > before)
        dist.all_reduce(torch.ones(1))  # a script's own collective, which must stay in line with ours
    state.synchronize()
    assert everything(model).isfinite().all() and state.stats.rounds == 5
    assert busy == [4, 8, 12, 16] if delay else {3, 7, 11, 15} <= set(busy) <= {3, 4, 7, 8, 11, 15}
    assert scaler.get_scale() == 2.0 ** (16 - rank * len(skipped))
    return everything(model)


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("passes", [1, 2])
@pytest.mark.parametrize("zero_late", [False, True])
@pytest.mark.parametrize("skipped", [(0, 1, 3), (4, 5, 6, 7, 17)])
def test_a_scaler_that_skips_on_one_rank_keeps_the_ranks_in_step(ranks, passes, zero_late, skipped, delay):
    assert all_equal(ranks(2, _skips, passes, zero_late, skipped, delay))


def _overflow(rank, name, when, victims, delay):
    model, optimizer, state = set_up(normed(), name, delay=delay)
    before = held_out_loss(model.module)
    with our_warnings() as caught:
        for step in range(40):
            optimizer.zero_grad()
            (loss_at(model, step, rank) * (torch.inf if step == when and rank in victims else 1)).backward()
            optimizer.step()
        state.synchronize()
    assert len(caught) == (rank in victims) and all("not finite" in text for text in caught)
    assert held_out_loss(model.module) < 0.5 * before
    return everything(model)


@pytest.mark.parametrize(
    ("name", "when", "victims", "delay"),
    [
        *(("sgd", 2, [0], delay) for delay in (0, 2)),
        *(("adamw", 4, [1], delay) for delay in (0, 2, 4)),
        *(("adaptive", 7, [0, 2], delay) for delay in (0, 2, 4)),
        *(("acgd", 39, [2], delay) for delay in (0, 2)),
        ("adamw", 11, [0, 1, 2], 2),
    ],
)
def test_a_rank_that_overflows_recovers_from_the_anchor(ranks, name, when, victims, delay):
    results = ranks(3, _overflow, name, when, victims, delay)
    assert all_equal(results) and results[0].isfinite().all()


def _left_out(rank, how):
    model, optimizer, state = set_up(mlp(torch.float64), compressor="none")
    if rank == 0 or how == "overflow":
        train(model, optimizer, range(4))
    if rank == 1 and how == "overflow":
        model.module[0].bias.data[0] = torch.nan
    state.synchronize()
    return flat(model.parameters())


@pytest.mark.parametrize("how", ["overflow", "idle"])
def test_a_rank_that_is_left_out_does_not_dilute_the_average(ranks, how):
    torch.testing.assert_close(ranks(2, _left_out, how), ranks(1, _left_out, how) * 2, atol=1e-12, rtol=0)


def _uneven(rank, counts, slow=False):
    model, optimizer, state = set_up(normed(), delay=2)
    for _epoch in range(2):
        for step in range(counts[rank]):
            time.sleep(0.03 * (slow and step % 3 == rank))
            train(model, optimizer, [step], rank)
        state.synchronize()
    return everything(model)


@pytest.mark.parametrize("counts", [(0, 0, 0), (0, 9, 4), (13, 5, 6), (8, 8, 8), (3, 3, 3)])
def test_uneven_inputs_and_slow_ranks_end_alike(ranks, counts):
    assert all_equal(ranks(3, _uneven, counts) + ranks(3, _uneven, counts, slow=True))


def _lose_a_peer(rank, dies, when):
    model, optimizer, state = set_up(delay=2)
    train(model, optimizer, range(8), rank)
    state.synchronize()
    time_out_after(2)
    train(model, optimizer, range(when), rank)
    if rank == 2:
        return os._exit(1) if dies else time.sleep(6)
    with pytest.raises(RuntimeError) as caught:
        train(model, optimizer, range(20), rank)
    assert (
        "state.synchronize()" in caught.value.__notes__[0] and "skipped a batch" in caught.value.__notes__[0]
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("dies", "when"), [(True, 2), (True, 5), (False, 2)])
def test_a_dead_or_absent_peer_is_an_error(ranks, dies, when):
    ranks(3, _lose_a_peer, dies, when, may_die=[2])


def _load_other_weights(rank, when, loaders, through_data):
    model, optimizer, state = set_up(delay=2)
    train(model, optimizer, range(when), rank)
    other = mlp().requires_grad_(False)
    for p in other.parameters():
        p.mul_(0.37)
    with our_warnings() as caught:
        if rank in loaders and through_data:
            for p, value in zip(model.parameters(), other.parameters(), strict=True):
                p.data.copy_(value)
        elif rank in loaders:
            model.module.load_state_dict(other.state_dict())
        state.synchronize()
    assert len(caught) == (len(loaders) < 2)
    assert torch.equal(flat(model.parameters()), flat(other.parameters()))
    loaded, optimizer.param_groups[0]["lr"] = flat(model.parameters()), 0.0
    train(model, optimizer, range(9), rank)
    state.synchronize()
    assert torch.equal(flat(model.parameters()), loaded)  # no momentum is left over
    return loaded


@pytest.mark.parametrize(
    "case", [(0, [0, 1], True), (0, [1], False), (7, [0, 1], False), (9, [0, 1], False), (7, [0], False)]
)
def test_weights_loaded_from_outside_are_not_progress(ranks, case):
    assert all_equal(ranks(2, _load_other_weights, *case))


def _clamp(rank):
    model, optimizer, state = set_up(delay=1)
    weight, gaps = model.module[0].weight, []
    with our_warnings() as caught:
        for step in range(42):
            train(model, optimizer, [step], rank)
            with torch.no_grad():
                weight.clamp_(-0.2, 0.2)
            dist.all_gather(both := [torch.empty_like(weight) for _ in range(2)], weight.detach())
            gaps.append((both[0] - both[1]).norm())
        state.synchronize()
    assert not caught and weight.abs().max() <= 0.2
    assert gaps[-1] < 0.5 * max(gaps)
    return everything(model)


def test_a_weight_that_is_edited_at_every_step_is_still_averaged(ranks):
    assert all_equal(ranks(2, _clamp))


def _uneven_saves(rank):
    model, optimizer, state = set_up(local_steps=8, delay=2)
    with pytest.raises(ValueError, match=r"Only ranks \[0\] called gathered_state_dict.*uneven inputs"):
        for step in range(1, 21 - rank):
            train(model, optimizer, [step], rank)
            if step % 10 == 0:
                state.gathered_state_dict()
        state.synchronize()
    state.synchronize()
    return everything(model)


def test_a_gather_that_some_ranks_miss_is_a_quick_error_and_loses_nothing(ranks):
    assert all_equal(ranks(2, _uneven_saves, timeout=20))


def _pull_apart(rank, opposed):
    model, optimizer, _ = set_up()
    with our_warnings() as caught:
        for step in range(60):
            x = torch.randn(16, 20, generator=torch.Generator().manual_seed(1000 * rank + step))
            optimizer.zero_grad()
            (model(x) - x[:, :1] * (-1) ** (rank * opposed)).square().mean().backward()
            optimizer.step()
    return ["differ in kind" in text and "state.synchronize()" in text for text in caught]


@pytest.mark.parametrize("opposed", [False, True])
def test_ranks_that_undo_each_other_are_told_so_once(ranks, opposed):
    assert ranks(2, _pull_apart, opposed) == [[True] * opposed, []]


def test_a_run_with_few_rounds_says_at_its_exit_what_to_choose():
    script = """
        import torch, torch_acgd
        torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
        model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(2, 2))
        optimizer = torch.optim.SGD(model.parameters())
        state = torch_acgd.register(model, optimizer, local_steps=64)
        for _ in range(600):
            model(torch.ones(2)).sum().backward()
            optimizer.step()
        state.synchronize()
    """
    run = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True)
    assert run.returncode == 0 and "only 10 rounds" in run.stderr and "local_steps=10 or fewer" in run.stderr
