"""The default: its fine start, and where it keeps no state."""

import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from local import collectives_so_far, our_warnings
from models import (
    DDP,
    SHIFTED,
    Given,
    all_equal,
    digits_mlp,
    exchange,
    fit_digits,
    flat,
    given,
    gradients_of,
    mlp,
    squared_error,
    true_mean,
)
from torch import nn
from torch.distributed.fsdp import MixedPrecisionPolicy

import torch_acgd
from tests.engine.gradients.test_mixed_states import SETUPS, backward
from torch_acgd import ADIANA, ShiftState, shift_hook
from torch_acgd.engine.policy.fixed import FINE_STEPS

every = pytest.mark.parametrize("name", SETUPS)
SIZES = [(64, 80), 7]


def gradient(model):
    return flat(
        p.grad.full_tensor() if hasattr(p.grad, "full_tensor") else p.grad for p in model.parameters()
    )


def registered(name, **more):
    _, build, settings = SETUPS[name]
    return (model := build()), torch_acgd.register(model, **settings, **more)


def sent_for_gradients(state):
    return state.stats.bytes_sent - state.stats.bytes_of_weights


def _across_the_switch(rank, name):
    warnings.filterwarnings("error", "torch_acgd")
    (model, state), names, sizes = registered(name), [], []
    for step in range(FINE_STEPS + 2):
        if step == FINE_STEPS - 2:
            dist.broadcast_object_list(saved := [state.state_dict()])
        before = sent_for_gradients(state)
        backward(model, [step], rank)
        names.append(state.compressor.name)
        sizes.append(sent_for_gradients(state) - before)
    assert names == ["balanced:4"] * FINE_STEPS + ["balanced:2"] * 2 and not state.shifts()
    expected, (twin, resumed) = gradient(model), registered(name)
    for each, its_state in ((twin, resumed), (model, state)):  # in a new run, and by going back in this one
        its_state.load_state_dict(saved[0])
        backward(each, range(FINE_STEPS - 2, FINE_STEPS + 2), rank)
        assert torch.equal(gradient(each), expected)
    named, named_state = registered(name, compressor="balanced:2")
    backward(named, [0], rank)
    before = sent_for_gradients(named_state)
    backward(named, [1], rank)
    assert sizes[-1] == sent_for_gradients(named_state) - before < 0.7 * sizes[1]


@pytest.mark.slow_after_first
@every
def test_it_goes_from_4_bits_to_2_and_rank_0s_numbers_resume_it_bit_for_bit(ranks, name):
    ranks(SETUPS[name][0], _across_the_switch, name)


def _loss(rank, steps, compressed):
    total = 0
    for seed in range(3):
        model = DDP(digits_mlp(seed))
        if compressed:
            torch_acgd.register(model)
        total += fit_digits(model, torch.optim.Adam(model.parameters(), 1e-3), steps)
    return total


@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [2, 4])
def test_a_short_run_ends_within_a_percent_of_plain_ddp(ranks, size):
    plain, ours = (ranks(size, _loss, 24, compressed)[0] for compressed in (False, True))
    assert ours == pytest.approx(plain, rel=0.01)


def _who_has_shifts(rank):
    def has_shifts(build_before=None, build_after=None, passed=True, **settings):
        model = DDP(Given(SIZES))
        optimizer = build_before and build_before(model.parameters())
        state = torch_acgd.register(model, optimizer if passed else None, **settings)
        optimizer = optimizer or (build_after and build_after(model.parameters()))
        exchange(model, gradients_of(rank, SIZES))
        assert (state.shift_rate > 0) == bool(state.shifts()) == state.state_dict()["has_shifts"]
        return bool(state.shifts()) and bool(flat(state.shifts().values()).any())

    for settings in (
        {},
        {"compressor": "balanced:1"},
        {"compressor": "auto"},
        {"overrides": {"*.1": "none"}},
    ):
        assert not has_shifts(torch.optim.AdamW, **settings)
    assert has_shifts(ADIANA) and has_shifts(ADIANA, passed=False) and has_shifts(build_after=ADIANA)
    for settings in ({"shift_rate": 0.1}, {"compressor": "rotated:2"}, {"overrides": {"*.0": "natural"}}):
        assert has_shifts(torch.optim.AdamW, **settings)
    assert not has_shifts(ADIANA, shift_rate=0)
    model = DDP(Given(SIZES))
    model.register_comm_hook(state := ShiftState(model), shift_hook)
    assert state.shifts() and isinstance(given(SIZES)[1], ShiftState)


@pytest.mark.quick
def test_who_has_shifts(ranks):
    ranks(2, _who_has_shifts)


def _collectives(rank, settings):
    model, state = given(SIZES, ddp={}, **settings)
    for _ in range(3):
        exchange(model, gradients_of(rank, SIZES))
    before = collectives_so_far()
    state.load_state_dict(state.state_dict() if settings else state.gathered_state_dict())
    exchange(model, gradients_of(rank, SIZES))
    after_a_load = collectives_so_far()
    exchange(model, gradients_of(rank, SIZES))
    return after_a_load - before, collectives_so_far() - after_a_load


@pytest.mark.quick
def test_neither_a_step_nor_a_checkpoint_has_a_collective_beside_the_gradients(ranks):
    assert ranks(2, _collectives, {})[0] == (1, 1)
    assert ranks(2, _collectives, SHIFTED)[0][1] == 2


def _held(rank, how):
    model, state = given([(1024, 1024)], ddp={}, exchange=how)
    held = []
    for step in (0, FINE_STEPS):
        state.load_state_dict(state.state_dict() | {"step": step})
        exchange(model, gradients_of(rank, [(1024, 1024)]))
        stages = [
            s
            for *_, b in state._gradients._buckets.values()
            for each in b.exchanges.values()
            for s in each.stages
        ]
        storages = [t.untyped_storage() for s in stages for t in (s.sent, s.received, s.places)]
        held.append(sum({each.data_ptr(): each.nbytes() for each in storages}.values()) / (4 << 20))
    return held


@pytest.mark.parametrize(("size", "how"), [(2, "all_gather"), (4, "two_stage")])
def test_its_buffers_take_under_a_third_of_a_model_and_then_under_a_fifth(ranks, size, how):
    for at_first, later in ranks(size, _held, how):
        assert at_first < 1 / 3 and later < 1 / 5


def _loaded_on_one_rank(rank, running):
    model, state = given(SIZES)
    if running:
        exchange(model, gradients_of(rank, SIZES))
    if rank == 0:
        state.load_state_dict(state.state_dict() | {"step": 50 if running else 5000})
    with our_warnings() as caught:
        result = flat(exchange(model, gradients_of(rank, SIZES)))
    assert not caught and state.compressor.name == "balanced:2" and state.state_dict()["step"] == 5001
    return result


@pytest.mark.parametrize("size", [2, 3])
def test_before_the_first_step_one_rank_may_load_for_all(ranks, size):
    assert all_equal(ranks(size, _loaded_on_one_rank, False))


def _refused(rank):
    with pytest.raises(RuntimeError, match="load the same compression state on all ranks"):
        _loaded_on_one_rank(rank, running=True)


@pytest.mark.parametrize("size", [2, 3])
def test_in_mid_run_a_load_on_one_rank_is_an_error_on_all(ranks, size):
    ranks(size, _refused)


def _saved_with_shifts(rank, folder=None):
    model, state = given(SIZES, **SHIFTED)
    exchange(model, gradients_of(rank, SIZES))
    if folder:
        dcp.save({"hook": state}, checkpoint_id=folder)
    return state.gathered_state_dict()


def _goes_on(rank, saved):
    """Its warnings, and whether it has shifts in the end."""
    model, state = given(SIZES)
    if isinstance(saved, dict):
        state.load_state_dict(saved)
    else:
        dcp.load({"hook": state}, checkpoint_id=saved)
    with our_warnings() as caught:
        for _ in range(2):
            assert squared_error(flat(exchange(model, gradients_of(rank, SIZES))), true_mean(SIZES)) < 0.05
    kept = bool(state.shifts())
    state.load_state_dict(state.state_dict(shifts=False))
    exchange(model, gradients_of(rank, SIZES))
    assert not state.shifts()
    return ["dropped the shifts" in text for text in caught], kept


def test_saved_shifts_go_on_if_they_fit_and_are_otherwise_dropped_with_one_warning(ranks, tmp_path):
    gathered, without = ranks(2, _saved_with_shifts, tmp_path)
    for saved in (gathered, tmp_path):
        assert ranks(2, _goes_on, saved) == [([], True)] * 2
        assert ranks(3, _goes_on, saved) == [([True], False)] * 3
    assert ranks(3, _goes_on, without) == [([], False)] * 3


def _set_by_name(rank):
    model, state = given(SIZES)
    with pytest.raises(ValueError, match="Did you mean"):
        state.compressor = "balance:2"
    found = []
    for name in (None, "balanced:2", "rotated:4"):
        if name:
            state.compressor = name
        error = squared_error(flat(exchange(model, gradients_of(rank, SIZES))), true_mean(SIZES))
        found.append((state.compressor.name, error > 0.05, bool(state.shifts())))
    return found


@pytest.mark.quick
def test_the_compressor_can_be_set_by_name(ranks):
    expected = [("balanced:4", False, False), ("balanced:2", True, False), ("rotated:4", False, True)]
    assert ranks(2, _set_by_name) == [expected] * 2


class Fourier(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        torch.manual_seed(0)
        self.filters = nn.ParameterList(
            torch.randn(shape, dtype=dtype) / 4 for shape in ((20, 60), (60,), (60, 33))
        )
        self.head = nn.Linear(33, 1, dtype=dtype.to_real())

    def forward(self, x):
        first, gains, second = self.filters
        return self.head(((x.to(first.dtype) @ first * gains) @ second).abs())


def _complex(rank, dtype, settings):
    results = []
    for compressed in (False, True):
        model = DDP(Fourier(dtype))
        if compressed:
            torch_acgd.register(model, **settings)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        for step in range(40):
            optimizer.zero_grad()
            x = torch.randn(32, 20, generator=torch.Generator().manual_seed(100 * rank + step))
            (loss := (model(x) - x[:, :1].abs()).square().mean()).backward()
            optimizer.step()
            if step == 0:
                first = flat(p.grad.view(dtype.to_real()) for p in model.parameters())
        results.append((first, loss.item()))
    (exact, plain), (found, ours) = results
    assert 1e-4 < squared_error(found, exact) < 0.03 and ours == pytest.approx(plain, rel=0.15)
    return flat(p.detach().view(dtype.to_real()) for p in model.parameters())


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("size", "dtype", "settings"),
    [
        (2, torch.complex64, {}),
        (3, torch.complex128, {"shift_rate": 0.05}),
        (4, torch.complex64, {"node_size": 2}),
    ],
)
def test_complex_parameters_train_as_under_plain_ddp(ranks, size, dtype, settings):
    assert all_equal(ranks(size, _complex, dtype, settings))


def _policy(rank, name, dtype, policy, settings):
    results = []
    for compressed in (False, True):
        model = SETUPS[name][1](model=mlp(dtype), mp_policy=MixedPrecisionPolicy(*policy))
        if compressed:
            torch_acgd.register(model, **settings)
        backward(model, range(2), rank)
        results.append(gradient(model))
    return squared_error(*reversed(results))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["fsdp", "hsdp"])
@pytest.mark.parametrize("settings", [{}, {"shift_rate": 0.05}])
@pytest.mark.parametrize(
    ("dtype", "policy"),
    [
        (torch.float32, (torch.float32, torch.float64)),
        (torch.float32, (torch.float64, None)),
        (torch.float64, (torch.bfloat16, torch.float32)),
    ],
)
def test_any_policy_of_mixed_precision(ranks, name, settings, dtype, policy):
    assert 1e-4 < ranks(SETUPS[name][0], _policy, name, dtype, policy, settings)[0] < 0.03
