"""Saving and resuming in a plain loop and through torch.distributed.checkpoint."""

import copy
import random
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from models import (
    DDP,
    EXCHANGES,
    SMALL_BUCKETS,
    all_equal,
    exchange,
    flat,
    given,
    gradients_of,
    mlp,
    squared_error,
    tiny_mlp,
    train,
    true_mean,
)
from recorded import CHECKPOINTS
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_acgd
from torch_acgd import ACGD, ADIANA

both = pytest.mark.parametrize("how", EXCHANGES)
SIZES = [9000, 20, 13000]


def setup(how="auto", dtype=torch.float32, compressor=None, net=None):
    model = DDP(net or mlp(dtype), **SMALL_BUCKETS)
    optimizer = ADIANA(model.parameters(), adaptive=True)
    return model, optimizer, torch_acgd.register(model, optimizer, exchange=how, compressor=compressor)


def _first_half(rank, folder, how, via, dtype, compressor):
    model, optimizer, state = setup(how, dtype, compressor)
    train(model, optimizer, range(5), rank)
    if via == "dcp":
        weights, moments = get_state_dict(model, optimizer)
        dcp.save({"model": weights, "optimizer": moments, "hook": state}, checkpoint_id=folder)
    else:
        hook = state.gathered_state_dict() if via == "one file" else state.state_dict()
        torch.save([model.state_dict(), optimizer.state_dict(), hook], folder / f"{rank}.pt")
    return train(model, optimizer, range(5, 10), rank)


def _second_half(rank, folder, how, via, dtype, compressor):
    warnings.filterwarnings("error", "torch_acgd")
    model, optimizer, state = parts = setup(how, dtype, compressor)
    if via == "dcp":
        weights, moments = get_state_dict(model, optimizer)
        dcp.load({"model": weights, "optimizer": moments, "hook": state}, checkpoint_id=folder)
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=moments)
    else:
        saved = torch.load(folder / f"{0 if via == 'one file' else rank}.pt", weights_only=True)
        for part, part_state in zip(parts, saved, strict=True):
            part.load_state_dict(part_state)
    return train(model, optimizer, range(5, 10), rank)


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize(
    ("via", "dtype", "compressor"),
    [
        ("own files", torch.float32, None),
        ("own files", torch.float32, "none"),
        ("one file", torch.bfloat16, None),
        ("dcp", torch.float32, "natural"),
        ("dcp", torch.bfloat16, None),
    ],
)
def test_resume_on_three_ranks_gives_the_same_bits(ranks, tmp_path, how, via, dtype, compressor):
    unbroken = ranks(3, _first_half, tmp_path, how, via, dtype, compressor)
    if via == "one file":
        ranks.close()
    assert all_equal(unbroken + ranks(3, _second_half, tmp_path, how, via, dtype, compressor))


def _settle(rank, model):
    """The warnings of 60 steps, after which no bias may be left."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = [
            squared_error(flat(exchange(model, gradients_of(rank, SIZES))), true_mean(SIZES))
            for _ in range(60)
        ]
    assert errors[0] < 0.5 and errors[-1] < 1e-9
    return [str(w.message) for w in caught]


def _learned(rank, how, gain=1.0):
    model, state = given(SIZES, exchange=how, shift_rate=0.3)
    for _ in range(4):
        exchange(model, [gain * g for g in gradients_of(rank, SIZES)])
    return model, state


def _misload(rank, how, mistake, running):
    model, state = _learned(rank, how)
    saved = [state.state_dict(shifts=mistake != "no shifts")]
    if mistake == "rank 0's":
        dist.broadcast_object_list(saved)
    elif mistake == "two runs":
        saved = [[saved[0], _learned(rank, how, 2.0)[1].state_dict()][rank > 0]]
    elif mistake == "other exchange":
        saved = [_learned(rank, EXCHANGES[how == EXCHANGES[0]])[1].state_dict()]
    exchange(model, gradients_of(rank, SIZES))
    if not running:
        model, state = given(SIZES, exchange=how, shift_rate=0.3)
    if mistake != "only some" or rank == 1:
        state.load_state_dict(saved[0])
    return _settle(rank, model)


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize(
    ("mistake", "says"),
    [
        ("rank 0's", "another rank's state"),
        ("only some", "only some of them"),
        ("two runs", "different runs"),
        ("other exchange", "saved for"),
        ("no shifts", None),
        ("none", None),
    ],
)
def test_shifts_that_do_not_belong_together_are_reset_with_one_warning(ranks, how, mistake, says, running):
    for said in ranks(3, _misload, how, mistake, running):
        assert len(said) == 1 and says in said[0] if says else not said


def _save_for_resizing(rank, how, folder):
    state = _learned(rank, how)[1]
    dcp.save({"hook": state}, checkpoint_id=folder)
    return state.gathered_state_dict()


def _resized(rank, how, saved):
    model, state = given(SIZES, exchange=how, shift_rate=0.3)
    if isinstance(saved, Path):
        dcp.load(
            {"hook": state}, checkpoint_id=saved, planner=dcp.DefaultLoadPlanner(allow_partial_load=True)
        )
    else:
        state.load_state_dict(saved)
    return _settle(rank, model)


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize("size", [1, 3])
def test_another_number_of_ranks(ranks, tmp_path, how, size):
    for saved in (ranks(2, _save_for_resizing, how, tmp_path)[0], tmp_path):
        for said in ranks(size, _resized, how, saved):
            assert len(said) == 1 and f"saved on 2 ranks and loaded on {size}" in said[0]


def _gathered_too_early(rank, how):
    state = _learned(rank, how)[1]
    state.load_state_dict(state.gathered_state_dict())  # only rank 0 gets shifts from this
    saved = [state.gathered_state_dict()]
    dist.broadcast_object_list(saved)
    return _resized(rank, how, saved[0])


def test_gathering_does_not_hide_a_mismatch(ranks):
    assert ranks(2, _gathered_too_early, "two_stage") == [[], []]


def test_distributed_checkpoints_load_for_another_exchange(ranks, tmp_path):
    ranks(2, _save_for_resizing, "two_stage", tmp_path)
    assert all(
        len(said) == 1 and "saved for" in said[0] for said in ranks(2, _resized, "all_gather", tmp_path)
    )


def _thawed(rank):
    net = mlp()
    net[0].requires_grad_(False)
    frozen = setup(net=net)
    train(*frozen[:2], range(2), rank)
    thawed = setup()
    for part, old in zip(thawed, frozen, strict=True):
        part.load_state_dict(old.state_dict())
    with pytest.warns(UserWarning, match=r"frozen=\[0, 1\]"):
        weights = train(*thawed[:2], range(2), rank)
    assert not torch.equal(thawed[0].module[0].weight, net[0].weight)
    return weights


def test_layers_may_be_unfrozen_on_resuming(ranks):
    assert all_equal(ranks(2, _thawed))


def damage(saved, draw):
    """A copy with one entry, at any depth, removed or replaced."""
    saved = node = copy.deepcopy(saved)
    while True:
        key = draw.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key] and draw.random() < 0.85):
            break
        node = node[key]
    old = node.pop(key) if (remove := draw.random() < 0.3) else node[key]
    if not remove:
        cut = (
            [old.flatten()[:-1], old.to(torch.complex64), old.to_sparse(), old.to("meta")] * 3
            if torch.is_tensor(old)
            else []
        )
        node[key] = draw.choice([None, -1, 99, 1.5, "x", [], {}, [[1]], torch.ones(3), *cut])
    return saved


def snapshot(saved):
    if isinstance(saved, dict):
        return {key: snapshot(value) for key, value in saved.items()}
    if isinstance(saved, list):
        return [snapshot(value) for value in saved]
    return (saved.dtype, saved.tolist()) if torch.is_tensor(saved) else saved


def _fuzz(rank, which):
    warnings.simplefilter("ignore")
    if which == "hook":
        model, optimizer, target = setup("two_stage", net=tiny_mlp())
    else:
        model = tiny_mlp()
        target = optimizer = (ADIANA if which == "adiana" else ACGD)(model.parameters(), compressor="natural")
    train(model, optimizer, range(2))
    good, draw, refused = copy.deepcopy(target.state_dict()), random.Random(0), 0
    for _ in range(400):
        target.load_state_dict(good)
        optimizer.zero_grad()
        train(model, optimizer, [0])
        before = snapshot(target.state_dict())
        try:
            target.load_state_dict(damage(good, draw))
        except ValueError as error:
            assert "Nothing was changed" in str(error) or "Upgrade" in str(error)
            assert snapshot(target.state_dict()) == before
            refused += 1
        else:  # what is accepted must work
            optimizer.train()
            train(model, optimizer, [0])
    return refused


@pytest.mark.slow_after_first
@pytest.mark.parametrize("which", ["hook", "adiana", "acgd"])
def test_a_damaged_state_is_refused_whole(ranks, which):
    assert ranks(1, _fuzz, which)[0] > 200


def _foreign(rank):
    _, optimizer, state = setup()
    _, other_optimizer, other_state = setup(net=tiny_mlp())
    newer = optimizer.state_dict()
    newer["param_groups"][0]["format"] = 2
    for target, saved, message in [
        (state, other_state.state_dict(), "a model of 4 parameters, not 8"),
        (state, {**state.state_dict(), "format": 3}, "Upgrade"),
        (state, optimizer.state_dict(), "no format number"),
        (optimizer, other_optimizer.state_dict(), "4 parameters, not 8"),
        (optimizer, newer, "Upgrade"),
        (optimizer, torch.optim.SGD(mlp().parameters()).state_dict(), "no torch_acgd optimizer"),
        (optimizer, ACGD(mlp().parameters()).state_dict(), "'ACGD', not 'ADIANA'"),
    ]:
        with pytest.raises(ValueError, match=message):
            target.load_state_dict(saved)


@pytest.mark.quick
def test_another_model_or_a_newer_format_is_named(ranks):
    ranks(1, _foreign)


def _format_1(rank, how, compressor):
    warnings.filterwarnings("error", "torch_acgd")
    saved = torch.load(CHECKPOINTS / f"{how}-1.pt", weights_only=True)
    model, optimizer, state = setup(how, compressor=compressor, net=tiny_mlp())
    for part, name in ((model, "model"), (optimizer, "optimizer"), (state, "hook")):
        part.load_state_dict(saved[name])
    assert snapshot(state.shifts()) == snapshot(list(saved["hook"]["ranks"].values())[rank])
    assert snapshot(optimizer.state_dict()["state"]) == snapshot(saved["optimizer"]["state"])
    return squared_error(train(model, optimizer, range(5, 7), rank), saved["end"])


@both
def test_a_checkpoint_of_format_1_still_resumes(ranks, how):
    assert max(ranks(2, _format_1, how, "rotated:2")) < 1e-8  # the compressor that recorded the end
    assert max(ranks(2, _format_1, how, None)) < 1e-5
