"""Seeded property tests of `balanced` and of local steps."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from local import everything, normed, our_warnings, set_up
from models import all_equal, loss_at, squared_error

from tests.compressors.test_compressors import BALANCED
from tests.engine.rounds.test_round_checkpoints import checkpoint_of, load
from torch_acgd import compressors

SEEDS = st.integers(0, 2**62)


def round_trip(c, x, seed):
    return c.decode(c.encode(x, seed), x.numel(), seed, x.dtype).view(x.shape)


@st.composite
def views(draw):
    """A permuted and strided view, whose rows differ by up to eight orders of magnitude."""
    shape = draw(st.lists(st.integers(1, 24), min_size=1, max_size=4))
    order, stride = draw(st.permutations(range(len(shape)))), draw(st.integers(1, 3))
    torch.manual_seed(draw(SEEDS))
    x = torch.randn(*(shape[i] for i in order), stride)[..., 0].permute(*map(order.index, range(len(shape))))
    rows = 10 ** (draw(st.integers(-8, 8)) - draw(st.integers(0, 8)) * torch.rand(shape[0]))
    return x.mul_((rows * (torch.rand(shape[0]) > 0.2)).view(-1, *[1] * (len(shape) - 1)))


@pytest.mark.quick
@pytest.mark.parametrize("name", BALANCED)
@given(x=views(), seed=SEEDS)
def test_balanced_takes_any_shape_stride_and_range_of_scales(name, x, seed):
    c = compressors.get(name)
    result = round_trip(c, x, seed)
    assert result.isfinite().all() and torch.equal(result, round_trip(c, x.contiguous(), seed))
    rows = x.reshape(len(x), -1)
    assert not result.view(rows.shape)[~rows.any(1)].any()
    if x.any():
        errors = [squared_error(round_trip(c, x, each), x) for each in range(20)]
        assert sum(errors) / len(errors) < 4 * c.omega(x.numel())


@pytest.mark.quick
@pytest.mark.parametrize("name", BALANCED)
@given(
    x=views(), seed=SEEDS, damage=st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 255)), max_size=6)
)
def test_a_damaged_message_is_refused_or_decodes_to_its_size(name, x, seed, damage):
    c = compressors.get(name)
    payload = c.encode(x, seed).clone()
    with pytest.raises(ValueError, match="payload"):
        c.decode(payload[:-1], x.numel(), seed, x.dtype)
    for place, bits in damage:
        payload[place % 2 ** (place % 20) % len(payload)] ^= bits  # often near the start
    try:
        assert c.decode(payload, x.numel(), seed, x.dtype).shape == (math.prod(x.shape),)
    except ValueError as error:
        assert damage and "payload" in str(error)


def play(rank, actions, name):
    """Returns the model, and the actions that count: those that no load has undone, less the saves."""
    scaler = torch.amp.GradScaler("cpu", init_scale=1.0, backoff_factor=0.5)
    model, optimizer, state = run = set_up(normed(), name, local_steps=4, delay=2, scaler=scaler)
    history, saved = [], None
    for action in actions:
        if action == "save":
            saved = checkpoint_of(*run), scaler.state_dict(), list(history)
        elif action == "load" and saved:
            load(run, saved[0])
            scaler.load_state_dict(saved[1])
            history = list(saved[2])
        elif action == "synchronize":
            state.synchronize()
        elif action != "load":
            optimizer.zero_grad()
            overflows = action == "skip" and rank == len(history) % 2
            scaler.scale(loss_at(model, len(history), rank) * (torch.inf if overflows else 1)).backward()
            scaler.step(optimizer)
            scaler.update()
        history += [action] * (action not in ("save", "load"))
    state.synchronize()
    return everything(model), history


def _any_order(rank, actions, name):
    with our_warnings() as caught:
        end, history = play(rank, actions, name)
        expected, _ = play(rank, history, name)
    assert end.isfinite().all() and not caught
    return end, expected


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adamw", "adiana"])
@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(["step"] * 4 + ["skip", "save", "load", "synchronize"]), min_size=8, max_size=30)
)
def test_local_steps_take_any_order_of_step_skip_save_load_and_synchronize(ranks, name, actions):
    assert all_equal([end for pair in ranks(2, _any_order, actions, name) for end in pair])
