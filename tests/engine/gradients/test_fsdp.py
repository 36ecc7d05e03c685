"""FSDP2 on gloo."""

import copy
import gc
import logging
import warnings
import weakref
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from models import (
    DDP,
    Given,
    all_equal,
    exchange,
    flat,
    gradients_of,
    loss_at,
    mlp,
    ratio_of_gradients,
    squared_error,
    train,
)
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

import torch_acgd
from torch_acgd import ACGD, ADIANA


def sharded(model=None, **options):
    model, mesh = model or mlp(), init_device_mesh("cpu", (dist.get_world_size(),))
    for module in (model[2], model[5], model):
        fully_shard(module, mesh=mesh, **options)
    return model


def whole(tensors):
    return flat(tensor.full_tensor() for tensor in tensors)


def steps(model, optimizer, numbers, rank):
    for step in numbers:
        optimizer.zero_grad()
        loss_at(model, step, rank).backward()
        optimizer.step()
    return whole(model.parameters())


def _like_ddp(rank, kind):
    plain, model = DDP(mlp()), sharded()
    optimizer = kind(model.parameters(), lr=0.01)
    torch_acgd.register(model, optimizer, compressor="none")
    expected = train(plain, kind(plain.parameters(), lr=0.01), range(5), rank)
    torch.testing.assert_close(steps(model, optimizer, range(5), rank), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", [ACGD, ADIANA])
def test_uncompressed_equals_ddp(ranks, kind):
    ranks(3, _like_ddp, kind)


def _converges(rank, reduce_dtype, floor, compressor, ratio):
    plain, model = DDP(mlp()), sharded(mp_policy=MixedPrecisionPolicy(reduce_dtype=reduce_dtype))
    state = torch_acgd.register(model, compressor=compressor, shift_rate=0.4)
    loss_at(plain, 0, rank).backward()
    errors = []
    for step in range(40):
        model.zero_grad()
        (loss_at(model, 0, rank) * (torch.inf if (step, rank) == (2, 1) else 1)).backward()
        errors.append(
            squared_error(whole(p.grad for p in model.parameters()), flat(p.grad for p in plain.parameters()))
        )
        assert all(p.grad.to_local().isfinite().all() == (step != 2) for p in model[2].parameters())
    assert 0.01 < errors[0] < 0.2 and errors[-1] < floor
    assert state.stats.steps == 40 and ratio_of_gradients(state.stats) > ratio


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("reduce_dtype", "floor"), [(None, 1e-9), (torch.bfloat16, 1e-4), (torch.float16, 1e-5)]
)
@pytest.mark.parametrize(("compressor", "ratio"), [("rotated:2", 12), ("balanced:2", 9)])
def test_fixed_gradients_converge_past_an_overflow(ranks, reduce_dtype, floor, compressor, ratio):
    ranks(3, _converges, reduce_dtype, floor, compressor, ratio)


def _scaled(rank, use_scaler):
    model = sharded()
    optimizer = ADIANA(model.parameters(), lr=0.01)
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0, growth_interval=2, enabled=use_scaler)
    state = torch_acgd.register(model, optimizer, scaler=scaler)
    for step in range(6):
        optimizer.zero_grad()
        scaler.scale(loss_at(model, step, rank)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == (32 if use_scaler else 1) and 0 < state.drift() < 1e-6
    return torch.cat([whole(model.parameters()), flat(state.shifts().values())])


def test_a_changing_loss_scale_changes_no_bit(ranks):
    assert all(map(torch.equal, ranks(2, _scaled, True), ranks(2, _scaled, False)))


def _overflow(rank, place):
    model = sharded()
    optimizer, scaler = ADIANA(model.parameters(), lr=0.01), torch.amp.GradScaler("cpu", init_scale=64.0)
    state, taken = torch_acgd.register(model, optimizer, scaler=scaler), []
    if place == "one shard":  # the overflow is in rank 1's gradient for the rows that rank 0 owns
        spoil = torch.ones(130).index_fill(0, torch.tensor(0), torch.inf)

        def spoil_output(module, inputs, output):
            output.register_hook(lambda g: g * spoil if (len(taken), rank) == (2, 1) else g)

        model[2].register_forward_hook(spoil_output)
    for step in range(5):
        optimizer.zero_grad()
        factor = torch.inf if (place, step, rank) == ("loss", 2, 1) else 1
        scaler.scale(loss_at(model, step, rank) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
        taken.append(optimizer.steps)
    assert flat(state.shifts().values()).isfinite().all() and state.drift() < 1e-6
    return taken, scaler.get_scale()


@pytest.mark.parametrize("place", ["loss", "one shard"])
def test_under_a_scaler_all_ranks_skip_exactly_the_step_that_overflowed(ranks, place):
    assert ranks(2, _overflow, place) == [([1, 2, 2, 3, 4], 32)] * 2


def _one_left_out(rank):
    model = fully_shard(Given([4096, 4096]), mesh=init_device_mesh("cpu", (2,)))
    torch_acgd.register(model)
    large, small = gradients_of(0, [4096, 4096])
    with mock.patch.object(logging.getLogger("torch_acgd"), "warning") as warning:
        for step in range(23):
            found = exchange(model, [large if step < 20 or step == 21 else None, 1e-3 * small])
    assert warning.call_count == (rank == 0)
    return squared_error(found[1].full_tensor(), 1e-3 * small)


def test_a_parameter_with_no_gradient_lends_its_shift_to_no_other(ranks):
    assert max(ranks(2, _one_left_out)) < 0.1


def _resume(rank, folder):
    warnings.filterwarnings("error", "torch_acgd")

    def setup():
        model = sharded()
        optimizer = ADIANA(model.parameters(), adaptive=True)
        return model, optimizer, torch_acgd.register(model, optimizer)

    model, optimizer, _ = setup()
    ends = [steps(model, optimizer, range(8), rank)]
    model, optimizer, state = setup()
    steps(model, optimizer, range(4), rank)
    with optimizer.evaluating(), torch.no_grad():
        loss_at(model, 0)  # leaves the root's weights gathered
    weights, moments = get_state_dict(model, optimizer)
    dcp.save({"model": weights, "optimizer": moments, "hook": state}, checkpoint_id=folder)
    ends.append(steps(model, optimizer, range(4, 8), rank))
    model, optimizer, state = setup()
    weights, moments = copy.deepcopy(get_state_dict(model, optimizer))
    dcp.load({"model": weights, "optimizer": moments, "hook": state}, checkpoint_id=folder)
    set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=moments)
    assert all_equal([*ends, steps(model, optimizer, range(4, 8), rank)])


def test_evaluating_and_resuming_change_no_bit(ranks, tmp_path):
    ranks(2, _resume, tmp_path)


def _refusals(rank):
    with pytest.raises(ValueError, match="needs DDP"):
        torch_acgd.register(model := sharded(), ADIANA.from_theory(model.parameters(), L=1.0, mu=0.1))
    model = sharded()
    with pytest.raises(RuntimeError, match="register"):
        steps(model, ADIANA(model.parameters(), compressor="natural"), [0], rank)
    torch_acgd.register(model)
    with pytest.raises(ValueError, match="already"):
        torch_acgd.register(model)


@pytest.mark.quick
def test_refusals(ranks):
    ranks(2, _refusals)


def _only_rank_0_keeps_its_shifts(rank):
    plain, model = DDP(mlp()), sharded()
    state = torch_acgd.register(model, shift_rate=0.4)
    loss_at(plain, 0, rank).backward()
    with pytest.warns(UserWarning, match="some without shifts"):
        for step in range(35):
            if step == 3:
                state.load_state_dict(state.gathered_state_dict())
            model.zero_grad()
            loss_at(model, 0, rank).backward()
    return squared_error(whole(p.grad for p in model.parameters()), flat(p.grad for p in plain.parameters()))


def test_a_lopsided_load_leaves_no_bias(ranks):
    assert max(ranks(2, _only_rank_0_keeps_its_shifts)) < 1e-9


def _unfrozen(rank, policy):
    ends = []
    for registers in (False, True):
        model, mesh = mlp(), init_device_mesh("cpu", (2,))
        model[2].requires_grad_(False)
        fully_shard(model, mesh=mesh, mp_policy=policy)
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        if registers:
            torch_acgd.register(model, optimizer)
        with mock.patch.object(logging.getLogger("torch_acgd"), "warning") as warning:
            steps(model, optimizer, range(10), rank)
            model.requires_grad_(True)
            steps(model, optimizer, range(10, 20), rank)
        assert ["unfrozen" in call.args[0] for call in warning.call_args_list] == [True] * (
            registers and rank == 0
        )
        ends.append(whole(model[2].parameters()) - flat(mlp()[2].parameters()))
    assert squared_error(*ends) < 0.05


@pytest.mark.parametrize("dtypes", [(None, None), (torch.bfloat16, None), (torch.bfloat16, torch.float32)])
def test_a_layer_that_is_unfrozen_in_mid_run_trains_as_under_plain_fsdp(ranks, dtypes):
    ranks(2, _unfrozen, MixedPrecisionPolicy(*dtypes))


def _evaluating_unregistered(rank):
    def run(model, evaluates):
        optimizer = ADIANA(model.parameters(), 0.01)
        for step in range(6):
            optimizer.zero_grad()
            (loss := loss_at(model, step, rank)).backward()
            optimizer.step()
            if evaluates and step == 2:
                with torch.no_grad():
                    loss_at(model, 99)  # leaves x gathered
                    with optimizer.evaluating():
                        seen.append(loss_at(model, 99).item())
        return loss.item()

    seen = []
    assert run(sharded(), True) == run(sharded(), False) == pytest.approx(run(DDP(mlp()), True), rel=1e-4)
    assert seen[0] == pytest.approx(seen[1], rel=1e-5)


def test_evaluating_without_register_sees_y_and_changes_nothing(ranks):
    ranks(2, _evaluating_unregistered)


def _replaced_in_groups(rank):
    """As Accelerate does, to an optimizer that was built before the model was sharded."""
    plain, model, twin = mlp(), sharded(), sharded()
    optimizer, old = ADIANA(plain.parameters(), 0.01), weakref.ref(plain[0].weight)
    optimizer.param_groups[0]["params"] = list(model.parameters())
    del plain
    optimizer.load_state_dict(optimizer.state_dict())
    gc.collect()
    assert old() is None
    assert torch.equal(
        steps(model, optimizer, range(3), rank), steps(twin, ADIANA(twin.parameters(), 0.01), range(3), rank)
    )


def test_the_parameters_in_the_groups_may_be_replaced(ranks):
    ranks(2, _replaced_in_groups)
