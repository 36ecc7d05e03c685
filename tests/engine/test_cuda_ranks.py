"""DDP, FSDP2 and local steps on GPUs, under NCCL and under gloo. These skip where there is no GPU."""

import copy
import functools
from unittest import mock

import local
import pytest
import torch
import torch.distributed as dist
from gpus import KIND, in_groups, needs_gpu, no_host_waits, on_ranks
from models import (
    DDP,
    EXCHANGES,
    SMALL_BUCKETS,
    Given,
    all_equal,
    exchange,
    flat,
    gradients_of,
    loss_at,
    mlp,
    ratio_of_gradients,
    reducing,
    squared_error,
    train,
    true_mean,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils._python_dispatch import TorchDispatchMode

import torch_acgd
from torch_acgd import ADIANA, kernels
from torch_acgd.cli.benchmarks import lighthouse
from torch_acgd.comm.messages.stage import Stage
from torch_acgd.kernels import cuda, torch_backend

pytestmark = needs_gpu
both = pytest.mark.parametrize("how", EXCHANGES)
everywhere = in_groups("nccl-1", "nccl-2", "nccl-3", "gloo-2", "gloo-3")
under_nccl = in_groups("nccl-1", "nccl-2")
SIZES = [(70, 130), 5, 4097, 1500, 20000]


def _given(rank, device, dtype=torch.float32, **settings):
    model = DDP(Given(SIZES, dtype).to(device), **SMALL_BUCKETS)
    gradients = [g.to(device) for g in gradients_of(rank, SIZES, dtype)]
    return model, torch_acgd.register(model, **settings), gradients


def _fixed(rank, device, how, compressor, dtype, last_falls_back=False):
    choose = kernels._backend
    if last_falls_back and rank == dist.get_world_size() - 1:
        kernels._backend = lambda plan, device: torch_backend
    try:
        model, _, gradients = _given(rank, device, dtype, exchange=how, compressor=compressor, shift_rate=0.3)
        results = torch.stack([flat(exchange(model, gradients)) for _ in range(50)]).cpu()
    finally:
        kernels._backend = choose
    return squared_error(results[-1], true_mean(SIZES, dtype)), results


@in_groups("nccl-1", "nccl-2", "gloo-3")
@both
@pytest.mark.parametrize(
    ("compressor", "dtype", "floor"),
    [
        ("balanced:2", torch.float32, 1e-9),
        ("rotated:1", torch.float32, 1e-9),
        ("rotated:2", torch.bfloat16, 1e-5),
        ("rotated:4", torch.float16, 2e-7),
        ("natural", torch.float32, 1e-9),
        ("none", torch.float32, 1e-14),
    ],
)
def test_fixed_gradients_converge_to_the_mean_on_all_ranks(group, how, compressor, dtype, floor):
    errors, results = zip(*on_ranks(group, _fixed, how, compressor, dtype), strict=True)
    assert max(errors) < floor and all_equal(results)


@in_groups("nccl-3", "gloo-2")
@both
def test_replicas_stay_identical_when_one_rank_falls_back(group, how):
    errors, results = zip(*on_ranks(group, _fixed, how, "balanced:2", torch.float32, True), strict=True)
    assert max(errors) < 1e-9 and all_equal(results)


def _no_waits(rank, device, how, compressor):
    scaler = torch.amp.GradScaler(device.type, init_scale=4.0)
    model, _, gradients = _given(rank, device, exchange=how, compressor=compressor, scaler=scaler)
    optimizer = ADIANA(model.parameters())

    def steps(count):
        for _ in range(count):
            optimizer.zero_grad()
            scaler.scale(model(gradients)).backward()
            optimizer.step()  # scaler.step itself waits, to learn of an overflow

    steps(12)  # the kernels' check, DDP's new buckets, and the ten steps that DDP times
    with no_host_waits(device):
        steps(8)  # one of them samples the error
    return flat(model.parameters()).cpu()


@under_nccl
@both
@pytest.mark.parametrize("compressor", ["balanced:2", "rotated:2", "natural", "dithering", "rand_k:0.5"])
def test_the_host_never_waits_after_warm_up(group, how, compressor):
    assert all_equal(on_ranks(group, _no_waits, how, compressor))


class Training:
    def __init__(self, rank, device, how, scaled=False):
        self.rank, self.device = rank, device
        self.model = DDP(mlp().to(device), **SMALL_BUCKETS)
        self.optimizer = ADIANA(self.model.parameters(), lr=0.01)
        self.scaler = torch.amp.GradScaler(device.type, init_scale=4.0, growth_interval=8, enabled=scaled)
        self.state = torch_acgd.register(self.model, self.optimizer, scaler=self.scaler, exchange=how)
        self.parts = (self.model, self.optimizer, self.state)

    def step(self, step, factor=1.0):
        generator = torch.Generator().manual_seed(1000 * self.rank + step)
        x = torch.randn(16, 20, generator=generator).to(self.device)
        self.optimizer.zero_grad()
        with torch.autocast(self.device.type, torch.float16, enabled=self.scaler.is_enabled()):
            loss = (self.model(x) - x[:, :3].sum(1, keepdim=True)).float().square().mean()
        self.scaler.scale(loss * factor).backward()
        self.scaler.step(self.optimizer)
        self.scaler.update()
        return loss.item()


def _overflow(rank, device, how):
    training, losses, taken = Training(rank, device, how, scaled=True), [], []
    for step in range(40):
        losses.append(training.step(step, torch.inf if (step, rank) == (5, 0) else 1.0))
        taken.append(training.optimizer.steps)
    assert taken == [1, 2, 3, 4, 5, 5, *range(6, 40)] and losses[-1] < 0.2 * losses[0]
    assert all(shift.isfinite().all() for shift in training.state.shifts().values())
    return flat(training.model.parameters()).cpu()


@everywhere
@both
def test_under_a_grad_scaler_all_ranks_skip_the_step_that_overflowed(group, how):
    assert all_equal(on_ranks(group, _overflow, how))


def _resume(rank, device, how):
    first, second = Training(rank, device, how), Training(rank, device, how)
    for step in range(4):
        first.step(step)
    for source, target in zip(first.parts, second.parts, strict=True):
        target.load_state_dict(copy.deepcopy(source.state_dict()))
    for training in (first, second):
        for step in range(4, 8):
            training.step(step)
    assert first.state.gathered_state_dict()["has_shifts"] == (rank == 0)
    return [flat([*t.model.parameters(), *t.state.shifts().values()]).cpu() for t in (first, second)]


@everywhere
@both
def test_a_resumed_run_is_exact(group, how):
    assert all(all_equal(pair) for pair in on_ranks(group, _resume, how))


def _lone_load(rank, device):
    model = DDP(Given(SIZES, torch.float32).to(device))  # one bucket, so that the other rank's step ends
    state, gradients = torch_acgd.register(model), [g.to(device) for g in gradients_of(rank, SIZES)]
    early = state.state_dict()
    for _ in range(3):
        exchange(model, gradients)
    if rank == 0:
        state.load_state_dict(early)
        with pytest.raises(RuntimeError, match="at different steps"):
            exchange(model, gradients)
    else:
        exchange(model, gradients)


@in_groups("nccl-2")
def test_a_rank_that_alone_loads_a_state_in_mid_run_gets_an_error(group):
    on_ranks(group, _lone_load)


def _no_waits_by_default(rank, device):
    model, state, gradients = _given(rank, device)
    for step in range(12):
        if step == 6:
            state.load_state_dict(state.state_dict())
        exchange(model, gradients)
    with no_host_waits(device), mock.patch.object(Stage, "_check_stamps", side_effect=AssertionError):
        model(gradients).backward()
    return flat(parameter.grad for parameter in model.parameters()).cpu()


@in_groups("nccl-2", "nccl-3")
def test_the_default_waits_only_in_the_step_after_a_load(group):
    assert all_equal(on_ranks(group, _no_waits_by_default))


class Launches(TorchDispatchMode):
    """Lists torch's operations that do work on a device. Collectives are among them."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        does_nothing = function.is_view or "empty" in str(function) or "record_stream" in str(function)
        if not does_nothing and not (isinstance(result, torch.Tensor) and not result.numel()):
            self.names.append(str(function))
        return result


def _launches(rank, device, how, compressor, shift_rate):
    """One bucket with matrices, vectors and tensors that are too small to compress."""
    tensors = [gradient.to(device) for gradient in gradients_of(rank, SIZES)]
    average, launches = reducing(tensors, compressor, how, shift_rate), Launches()
    step = functools.partial(average, 0, flat(tensors).float())
    step()  # this one also samples the error
    with (
        mock.patch.object(kernels, "_backend", return_value=cuda),
        mock.patch.object(
            cuda._launch(), "_run", lambda kernel, *_, **__: launches.names.append(kernel.fn.__name__)
        ),
    ):
        step()  # the CPU has not yet made its tables of tiles
        launches.names.clear()
        with launches:
            step()
    return launches.names


@under_nccl
@pytest.mark.parametrize(
    ("compressor", "shift_rate"), [("balanced:2", 0), ("balanced:2", 0.05), ("rotated:1", 0.05)]
)
@pytest.mark.parametrize(("how", "most", "collectives"), [("all_gather", 8, 1), ("two_stage", 12, 2)])
def test_a_bucket_takes_few_launches(group, how, most, collectives, compressor, shift_rate):
    pytest.importorskip("triton")
    for names in on_ranks(group, _launches, how, compressor, shift_rate):
        assert len(names) <= most, names
        assert names.count("encode") == sum(name.startswith("c10d") for name in names) == collectives, names


def _auto(rank, device):
    model, state, gradients = _given(rank, device, compressor="auto")
    while state.auto_choice is None:
        exchange(model, gradients)
    result = flat(exchange(model, gradients)).cpu()
    assert squared_error(result, true_mean(SIZES)) < 0.8
    return state.auto_choice, result


@in_groups("nccl-1", "nccl-2", "gloo-3")
def test_auto_makes_the_same_choice_on_all_ranks(group):
    choices, results = zip(*on_ranks(group, _auto), strict=True)
    assert len(set(choices)) == 1 and all_equal(results)


def _changing_link(rank, device):
    from tests.engine.policy import test_auto

    return test_auto._changing_link(rank, lambda: DDP(mlp().to(device)), "adamw", {})


@in_groups("nccl-2", "gloo-2")
def test_auto_follows_a_link_that_changes(group):
    assert on_ranks(group, _changing_link)[0] < 1.2


def _replicas(rank, device, address):
    model = mlp().to(device)
    torch.nn.init.normal_(model[0].weight, 0.01 * rank, 0.1)  # so one takes the other's state
    optimizer = local.OPTIMIZERS["adamw"](model.parameters())
    state = torch_acgd.register(model, optimizer, local_steps=4, delay=1, lighthouse=address, min_replicas=2)
    while state.step < 40:
        train(model, optimizer, [state.step], rank)
    state.finish()
    assert local.held_out_loss(model) < 0.3 * local.held_out_loss(mlp())
    return flat(model.parameters()).cpu()


def test_replicas_learn_and_end_alike():
    pytest.importorskip("torchft")
    with lighthouse.running(address := lighthouse.free_address()):
        assert all_equal(on_ranks("gloo-2", _replicas, address))


def _sharded(rank, device):
    plain, model = DDP(mlp().to(device)), mlp().to(device)
    mesh = init_device_mesh(KIND, (dist.get_world_size(),))
    for module in (model[2], model):
        fully_shard(module, mesh=mesh)
    optimizer = ADIANA(model.parameters(), lr=0.01)
    state = torch_acgd.register(model, optimizer)
    train(plain, ADIANA(plain.parameters(), lr=0.01), range(30), rank)
    for step in range(30):
        optimizer.zero_grad()
        loss_at(model, step, rank).backward()
        optimizer.step()
    assert state.stats.steps == 30 and ratio_of_gradients(state.stats) > 3
    return local.held_out_loss(model), local.held_out_loss(plain), local.held_out_loss(mlp())


@in_groups("nccl-2", "nccl-3")  # with one rank, FSDP2 reduces nothing
def test_fsdp2_learns_as_plain_ddp_does(group):
    for found, plain, untrained in on_ranks(group, _sharded):
        assert abs(found - plain) < 0.02 * untrained and found < 0.3 * untrained


def _nodes(rank, device, local_steps):
    model, optimizer, state = local.set_up(mlp().to(device), local_steps=local_steps, node_size=2)
    weights = train(model, optimizer, range(30), rank)
    state.synchronize()
    assert weights.isfinite().all() and local.held_out_loss(model.module) < 0.3 * local.held_out_loss(mlp())
    return flat(model.parameters()).cpu()


@in_groups("nccl-4", "gloo-4")
@pytest.mark.parametrize("local_steps", [1, 3])
def test_two_nodes_learn_and_end_alike(group, local_steps):
    assert all_equal(on_ranks(group, _nodes, local_steps))


def _rounds(rank, device, name, rate):
    first, second = (
        local.set_up(local.normed().to(device), name, delay=2, shift_rate=rate) for _ in range(2)
    )
    untrained = local.held_out_loss(first[0].module)
    train(*first[:2], range(9), rank)  # an exchange is in flight
    for source, target in zip(first, second, strict=True):
        target.load_state_dict(copy.deepcopy(source.state_dict()))
    for model, optimizer, state in (first, second):
        train(model, optimizer, range(9, 42), rank)
        state.synchronize()
    ends = [local.everything(model).cpu() for model, _, _ in (first, second)]
    assert all_equal(ends) and local.held_out_loss(first[0].module) < 0.3 * untrained
    return ends[0]


@everywhere
@pytest.mark.parametrize(("name", "shift_rate"), [("adamw", None), ("adiana", None), ("adamw", 0.3)])
def test_local_steps_learn_resume_exactly_and_end_alike(group, name, shift_rate):
    assert all_equal(on_ranks(group, _rounds, name, shift_rate))


def _captured(rank, device):
    """A real capture would already fail inside DDP, so only our own question is answered with yes."""
    (hooked, _, gradients), (rounds, optimizer, _) = _given(rank, device), local.set_up(mlp().to(device))
    exchange(hooked, gradients)
    train(rounds, optimizer, range(1))
    with mock.patch.multiple(
        torch.cuda, is_initialized=lambda: True, is_current_stream_capturing=lambda: True
    ):
        with pytest.raises(RuntimeError, match="cannot capture the compression hook"):
            exchange(hooked, gradients)
        with pytest.raises(RuntimeError, match="cannot capture local steps"):
            train(rounds, optimizer, range(1, 3))


def test_a_graph_can_capture_neither_the_hook_nor_local_steps():
    on_ranks("nccl-1", _captured)
