"""FSDP2 on a mesh of replicas and shards."""

import copy
import io

import local
import pytest
import torch
import torch.distributed as dist
from models import DDP, all_equal, flat, loss_at, mlp, squared_error
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard

import torch_acgd
from tests.comm.test_nodes import accumulating, rank_as_worker
from tests.engine.gradients.test_fsdp import steps, whole


def hybrid(shards=2, model=None, **options):
    shape, model = (dist.get_world_size() // shards, shards), model or mlp()
    mesh = init_device_mesh("cpu", shape, mesh_dim_names=("replicas", "shards"))
    for module in (model[2], model[5], model):
        fully_shard(module, mesh=mesh, **options)
    return model


def gradient(model):
    return whole(p.grad for p in model.parameters())


def _like_plain(rank, divisor, dtype):
    results = []
    for compressed in (False, True):
        model = hybrid(mp_policy=MixedPrecisionPolicy(reduce_dtype=dtype))
        state = torch_acgd.register(model, compressor="none") if compressed else None
        for module in model.modules():
            if isinstance(module, FSDPModule) and divisor:
                module.set_gradient_divide_factor(divisor)
                module.set_force_sum_reduction_for_comms(divisor != 2)
        model.set_all_reduce_hook(lambda values: values.mul_(3))
        for batch in range(3):
            model.set_requires_all_reduce(batch == 2)
            loss_at(model, batch, rank).backward()
        results.append(gradient(model))
    assert squared_error(*results) < (1e-6 if dtype else 1e-12) and state.stats.steps == 1


@pytest.mark.parametrize(("divisor", "dtype"), [(None, None), (2, None), (7, None), (None, torch.float16)])
def test_uncompressed_equals_plain_hsdp_with_accumulation_a_divisor_and_a_hook(ranks, divisor, dtype):
    ranks(4, _like_plain, divisor, dtype)


def _converges(rank, shards, settings):
    plain, model = DDP(mlp()), hybrid(shards)
    state = torch_acgd.register(model, shift_rate=0.3, **settings)
    loss_at(plain, 0, rank).backward()
    errors = []
    for _ in range(45):
        model.zero_grad()
        loss_at(model, 0, rank).backward()
        errors.append(squared_error(gradient(model), flat(p.grad for p in plain.parameters())))
    assert 0.003 < errors[0] < 0.4 and errors[-1] < 1e-8 and state.stats.ratio > 3 and state.drift() < 1e-5
    rows = state.report().parameters
    assert [row.numel for row in rows] == [
        -(-len(p) // shards) * p[0].numel() for p in _in_order(plain, rows)
    ]
    return gradient(model)


def _in_order(plain, rows):
    return [plain.module.get_parameter(row.name) for row in rows]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("shards", "settings"),
    [
        pytest.param(2, {}, marks=pytest.mark.quick),
        (1, {}),
        (1, {"compressor": "rotated:2", "overrides": {"0.weight": "natural"}}),
    ],
)
def test_fixed_gradients_converge_to_the_mean_of_all_ranks(ranks, shards, settings):
    assert all_equal(ranks(4, _converges, shards, settings))


def _unused(rank):
    def net():
        (model := mlp()).register_parameter("idle", torch.nn.Parameter(torch.zeros(4, 4)))
        return model

    plain, model = hybrid(model=net()), hybrid(model=net())
    torch_acgd.register(model, exchange="two_stage", compressor="balanced:4")
    for each in (plain, model):
        loss_at(each, 0, rank).backward()
    found, expected = (
        whole(p.grad for p in each.parameters() if p.grad is not None) for each in (model, plain)
    )
    assert 0 < squared_error(found, expected) < 0.05


def test_a_parameter_without_a_gradient(ranks):
    ranks(4, _unused)


def _resume(rank, name, local_steps):
    def start():
        model = hybrid()
        optimizer = local.OPTIMIZERS[name](model.parameters())
        delay = {"delay": 2} if local_steps > 1 else {}
        return model, optimizer, torch_acgd.register(model, optimizer, local_steps=local_steps, **delay)

    first, second = start(), start()
    steps(*first[:2], range(9), rank)
    torch.save(first[2].gathered_state_dict(), file := io.BytesIO())
    dist.broadcast_object_list(contents := [file.getvalue()])
    weights, moments = copy.deepcopy(get_state_dict(*first[:2]))
    with local.our_warnings() as caught:
        set_state_dict(*second[:2], model_state_dict=weights, optim_state_dict=moments)
        second[2].load_state_dict(torch.load(io.BytesIO(contents[0]), weights_only=True))
        for model, optimizer, state in (first, second):
            steps(model, optimizer, range(9, 42), rank)
            state.synchronize()
    ends = [whole(model.parameters()) for model, _, _ in (first, second)]
    assert all_equal(ends) and not caught
    assert local.held_out_loss(first[0]) < 0.3 * local.held_out_loss(mlp())
    return ends[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["adamw", "adiana"])
@pytest.mark.parametrize("local_steps", [1, 4])
def test_a_resume_is_exact_and_the_replicas_are_alike(ranks, name, local_steps):
    assert all_equal(ranks(4, _resume, name, local_steps))


def _replica_as_worker(rank):
    model = hybrid()
    optimizer = local.OPTIMIZERS["sgd"](model.parameters())
    state = torch_acgd.register(model, optimizer, local_steps=4, compressor="none")
    accumulating(model, optimizer, [2 * rank, 2 * rank + 1])
    with torch.no_grad():
        loss_at(model, 0)  # leaves the root's weights gathered
    state.synchronize()
    assert (state.stats.steps, state.stats.rounds) == (8, 2)
    weights = whole(model.parameters())
    return local.held_out_loss(model), weights


def test_under_local_steps_a_replica_trains_as_one_rank_with_its_batches(ranks):
    losses, results = zip(*ranks(4, _replica_as_worker), strict=True)
    torch.testing.assert_close(results[0], ranks(2, rank_as_worker)[0], atol=2e-4, rtol=0)
    torch.nn.utils.vector_to_parameters(results[0].float(), (twin := mlp()).parameters())
    assert all_equal(results) and losses == pytest.approx([local.held_out_loss(twin)] * 4)


def _overflow_and_another_shard(rank):
    model = hybrid()
    optimizer = local.OPTIMIZERS["adamw"](model.parameters())
    state = torch_acgd.register(model, optimizer, local_steps=4)
    steps(model, optimizer, range(3), rank)
    (loss_at(model, 3, rank) * (torch.inf if rank == 3 else 1)).backward()
    with local.our_warnings() as caught:
        optimizer.step()
        steps(model, optimizer, range(4, 24), rank)
    assert ["not finite" in text for text in caught] == [True] * (rank >= 2), caught
    state.synchronize()
    before, saved = whole(model.parameters()), [state.state_dict()]
    dist.broadcast_object_list(saved)
    with local.our_warnings() as caught:
        state.load_state_dict(saved[0])  # rank 0's, on all ranks
    assert any("other shards" in text for text in caught) == (rank % 2 == 1)
    assert torch.equal(whole(model.parameters()), before) and before.isfinite().all()
    steps(model, optimizer, range(24, 30), rank)
    state.synchronize()
    return state.local_steps, whole(model.parameters())


def test_an_overflow_or_another_shards_state_does_no_harm(ranks):
    choices, results = zip(*ranks(4, _overflow_and_another_shard), strict=True)
    assert len(set(choices)) == 1 and choices[0] and all_equal(results)


def _refusals(rank):
    for local_steps in (1, 4):
        net = mlp()
        net[0].weight.data += rank // 2
        model = hybrid(model=net)
        with pytest.raises(ValueError, match="hold different weights"):
            torch_acgd.register(model, torch.optim.SGD(model.parameters()), local_steps=local_steps)
            loss_at(model, 0).backward()
    with pytest.raises(ValueError, match="node_size needs DDP"):
        torch_acgd.register(hybrid(), node_size=2)
    with local.our_warnings() as caught:
        torch_acgd.register(hybrid(shards=4))
    assert ["one replica" in text for text in caught] == [True] * (rank == 0)


def test_refusals(ranks):
    ranks(4, _refusals)
