"""What `register` returns, and what it leaves behind when it fails."""

import dataclasses
import gc
import inspect
import itertools
import weakref

import pytest
import torch
from local import OPTIMIZERS, our_warnings, set_up
from models import DDP, all_equal, flat, loss_at, mlp, train
from simulated_link import SimulatedLink
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_acgd
from torch_acgd import ADIANA, RankState, ShiftState
from torch_acgd.comm.settings import CompressionSettings
from torch_acgd.engine.settings import Settings
from torch_acgd.huggingface import compress
from torch_acgd.lightning import CompressedTraining


def _retry(rank, sharded):
    if sharded:
        model = fully_shard(
            mlp(), mesh=init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicas", "shards"))
        )
    else:
        model = DDP(mlp())
    optimizer = ADIANA(model.parameters(), 0.01)
    with pytest.raises(ValueError, match="The ranks differ in local_steps") as failure:
        torch_acgd.register(model, optimizer, local_steps=2 + rank)
    state = torch_acgd.register(model, optimizer, local_steps=2)  # while the traceback holds the first state
    for step in range(4):
        optimizer.zero_grad()
        model(torch.full((3, 20), step + rank / 2)).square().mean().backward()
        optimizer.step()
    state.synchronize()
    assert failure.traceback and state.stats.rounds == 2
    return flat(p.full_tensor() if sharded else p for p in model.parameters())


@pytest.mark.parametrize("sharded", [False, True])
def test_register_can_be_called_again_after_it_failed(ranks, sharded):
    assert all_equal(ranks(2, _retry, sharded))


def _protocol(rank, local_steps):
    model = DDP(mlp())
    state = torch_acgd.register(model, optimizer := ADIANA(model.parameters(), 0.01), local_steps=local_steps)
    train(model, optimizer, range(2), rank)
    state.synchronize()
    assert isinstance(state, RankState) and isinstance(state, ShiftState) == (local_steps == 1)
    assert bool(state.shifts()) == (state.shift_rate > 0) == (local_steps == 1) and state.drift() < 1e-6
    assert (state.local_steps, state.auto_choice, state.shared_weights()) == (local_steps, None, {})
    assert f"{state.compressor.name} by {state.exchange}" in repr(state) and state.stats.steps == 2
    assert len(state.report().parameters) == len(state.state_dict()["shapes"])


@pytest.mark.parametrize("local_steps", [1, 2])
def test_the_hook_and_local_steps_answer_to_one_protocol(ranks, local_steps):
    ranks(2, _protocol, local_steps)


def _auto_chose_none(rank):
    model = DDP(mlp())
    state = torch_acgd.register(model, optimizer := ADIANA(model.parameters(), 0.01), compressor="auto")
    with SimulatedLink(400.0):
        train(model, optimizer, range(1), rank)
    timing = state.state_dict()
    state.load_state_dict({**timing, "auto": "none"})
    train(model, optimizer, range(1), rank)
    assert (
        state.auto_choice == "none" and not state.shifts() and not state.gathered_state_dict()["has_shifts"]
    )
    state.load_state_dict({**timing, "auto": "balanced:2"})
    (saved,) = timing["ranks"].values()
    torch.testing.assert_close(state.shifts(), saved, rtol=0, atol=0)
    return flat(saved.values()).any().item()


def test_auto_frees_the_shifts_if_it_chooses_not_to_compress_and_can_still_load_some(ranks):
    assert all(ranks(2, _auto_chose_none))


@pytest.mark.quick
@pytest.mark.parametrize("function", [torch_acgd.register, ShiftState, CompressedTraining, compress])
def test_a_signature_shows_all_keywords_with_their_defaults(function):
    shown = inspect.signature(function).parameters
    fields = dataclasses.fields(CompressionSettings if function is ShiftState else Settings)
    assert {field.name: shown[field.name].default for field in fields} == {f.name: f.default for f in fields}
    assert not any(each.kind is each.VAR_KEYWORD for each in shown.values())


def _any_pairing(rank):
    def start(setting):
        if setting == "single":
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(torch.distributed, "get_world_size", lambda: 1)
                model, optimizer = (net := mlp()), OPTIMIZERS["sgd"](net.parameters())
                return model, optimizer, torch_acgd.register(model, optimizer)
        return set_up(local_steps=setting)

    def go_on(run, steps):
        for step in steps:
            link.now += 1
            train(*run[:2], [step], rank)
        return run[2]

    with SimulatedLink(400.0) as link, our_warnings():
        modes = [("single", 7), (1, 7), (4, 7), ("auto", 2), ("auto", 31)]
        states = [go_on(start(setting), range(steps)) for setting, steps in modes]
        assert [state.local_steps for state in states] == [1, 1, 4, None, 4]
        for state, shifts, setting in itertools.product(states, (True, False), ("single", 1, 4, "auto")):
            (run := start(setting))[2].load_state_dict(state.state_dict(shifts=shifts))
            assert run[2].step == state.step and go_on(run, range(5)).step == state.step + 5
            run[2].synchronize()


def test_a_state_of_any_mode_goes_on_from_its_step_under_any_other(ranks):
    ranks(2, _any_pairing)


def _counts(rank, local_steps):
    model = DDP(mlp())
    optimizer = type(
        "Mine", (torch.optim.SGD,), {"step": lambda self, closure=None: torch.optim.SGD.step(self)}
    )(torch.optim.SGD(model.parameters()).param_groups, momentum=0.9)
    state = torch_acgd.register(model, optimizer, local_steps=local_steps)
    get_state_dict(model, optimizer)  # it takes a step of zeros to make the optimizer's state
    for step in range(6):
        optimizer.zero_grad()
        for _ in range(3):
            loss_at(model, step, rank).backward()
        if step != 2:
            optimizer.step()
        assert state.step == step + 1
    state.synchronize()


@pytest.mark.parametrize("local_steps", [1, 4, "auto"])
def test_a_step_counts_once_even_if_it_accumulates_is_skipped_or_calls_another_step(ranks, local_steps):
    ranks(2, _counts, local_steps)


def _dropped_optimizer(rank, local_steps):
    model, optimizer, state = set_up(local_steps=local_steps)
    train(model, optimizer, range(3), rank)
    old, optimizer = weakref.ref(optimizer), OPTIMIZERS["adamw"](model.parameters())
    train(model, optimizer, range(3), rank)
    state.synchronize()
    gc.collect()
    assert old() is None and state.step == 6
    if local_steps == 4:
        with pytest.raises(ValueError, match="LBFGS"):
            torch.optim.LBFGS(model.parameters()).step(lambda: 0.0)


@pytest.mark.parametrize("local_steps", [1, 4, "auto"])
def test_a_new_optimizer_is_followed_or_refused_by_name_and_the_old_one_is_freed(ranks, local_steps):
    ranks(2, _dropped_optimizer, local_steps)
