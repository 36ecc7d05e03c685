"""What a GPU would show, as far as a CPU can. A meta tensor refuses to meet a CPU's, and to be read by the host."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from local import OPTIMIZERS
from models import loss_at, mlp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_acgd
from tests.engine.gradients.test_hsdp import hybrid
from torch_acgd.comm.communicator import Communicator
from torch_acgd.comm.peers.payloads import ExactAverage
from torch_acgd.engine.gradients.samples import Samples
from torch_acgd.engine.rounds import checks, flattening
from torch_acgd.engine.rounds.edits import EditWatch
from torch_acgd.engine.wrappers import Replica
from torch_acgd.utils import compat
from torch_acgd.utils.tensors import inner_product

META = torch.device("meta")


@pytest.mark.quick
def test_what_runs_in_every_step_stays_on_the_device_and_never_waits():
    parameters = [torch.empty(shape, device=META) for shape in ((300, 40), (7,), ())]
    watch, meter = EditWatch(parameters, torch.float32), Samples(12_000, SimpleNamespace(device=META, size=2))
    watch.observe(watch.everything)
    assert watch.stepped(watch.everything).is_meta and not watch.was_undone(None)
    meter.begin_step()
    meter.add_bucket(parameters[0].flatten(), {1: 100, 0: 0})
    assert inner_product(parameters[0], parameters[0]).is_meta


def test_weights_that_have_left_their_device_can_still_be_watched():
    watch = EditWatch(parameters := [torch.empty(300, 41, device=META)], torch.float32)
    parameters[0] = torch.zeros(300, 41)
    assert watch.saved()["changed"].is_meta


def test_an_exact_average_returns_to_where_its_values_lie():
    comm = mock.Mock(device=torch.device("cpu"), rank=0, size=2)
    assert ExactAverage(torch.empty(3, device=META), [1]).send(comm, mock.Mock())().is_meta


@pytest.mark.quick
def test_on_a_device_the_bands_of_a_matrix_share_a_call_of_the_solver_which_waits():
    with mock.patch.object(torch.linalg, "eigh", wraps=torch.linalg.eigh) as eigh:
        flattening.flatten_(torch.empty(2048, 4096, device=META), 0.5, torch.zeros((), device=META))
    assert [tuple(call.args[0].shape) for call in eigh.call_args_list] == [(16, 128, 128)]


@pytest.mark.quick
def test_bands_give_the_same_together_as_alone():
    together = (alone := torch.randn(301, 40, 3, 3).cumsum(0)).clone()
    flattening.flatten_(alone, 0.3)
    with mock.patch.object(flattening, "values_at_once", return_value=1 << 24):
        flattening.flatten_(together, 0.3)
    torch.testing.assert_close(together, alone, rtol=1e-4, atol=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize(("free", "lacks"), [(1_000_000, True), (2_000_000, False)])
def test_auto_leaves_room_for_the_activations(free, lacks):
    parameter = SimpleNamespace(device=torch.device("cuda", 0), numel=lambda: 100_000)
    figures = {
        "mem_get_info": lambda _: (free, 0),
        "memory_reserved": lambda _: 900,
        "max_memory_allocated": lambda _: 800,
    }
    with mock.patch.multiple(torch.cuda, **figures):
        assert checks.lacks_memory([parameter]) == lacks


def _no_backend(rank):
    model = hybrid()
    optimizer = OPTIMIZERS["sgd"](model.parameters())
    with (
        mock.patch.object(Communicator, "backends", "cuda:nccl"),
        pytest.raises(ValueError, match="cpu:gloo,cuda:nccl"),
    ):
        torch_acgd.register(model, optimizer, local_steps=4)
    replica = fully_shard(mlp(), mesh=init_device_mesh("cpu", (4,)))
    with (
        mock.patch.object(Communicator, "backends", "cuda:nccl"),
        pytest.raises(ValueError, match="cpu:gloo,cuda:nccl"),
    ):
        Replica(replica)


def test_offloaded_shards_need_a_backend_for_the_cpu(ranks):
    ranks(4, _no_backend)


def _stale_event(rank):
    model = hybrid()
    state = torch_acgd.register(model, optimizer := OPTIMIZERS["sgd"](model.parameters()), local_steps=4)
    loss_at(model, 0, rank).backward()
    optimizer.step()
    model.set_post_optim_event(object())
    state.synchronize()
    assert compat.fsdp_unit(model)._state_ctx.post_optim_event is None


def test_after_an_outer_step_fsdp2_no_longer_waits_for_an_event_from_before_it(ranks):
    ranks(4, _stale_event)
