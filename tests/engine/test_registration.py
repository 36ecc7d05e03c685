"""What `register` returns, and what it leaves behind when it fails."""

import pytest
import torch
from models import DDP, all_equal, flat, mlp, train
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_acgd
from torch_acgd import ADIANA, RankState, ShiftState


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
