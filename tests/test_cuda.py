"""CUDA and NCCL. These skip where there is no GPU.

To rehearse them on the CPU, with gloo for NCCL and the interpreter for the Triton kernels:

    TORCH_ACGD_TEST_DEVICE=cpu TRITON_INTERPRET=1 pytest tests/test_cuda.py
"""

import copy
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
import triton_cases as cases
from models import (
    DDP,
    EXCHANGES,
    SMALL_BUCKETS,
    Given,
    all_equal,
    exchange,
    flat,
    gradients_of,
    mlp,
    squared_error,
    true_mean,
)

import torch_acgd
from torch_acgd import ADIANA, compressors, kernels
from torch_acgd.kernels import piecewise
from torch_acgd.kernels.flags import OK, OVERFLOW

KIND = os.environ.get("TORCH_ACGD_TEST_DEVICE", "cuda")
DEVICES = torch.cuda.device_count() if KIND == "cuda" else 2
pytestmark = pytest.mark.skipif(not DEVICES, reason="needs a GPU")
both = pytest.mark.parametrize("how", EXCHANGES)
SIZES = [(70, 130), 5, 4097, 1500, 20000]


def device_of(rank):
    return torch.device("cuda", rank) if KIND == "cuda" else torch.device("cpu")


def _on_device(rank, body, *args):
    warnings.filterwarnings("error", "torch_acgd.*Triton")  # a fallback would hide what is under test
    torch.get_device_module(KIND).set_device(device_of(rank))
    return body(rank, device_of(rank), *args)


@pytest.fixture(params=[1, 2], ids="{}_ranks".format)
def run(request, ranks):
    """Runs ``body(rank, device, *args)`` with one device for each rank."""
    if request.param > DEVICES:
        pytest.skip(f"needs {request.param} GPUs")
    backend = "nccl" if KIND == "cuda" else "gloo"
    return lambda body, *args: ranks(request.param, _on_device, body, *args, backend=backend, timeout=120)


@contextmanager
def no_host_waits(device):
    set_mode = torch.cuda.set_sync_debug_mode if device.type == "cuda" else lambda mode: None
    set_mode("error")
    try:
        yield
    finally:
        set_mode("default")


# The kernels.


@pytest.mark.parametrize("name", cases.FORMATS)
@pytest.mark.parametrize("dtype", cases.DTYPES)
def test_the_kernels_pass_their_own_check(name, dtype):
    pytest.importorskip("triton")
    cases.passes_its_own_check(device_of(0), name, dtype)


@pytest.mark.parametrize("case", cases.ON_ANY_DEVICE, ids=cases.name_of)
def test_kernels(case):
    pytest.importorskip("triton")
    case[0](device_of(0), *case[1:])


@pytest.mark.parametrize("name", cases.FORMATS)
def test_many_tiles_at_once(name):
    pytest.importorskip("triton")
    plan = cases.plan_of(name, torch.float32, [3_000_001 if KIND == "cuda" else 1501, 77])
    values = cases.noise(2, plan.value_end, device=device_of(0))
    values[1, 5] = torch.inf  # the tiles that come later must leave the flag up
    wire, _ = cases.round_trip(plan, values, mean=cases.noise(plan.shift_end, device=device_of(0)), rate=0.1)
    assert wire[:, :2].tolist() == [[OK, OK], [OVERFLOW, OK]]


def test_the_last_device_from_another_thread_and_stream():
    device, module = device_of(DEVICES - 1), torch.get_device_module(KIND)
    compressor, x = compressors.rotated(2), cases.noise(100_000, device=device)
    expected = compressor.decode(compressor.encode(x, 1), len(x), 1)
    stream = torch.cuda.Stream(device) if KIND == "cuda" else torch.cpu.Stream()
    stream.wait_stream(module.current_stream(device))

    def work():
        with module.stream(stream), torch.cuda.device(0 if KIND == "cuda" else -1):
            late = torch.zeros_like(x)
            if KIND == "cuda":
                with torch.cuda.device(device):
                    torch.cuda._sleep(10**8)  # a kernel on any other stream would read zeros
            return compressor.decode(compressor.encode(late.copy_(x), 1), len(x), 1)

    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(work).result()
    module.synchronize(device)
    assert torch.equal(found, expected)


@pytest.mark.parametrize("name", ["natural", "dithering", "rand_k:0.25", "rotated:2"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_cpu_decodes_what_the_device_encoded(name, dtype):
    compressor, x = compressors.get(name), cases.noise(5000, device=device_of(0), dtype=dtype)
    payload = compressor.encode(x, 7)
    here, there = (compressor.decode(p, len(x), 7, dtype).cpu() for p in (payload.cpu(), payload))
    torch.testing.assert_close(there, here)
    assert squared_error(here, x.cpu()) < 1.3 * compressor.omega(len(x))


# The hook.


def _given(rank, device, dtype=torch.float32, **settings):
    model = DDP(Given(SIZES, dtype).to(device), **SMALL_BUCKETS)
    gradients = [g.to(device) for g in gradients_of(rank, SIZES, dtype)]
    return model, torch_acgd.register(model, **settings), gradients


def _fixed(rank, device, how, compressor, dtype, last_falls_back=False):
    choose = kernels._backend
    if last_falls_back and rank == torch.distributed.get_world_size() - 1:
        kernels._backend = lambda plan, device: piecewise
    try:
        model, _, gradients = _given(rank, device, dtype, exchange=how, compressor=compressor, shift_rate=0.3)
        results = torch.stack([flat(exchange(model, gradients)) for _ in range(50)]).cpu()
    finally:
        kernels._backend = choose
    return squared_error(results[-1], true_mean(SIZES, dtype)), results


@both
@pytest.mark.parametrize(
    ("compressor", "dtype", "floor"),
    [
        ("rotated:1", torch.float32, 1e-9),
        ("rotated:2", torch.bfloat16, 1e-5),
        ("rotated:4", torch.float16, 2e-7),
        ("natural", torch.float32, 1e-9),
        ("none", torch.float32, 1e-14),
    ],
)
def test_fixed_gradients_converge_to_the_mean_on_all_ranks(run, how, compressor, dtype, floor):
    errors, results = zip(*run(_fixed, how, compressor, dtype), strict=True)
    assert max(errors) < floor and all_equal(results)


@both
def test_replicas_stay_identical_when_one_rank_falls_back(run, how):
    errors, results = zip(*run(_fixed, how, "rotated:2", torch.float32, True), strict=True)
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


@both
@pytest.mark.parametrize("compressor", ["rotated:2", "natural", "dithering", "rand_k:0.5"])
def test_the_host_never_waits_after_warm_up(run, how, compressor):
    assert all_equal(run(_no_waits, how, compressor))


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


@both
def test_under_a_grad_scaler_all_ranks_skip_the_step_that_overflowed(run, how):
    assert all_equal(run(_overflow, how))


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


@both
def test_a_resumed_run_is_exact(run, how):
    assert all(all_equal(pair) for pair in run(_resume, how))
