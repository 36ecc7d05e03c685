"""Whose state goes on, when real replicas restart, rest, stop and finish."""

import copy
import gc
import os
import signal
import subprocess
import threading
import time
import weakref
from unittest import mock

import pytest
import torch
from local import everything, held_out_loss, normed, our_warnings
from models import all_equal, flat, mlp, train
from replicas import (
    at_one_pace,
    logged,
    replica,
    run_slowly_until,
    run_until,
    start_together,
    tuned,
    wait_for,
)
from torch import nn

import torch_acgd
from torch_acgd.comm.messages.stage import Stage
from torch_acgd.comm.replicas.group import Group
from torch_acgd.engine.rounds.anchor import Anchor


def with_backbone(seed):
    net = normed()
    torch.manual_seed(seed)
    for tensor in net[0].requires_grad_(False).parameters():
        tensor.copy_(torch.randn_like(tensor) / 4)
    return net


def _first_life(rank, address, folder):
    model, optimizer, state = replica(address, with_backbone(0), local_steps=50)
    run_until(300, model, optimizer, state, 0)
    state.finish()
    saved = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
    torch.save(saved | {"state": state.gathered_state_dict()}, folder / "run.pt")
    return held_out_loss(model)


def _second_life(rank, address, folder, how):
    """Replica 0 is fresh, has taken more rounds than the checkpoint, and is there first."""
    net, saved = with_backbone(1 - rank), torch.load(folder / "run.pt", weights_only=True)
    optimizer = torch.optim.AdamW([p for p in net.parameters() if p.requires_grad], 3e-3)
    if rank:
        wait_for(folder / "started")
    if rank and how == "by its own code":
        net.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
    state = torch_acgd.register(net, optimizer, local_steps=2, lighthouse=address)
    if rank == 0:
        run_until(20, net, optimizer, state, rank)
        (folder / "started").touch()
        run_slowly_until(lambda: state.step > 300, net, optimizer, state, rank)
        assert state.stats.steps < 200
    elif how == "by its own code":
        state.step = 300
        assert all(torch.equal(net.state_dict()[name], each) for name, each in saved["model"].items())
    else:
        state.load_state_dict(saved["state"])
    run_until(310, net, optimizer, state, rank)
    state.finish()
    assert torch.equal(net[0].weight, saved["model"]["0.weight"])
    assert all(each["step"] > 300 for each in optimizer.state.values())
    return held_out_loss(net), everything(net)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("how", ["from our state", "by its own code"])
def test_the_trained_model_goes_on_although_a_fresh_replica_started_first(ranks, address, tmp_path, how):
    (before,) = ranks(1, _first_life, address, tmp_path, backend=None)
    losses, ends = zip(*ranks(2, _second_life, address, tmp_path, how, backend=None), strict=True)
    assert all_equal(ends) and losses[0] < 1.5 * before


def _older_checkpoint(rank, address, folder):
    if rank == 0:
        parts = model, optimizer, state = replica(address)
        run_until(5, *parts, rank)
        torch.save([model.state_dict(), optimizer.state_dict(), state.state_dict()], folder / "old.pt")
        run_until(100, *parts, rank)
        (folder / "started").touch()
        run_slowly_until(lambda: state.stats.replicas == 2, *parts, rank)
    else:
        wait_for(folder / "started")
        parts = model, optimizer, state = replica(address)
        joined_at, weights = state.step, flat(model.parameters())
        for part, saved in zip(parts, torch.load(folder / "old.pt", weights_only=True), strict=True):
            part.load_state_dict(saved)
        assert state.step == joined_at >= 100
        model(torch.zeros(1, 20))
        assert torch.equal(flat(model.parameters()), weights)
    with at_one_pace(), logged() as lines:
        run_until(240, *parts, rank)
        state.finish()
    assert not lines
    return flat(model.parameters())


def test_a_restarted_replica_keeps_the_runs_state_when_its_checkpoint_is_older(ranks, address, tmp_path):
    assert all_equal(ranks(2, _older_checkpoint, address, tmp_path, backend=None))


def _refused(address, match, **keywords):
    """Nothing of a refused `register` stays behind."""
    net = mlp()
    optimizer = keywords.pop("optimizer", lambda params: torch.optim.AdamW(params, 3e-3))(net.parameters())
    with pytest.raises(ValueError, match=match):
        torch_acgd.register(net, optimizer, **{"local_steps": 8, "lighthouse": address, **keywords})
    twin = copy.deepcopy((net, optimizer))
    assert not net._forward_pre_hooks and torch.equal(train(net, optimizer, range(9)), train(*twin, range(9)))
    assert_no_threads()


def assert_no_threads():
    for thread in threading.enumerate():
        if thread.name == "torch_acgd":
            thread.join(10)
            assert not thread.is_alive()


def _other_runs(rank, address, folder):
    """The run validates while two replicas of another start."""
    if rank == 0:
        with tuned("presence", _LEAST_PATIENCE=0.3):
            parts = replica(address)
            run_until(40, *parts, rank)
            time.sleep(1)
            (folder / "started").touch()
            wait_for(folder / "1"), wait_for(folder / "2")
        assert run_until(60, *parts, rank) == list(range(40, 60))
        return parts[2].finish()
    wait_for(folder / "started")
    for name, value in (("lr", 0.01), ("weight_decay", 0.1)):
        keywords = {"lr": 3e-3, name: value}
        _refused(
            address,
            f"differ in the optimizer's {name}: the run has .*, and this replica has {value}",
            optimizer=lambda params, keywords=keywords: torch.optim.AdamW(params, **keywords),
        )
    return (folder / str(rank)).touch()


def test_replicas_of_another_run_are_refused_by_name_even_while_the_run_rests(ranks, address, tmp_path):
    ranks.close()
    ranks(3, _other_runs, address, tmp_path, backend=None)


def _late(rank, address, folder, how):
    """Replica 1 is late for the end. It returns its model or its error."""
    resting = {"_LEAST_PATIENCE": 0.3, "_PATIENCE_IN_STEPS": 0, "_SECONDS_TO_RETURN": 1.0}
    with at_one_pace():
        parts = model, _, state = start_together(address, 2, delay=2)
        run_until(21 if how == "rests early" and rank else 45, *parts, rank)
    with tuned("presence", **resting):
        if rank and how == "saves":
            time.sleep(5)
        elif rank and how == "rests early":
            wait_for(folder / "finished")
        elif rank:
            script = f"while [ ! -e {folder}/finished ]; do sleep 0.1; done; kill -CONT {os.getpid()}"
            with subprocess.Popen(["sh", "-c", script]):
                os.kill(os.getpid(), signal.SIGSTOP)
        try:
            run_until(45, *parts, rank)
            state.finish()
        except RuntimeError as error:
            assert state.gathered_state_dict()["steps"] == state.step
            return str(error)
    (folder / "finished").touch()
    return flat(model.parameters())


def test_the_last_round_waits_for_a_replica_that_saves(ranks, address, tmp_path):
    assert all_equal(ranks(2, _late, address, tmp_path, "saves", backend=None))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("how", ["is paused", "rests early"])
def test_a_replica_that_missed_the_end_is_told_that_it_lacks_the_final_model(ranks, address, tmp_path, how):
    first, late = ranks(2, _late, address, tmp_path, how, backend=None)
    assert torch.is_tensor(first) and "lacks the final model" in late


def _validating_apart(rank, address, delay, end):
    """Replica 1 synchronizes in the other's last whole round, and then trains on."""
    with at_one_pace():
        parts = model, _, state = replica(address, min_replicas=2, delay=delay)
        if rank:
            run_until(20, *parts, rank)
            state.synchronize()
        run_until(end, *parts, rank)
        state.finish()
    assert state.step == end
    return flat(model.parameters())


@pytest.mark.parametrize(("delay", "end"), [(0, 25), (4, 27)])
def test_a_peer_that_only_validates_is_not_taken_for_one_that_has_finished(ranks, address, delay, end):
    assert all_equal(ranks(2, _validating_apart, address, delay, end, backend=None))


def _rolling_back(rank, address, folder):
    """The newcomer builds its scheduler after `register`, and later returns to a checkpoint of its own."""
    if rank:
        wait_for(folder / "started")
    parts = model, optimizer, state = replica(address, with_backbone(rank))
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)
    if rank == 0:
        run_until(40, *parts, rank, scheduler.step)
        (folder / "started").touch()
        run_slowly_until(lambda: state.stats.replicas == 2, *parts, rank)
        return state.finish()
    assert optimizer.param_groups[0]["lr"] == 3e-3
    run_until(state.step + 1, *parts, rank)
    state.load_state_dict(state.state_dict())
    assert torch.equal(model[0].weight, with_backbone(0)[0].weight)
    return state.finish()


def test_a_newcomer_keeps_the_runs_backbone_and_the_rate_that_its_schedule_starts_from(
    ranks, address, tmp_path
):
    ranks(2, _rolling_back, address, tmp_path, backend=None)


def _long_work(rank, address, owner, name):
    """Such as flattening a large model, or compiling a kernel. It takes longer than any of the timers."""
    original, calls = getattr(owner, name), []

    def slowly(*args, **kwargs):
        time.sleep(5 * (rank == 1 and not calls))
        calls.append(None)
        return original(*args, **kwargs)

    with tuned("presence", _LEAST_PATIENCE=1.5), tuned("channel", SILENCE_SECONDS=2.5), at_one_pace():
        parts = start_together(address, 2)
        with mock.patch.object(owner, name, slowly), logged() as lines:
            assert run_until(24, *parts, rank) == list(range(24))
            parts[2].finish()
    assert calls and not lines


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("owner", "name"), [(Stage, "encode"), (Anchor, "write_message")])
def test_long_work_of_our_own_neither_fails_a_try_nor_splits_the_run(ranks, address, owner, name):
    ranks(2, _long_work, address, owner, name, backend=None)


def _prodigy(rank, address, folder):
    if rank:
        wait_for(folder / "started")
    parts = _, optimizer, state = replica(address, optimizer="prodigy")
    if rank == 0:
        run_until(80, *parts, rank)
        (folder / "started").touch()
        with logged() as lines:
            run_slowly_until(lambda: state.stats.replicas == 2, *parts, rank)
        assert lines == [f"torch_acgd: at step {state.step // 8 * 8}, 1 replica joined. The run has 2 now."]
    groups = {name: value for name, value in optimizer.param_groups[0].items() if name != "params"}
    state.finish()
    return groups


def test_a_newcomer_gets_what_the_optimizer_keeps_in_its_groups(ranks, address, tmp_path):
    first, second = ranks(2, _prodigy, address, tmp_path, backend=None)
    assert second["d"] == pytest.approx(first["d"], rel=0.1) and second["d"] > 10 * second["d0"]
    assert first["k"] - 1 == second["k"] >= 80  # the first has taken a step since


def _same_batches(rank, address, same):
    with our_warnings() as texts, at_one_pace():
        parts = replica(address, min_replicas=2)
        run_until(40, *parts, 0 if same else rank)
        parts[2].finish()
    return ["same batches" in text for text in texts]


@pytest.mark.parametrize("same", [True, False])
def test_replicas_that_train_on_the_same_batches_are_warned(ranks, address, same):
    assert ranks(2, _same_batches, address, same, backend=None) == [[True] * same] * 2


def _stopping(rank, address, folder, delay):
    """Replica 1 gets its signal only when it already waits for the other, which has left."""
    signals = []
    before = signal.signal(signal.SIGTERM, lambda *_: signals.append(None))
    parts = replica(address, min_replicas=2, delay=delay)
    run_until(20, *parts, rank)
    threading.Timer(5 * rank, os.kill, (os.getpid(), signal.SIGTERM)).start()
    run_slowly_until(lambda: signals, *parts, rank)
    torch.save(parts[2].gathered_state_dict(), folder / f"{rank}.pt")
    parts[2].finish()
    signal.signal(signal.SIGTERM, before)
    return parts[2].step


@pytest.mark.slow_after_first
@pytest.mark.parametrize("delay", [0, 8])
def test_both_replicas_can_save_when_a_signal_stops_them_one_after_the_other(ranks, address, tmp_path, delay):
    assert max(ranks(2, _stopping, address, tmp_path, delay, backend=None, timeout=20)) < 60


def _teacher(rank, address, delay, end):
    net = nn.ModuleList([student := mlp(), teacher := mlp().requires_grad_(False)])
    net.forward = student.forward

    @torch.no_grad()
    def follow():
        for mine, its in zip(teacher.parameters(), student.parameters(), strict=True):
            mine.lerp_(its, 0.1)

    parts = replica(address, net, min_replicas=2, delay=delay)
    with at_one_pace():
        run_until(end[rank], *parts, rank, follow)
        parts[2].finish()
    assert held_out_loss(teacher) < held_out_loss(mlp())
    return flat(net.parameters())


@pytest.mark.parametrize(("delay", "end"), [(0, (16, 16)), (2, (21, 21)), (2, (16, 18))])
def test_a_frozen_teacher_ends_alike(ranks, address, delay, end):
    assert all_equal(ranks(2, _teacher, address, delay, end, backend=None))


def _second_register(rank, address):
    """As the manual says to unfreeze a layer. Replica 1 is slow to get there."""
    with at_one_pace():
        model, optimizer, first = replica(address, with_backbone(0), min_replicas=2)
        run_until(12, model, optimizer, first, rank)
        first.synchronize()
        time.sleep(rank)
        parts = replica(address, model.requires_grad_(True), min_replicas=2)
        assert run_until(20, *parts, rank) == list(range(20))
        parts[2].finish()
    assert_no_threads()
    return everything(model)


def test_a_second_register_takes_the_place_of_the_first(ranks, address):
    ranks.close()
    assert all_equal(ranks(2, _second_register, address, backend=None))


def _refused_in_mid_round(rank, address):
    """Replica 0's round is still under way, since the other is late for it."""
    with at_one_pace():
        parts = replica(address, min_replicas=2, delay=4)
        run_until(9 - 2 * rank, *parts, rank)
        if rank == 0:
            with pytest.raises(ValueError, match="differ in local_steps"):
                replica(address, local_steps=9, min_replicas=2, delay=4)
        time.sleep(6 * rank)
        run_until(24, *parts, rank)
        parts[2].finish()
    return flat(parts[0].parameters())


@pytest.mark.slow
def test_a_second_register_that_is_refused_leaves_the_first_in_charge(ranks, address):
    assert all_equal(ranks(2, _refused_in_mid_round, address, backend=None))


def _dropped(rank, address):
    parts = replica(address, delay=8)
    run_until(12, *parts, rank)
    model = weakref.ref(parts[0])
    del parts
    time.sleep(1)  # its round is under way
    gc.collect()
    assert model() is None
    assert_no_threads()


def test_a_model_that_the_script_drops_is_freed_and_leaves_the_run(ranks, address):
    ranks.close()
    ranks(1, _dropped, address, backend=None)


def _two_models(rank, address):
    first, second = replica(address), replica(address)
    with pytest.raises(RuntimeError, match="a Lighthouse of its own"):
        run_until(1, *first, rank)
    second[2].finish()


@pytest.mark.slow
def test_two_models_of_one_script_are_not_taken_for_replicas_of_each_other(ranks, address):
    ranks(1, _two_models, address, backend=None)


def _automatic(rank, address, folder):
    """An exchange takes 10 steps' time. The third replica joins later, and has timed nothing."""
    exchange = Group.exchange

    def slowly(*args):
        time.sleep(0.1)
        return exchange(*args)

    if rank == 2:
        wait_for(folder / "started")
    with mock.patch.object(Group, "exchange", slowly), at_one_pace():
        parts = model, _, state = replica(address, local_steps="auto", total_steps=3000, min_replicas=2)
        timetables = set()

        def each():
            time.sleep(0.01)
            if 200 <= state.step < 250:
                timetables.add((state.local_steps, state.stats.delay))
            if state.step == 250:
                (folder / "started").touch()

        with logged() as lines:
            run_until(500, *parts, rank, each)
            state.finish()
    assert not any("took the state" in line for line in lines) and state.stats.replicas == 3
    assert rank == 2 or all(length >= delay >= 6 for length, delay in timetables)
    assert held_out_loss(model) < 0.05 * held_out_loss(mlp())
    return flat(model.parameters())


def test_auto_hides_the_exchange_and_a_newcomer_keeps_step_with_it(ranks, address, tmp_path):
    assert all_equal(ranks(3, _automatic, address, tmp_path, backend=None))
