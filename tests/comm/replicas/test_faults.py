"""Replicas that die, hang and join, as real processes under a real Lighthouse on loopback."""

import functools
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from unittest import mock

import psutil
import pytest
import torch
import torch.distributed as dist
from local import everything, held_out_loss, normed, our_warnings, set_up
from models import DDP, all_equal, flat, mlp, squared_error
from replicas import (
    at_one_pace,
    logged,
    replica,
    run_until,
    start_together,
    tuned,
    wait_for,
)
from torch import nn
from torch.distributed.fsdp import fully_shard

import torch_acgd
from tests.engine.gradients.test_fsdp import whole
from tests.engine.rounds.test_shifts import train_apart
from torch_acgd.cli.benchmarks import lighthouse
from torch_acgd.comm.peers.flight import Collectives
from torch_acgd.comm.replicas.channel import LinkError
from torch_acgd.comm.replicas.group import Group

pytest.importorskip("torchft")


def _undisturbed(rank, address, size, settings):
    if address:
        # Replicas are summed in the order in which they started, so give them the ranks' order. The rounding of that
        # sum shows in the bias before BatchNorm, which has no other gradient.
        with mock.patch("time.time_ns", return_value=rank):
            parts = replica(address, normed(), min_replicas=size, **settings)
    else:
        parts = set_up(normed(), "adamw", local_steps=8, **settings)
    with at_one_pace():
        assert run_until(35, *parts, rank) == list(range(35))
        parts[2].finish()
    assert parts[2].stats.replicas == size and parts[2].stats.ratio > (
        2 if settings.get("compressor") else 20
    )
    return flat(parts[0].parameters()), everything(parts[0])


@pytest.mark.parametrize(("size", "delay"), [pytest.param(2, 0, marks=pytest.mark.quick), (3, 2), (2, 4)])
def test_without_faults_replicas_train_as_ranks_do_under_local_steps(ranks, address, size, delay):
    settings = {"delay": delay, "compressor": "none"}
    expected = ranks(size, _undisturbed, None, size, settings)[0][0]
    weights, ends = zip(*ranks(size, _undisturbed, address, size, settings, backend=None), strict=True)
    assert all_equal(ends) and squared_error(weights[0], expected) < 1e-6


def _apart(rank, address, folder):
    """The third replica joins after the shifts have started, and the first leaves later."""
    if rank == 2:
        wait_for(folder / "started")
    model, optimizer, state = start_together(address, 2, net=normed(), local_steps=4, delay=2)
    with our_warnings(), at_one_pace():
        found, together = {}, 0
        while together < (24 if rank == 0 else 60):
            train_apart(model, optimizer, [state.step], rank)
            together += bool(together) or state.stats.replicas == 3
            if state.stats.bytes_of_shifts:
                (folder / "started").touch()
                found[state.step] = state.stats.replicas, flat(state.shifts().values())
        state.finish() if rank else state._peers.leave()
    return found


def test_the_shifts_add_up_to_zero_after_a_replica_has_joined_or_left(ranks, address, tmp_path):
    found = ranks(3, _apart, address, tmp_path, backend=None)
    for staying in (found, found[1:]):
        step = (
            max(set.intersection(*({s for s in each if each[s][0] == len(staying)} for each in staying))) - 4
        )
        shifts = torch.stack([each[step][1] for each in staying])
        assert shifts.any(1).all() and shifts.sum(0).norm() < 1e-5 * shifts.norm()


def _broken(rank, address, error):
    """The peer goes on alone."""
    parts = start_together(address, 2)
    if rank:
        broken = mock.patch("torch_acgd.comm.messages.stage.Stage.encode", side_effect=error("my own"))
        with broken, pytest.raises(error, match="my own"):
            run_until(16, *parts, rank)
        assert parts[2].state_dict()["steps"] == 8
    else:
        run_until(16, *parts, rank)
        parts[2].finish()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("error", [RuntimeError, torch.OutOfMemoryError, torch.AcceleratorError])
def test_an_error_that_is_not_the_links_reaches_the_user_and_does_not_hold_the_others_up(
    ranks, address, error
):
    ranks(2, _broken, address, error, backend=None)


def _fault(rank, address, fault):
    model, optimizer, state = start_together(address, 3, delay=2)
    calls, send = itertools.count(), Collectives._send_compressed

    def strike():
        if "pause" in fault:
            subprocess.Popen(["sh", "-c", f"sleep 7; kill -CONT {os.getpid()}"])
        if fault == "hang":
            return time.sleep(9)
        os.kill(os.getpid(), signal.SIGSTOP if "pause" in fault else signal.SIGKILL)

    def sending(*args):
        send(*args)
        if rank == 0 and "exchange" in fault and next(calls) == 2:
            strike()

    def each():
        counts.append(state.stats.replicas)
        if rank == 0 and "exchange" not in fault and len(counts) == 20:
            strike()
        if "kill" not in fault and counts[-1] == 2:
            time.sleep(0.05)  # the other returns before the end

    counts = []
    with (
        mock.patch.object(Collectives, "_send_compressed", sending),
        tuned("channel", SILENCE_SECONDS=3.0),
        tuned("presence", _LEAST_PATIENCE=3.0),
        at_one_pace(),
    ):
        steps = run_until(240, model, optimizer, state, rank, each)
        state.finish()
    assert held_out_loss(model) < 0.1 * held_out_loss(mlp())
    return steps, [count for count, _ in itertools.groupby(counts)], flat(model.parameters())


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fault", ["kill in an exchange", "kill", "pause", "pause in an exchange", "hang"])
def test_a_replica_is_left_behind_and_the_survivors_keep_their_progress(ranks, address, fault):
    struck, *survivors = ranks(3, _fault, address, fault, backend=None, may_die=[0] * ("kill" in fault))
    for steps, counts, _ in survivors:
        assert steps == list(range(240)) and counts == ([3, 2] if "kill" in fault else [3, 2, 3])
    assert all_equal([end for *_, end in (survivors if "kill" in fault else [struck, *survivors])])
    assert "kill" in fault or len(struck[0]) < 240


def _await_newcomer(state, folder, step, pause):
    """After this step, let it start, and pause in each step until it has joined."""
    if state.step == step:
        (folder / "started").touch()
    if state.step >= step and state.stats.replicas == 1:
        time.sleep(pause)


def _newcomer(rank, address, folder, name):
    net = normed()
    net[0].requires_grad_(False)
    if rank:
        for tensor in net.state_dict().values():
            tensor.add_(1)
        wait_for(folder / "started")
    model, optimizer, state = replica(address, net, name, delay=1)
    start, loss = state.step, held_out_loss(model)
    steps = int(next(iter(optimizer.state.values()), {}).get("step", 0))

    each = functools.partial(_await_newcomer, state, folder, 40, 0.05)
    run_until(200, model, optimizer, state, rank, each)
    state.finish()
    getattr(optimizer, "eval", dict)()
    return start, loss / held_out_loss(normed()), steps, everything(model)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("optimizer", ["adamw", "adiana"])
def test_a_newcomer_gets_the_model_and_the_optimizer_whatever_its_weights(
    ranks, address, tmp_path, optimizer
):
    (*_, first), (start, loss, steps, second) = ranks(
        2, _newcomer, address, tmp_path, optimizer, backend=None
    )
    assert 40 <= start <= steps < 200 and loss < 0.5 and torch.equal(first, second)


def _slow(rank, address):
    model = nn.Linear(1, 2000, bias=False)
    nn.init.zeros_(model.weight)
    optimizer = torch.optim.SGD(model.parameters(), 1.0)
    settings = {"local_steps": 16, "flatten": False, "compressor": "none", "min_replicas": 2}
    state, seen = torch_acgd.register(model, optimizer, lighthouse=address, **settings), []
    while state.step < 96:
        optimizer.zero_grad()
        model(torch.ones(1)).sum().backward()
        optimizer.step()
        time.sleep(0.2 if rank else 0.05)
        seen.append(state.local_steps)
    state.finish()
    return len(seen), seen[-1], state.step, model.weight.mean().item()


@pytest.mark.slow
def test_a_slow_replica_takes_fewer_steps_and_each_step_counts_alike(ranks, address):
    fast, slow = ranks(2, _slow, address, backend=None)
    assert fast[:2] == (96, 16) and slow[0] < 64 and slow[1] < 8
    assert fast[2:] == slow[2:] == (96, pytest.approx(-96))  # as far as the fast one would have come alone


def _synchronizing_often(rank, address):
    model, optimizer, state = replica(address, min_replicas=2, delay=2)
    assert run_until(5, model, optimizer, state, rank, state.synchronize) == list(range(5))
    with pytest.raises(ValueError, match="Pass it to register"):
        state.compressor = "balanced:4"
    return flat(model.parameters())


def test_synchronizing_after_every_step_loses_none(ranks, address):
    assert all_equal(ranks(2, _synchronizing_often, address, backend=None))


def _ending_in_the_delay(rank, address, reloads):
    """Replica 1 sends the round with which replica 0 ends, and takes the two steps of the delay."""
    model, optimizer, state = replica(address, min_replicas=2, delay=2)
    run_until(8 + 2 * rank, model, optimizer, state, rank)
    if reloads:
        state.load_state_dict(state.state_dict())
    state.finish()
    assert state.step == 8
    return flat(model.parameters())


@pytest.mark.parametrize("reloads", [False, True])
def test_a_replica_ends_like_those_that_finished_during_its_delay(ranks, address, reloads):
    assert all_equal(ranks(2, _ending_in_the_delay, address, reloads, backend=None, timeout=30))


def _going_back(rank, address):
    model, optimizer, state = start_together(address, 2, delay=2)
    run_until(1, model, optimizer, state, rank)
    saved = state.state_dict()
    run_until(8 + 2 * rank, model, optimizer, state, rank)
    if rank:
        state.load_state_dict(saved)
    state.finish()
    return state.step


@pytest.mark.slow
def test_an_earlier_state_keeps_its_steps_although_the_others_have_finished(ranks, address):
    assert ranks(2, _going_back, address, backend=None, timeout=30) == [8, 1]


def _strangers(rank, address, folder):
    if rank == 0:
        model, optimizer, state = replica(address)
        (folder / "started").touch()
        while not (folder / "done").exists():
            assert run_until(state.step + 1, model, optimizer, state, 0, lambda: time.sleep(0.02))
        assert state.stats.replicas == 1 and state.step == state.stats.steps
        return state.finish()
    wait_for(folder / "started")
    with pytest.raises(ValueError, match="differ in local_steps: the run has 8, and this replica has 9"):
        replica(address, local_steps=9)
    with pytest.raises(ValueError, match="differ in the parameters' shapes"):
        replica(address, nn.Linear(20, 1))
    return (folder / "done").touch()


def test_a_replica_with_another_model_or_other_settings_is_turned_away(ranks, address, tmp_path):
    ranks(2, _strangers, address, tmp_path, backend=None)


def _one_side_commits(rank, address):
    model, optimizer, state = start_together(address, 2)
    calls, exchange = itertools.count(), Group.exchange

    def failing_at_the_end(*args):
        outcome = exchange(*args)
        if rank == 1 and next(calls) == 1:
            raise LinkError("the last packet was lost")
        return outcome

    with mock.patch.object(Group, "exchange", failing_at_the_end):
        steps = run_until(48, model, optimizer, state, rank)
    state.finish()
    return len(steps), flat(model.parameters())


def test_a_replica_that_missed_a_commit_takes_the_others_state(ranks, address):
    counts, ends = zip(*ranks(2, _one_side_commits, address, backend=None), strict=True)
    assert counts[1] < 48 and all_equal(ends)


def _outage(rank, address, folder):
    with logged() as lines:
        model, optimizer, state = start_together(address, 2)

        def each():
            if state.step == 12:
                (folder / f"{rank} is there").touch()
                wait_for(folder / "killed")

        with at_one_pace():
            assert run_until(40, model, optimizer, state, rank, each) == list(range(40))
        assert (folder / "back").exists() and state.stats.replicas == 2
        state.finish()
    texts = " ".join(lines)
    assert "does not answer. Training waits" in texts and "answers again" in texts
    return flat(model.parameters())


@pytest.mark.slow
def test_without_a_lighthouse_the_replicas_wait_say_why_and_go_on_when_it_is_back(ranks, tmp_path):
    address, done = lighthouse.free_address(), threading.Event()

    def keeper():
        with lighthouse.running(address):
            for rank in range(2):
                wait_for(tmp_path / f"{rank} is there")
        (tmp_path / "killed").touch()
        time.sleep(5)
        (tmp_path / "back").touch()
        with lighthouse.running(address):
            done.wait(120)

    (thread := threading.Thread(target=keeper, daemon=True)).start()
    try:
        assert all_equal(ranks(2, _outage, address, tmp_path, backend=None))
    finally:
        done.set()
        thread.join(10)


def _split(rank, address, folder):
    """Replica 1 loses its way to the Lighthouse for a while."""
    model, optimizer, state = start_together(address, 2)
    run_until(12, model, optimizer, state, rank)
    if rank == 0:
        run_until(80, model, optimizer, state, rank)
        (folder / "on").touch()
        while state.stats.replicas == 1:
            run_until(state.step + 1, model, optimizer, state, rank, lambda: time.sleep(0.02))
    else:
        link = state._peers._presence._lighthouse
        link._url, link._client, url = f"http://{lighthouse.free_address()}", None, link._url
        reached = []

        def mend():
            wait_for(folder / "on")
            reached.append(state.step)
            link._url = url

        threading.Thread(target=mend, daemon=True).start()
        run_until(17, model, optimizer, state, rank)
        assert reached[0] <= 16 and state.step >= 80
    state.finish()
    return flat(model.parameters())


@pytest.mark.slow
def test_of_a_split_network_only_the_half_with_the_lighthouse_goes_on(ranks, address, tmp_path):
    assert all_equal(ranks(2, _split, address, tmp_path, backend=None))


def _save(rank, address, folder):
    model, optimizer, state = replica(address, min_replicas=2, delay=2)
    with at_one_pace():
        run_until(41, model, optimizer, state, rank)  # an exchange is under way
        torch.save(state.gathered_state_dict(), folder / f"{rank}.pt")
        state.finish()
    return held_out_loss(model)


def _restart(rank, address, folder):
    model, optimizer, state = replica(address, min_replicas=3, delay=2)
    if rank == 2:
        state.load_state_dict(torch.load(folder / "1.pt", weights_only=True))
        assert state.step == 41
    steps = run_until(56, model, optimizer, state, rank)
    state.finish()
    return len(steps), held_out_loss(model), flat(model.parameters())


def test_a_checkpoint_of_any_replica_restarts_the_run_on_another_number(ranks, address, tmp_path):
    before = ranks(2, _save, address, tmp_path, backend=None)[0]
    counts, losses, ends = zip(*ranks(3, _restart, address, tmp_path, backend=None), strict=True)
    assert all_equal(ends) and max(counts) < 30 and losses[0] < 1.5 * before


def _worlds(rank, address, folder, sharded, local_steps):
    """Ranks 0 and 1 are one replica. Ranks 2 and 3 are another, which joins later."""
    dist.init_process_group("gloo", f"file://{folder}/world {rank // 2}", world_size=2, rank=rank % 2)
    net = mlp()
    if rank >= 2:
        nn.init.ones_(net[0].weight)
        wait_for(folder / "started")
    if sharded:
        mesh = dist.init_device_mesh("cpu", (2,))
        for module in (net[2], net):
            fully_shard(module, mesh=mesh)
    model, optimizer, state = replica(address, net if sharded else DDP(net), local_steps=local_steps, delay=2)
    start = state.step

    each = functools.partial(_await_newcomer, state, folder, 20, 0.1)
    run_until(120, model, optimizer, state, rank, each)
    state.load_state_dict(state.state_dict())
    state.finish()
    weights = (whole if sharded else flat)(model.parameters())
    assert (start >= 20) == (rank >= 2) and held_out_loss(model) < 0.1 * held_out_loss(mlp())
    return weights


@pytest.mark.slow
@pytest.mark.parametrize("local_steps", [8, "auto"])
@pytest.mark.parametrize("sharded", [False, True])
def test_a_replica_may_be_a_ddp_or_an_fsdp2_world(ranks, address, tmp_path, sharded, local_steps):
    assert all_equal(ranks(4, _worlds, address, tmp_path, sharded, local_steps, backend=None))


def _listening(rank, address):
    state = replica(address)[2]
    return state.step, {c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"}


def test_nothing_listens_beyond_the_interface_that_leads_to_the_lighthouse(ranks, address):
    ranks.close()
    assert ranks(1, _listening, address, backend=None) == [(0, {"127.0.0.1"})]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lighthouse": "127.0.0.1:1"}, "needs local_steps"),
        ({"lighthouse": "127.0.0.1:1", "local_steps": 4, "node_size": 2}, "Leave node_size out"),
        ({"lighthouse": "127.0.0.1", "local_steps": 4}, "host:29510"),
        ({"lighthouse": 29510, "local_steps": 4}, "host:29510"),
        ({"min_replicas": 2}, "only with lighthouse"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torch_acgd.register(model := mlp(), torch.optim.SGD(model.parameters()), **settings)


@pytest.mark.quick
def test_without_torchft_the_error_says_what_to_install():
    with (
        mock.patch.dict(sys.modules, torchft=None),
        pytest.raises(ImportError, match=r"torch-acgd\[torchft\]"),
    ):
        replica("127.0.0.1:1")
