"""The kernels and the optimizers on a GPU, in one process. These skip where there is none."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import pytest
import step_cases
import torch
import triton_cases as cases
from gpus import DEVICES, KIND, device_of, needs_gpu, no_host_waits
from models import squared_error

from torch_acgd import ADIANA, compressors
from torch_acgd.engine.rounds.flattening import flatten_
from torch_acgd.kernels.flags import OK, OVERFLOW

pytestmark = needs_gpu


@pytest.mark.parametrize("dtype", cases.DTYPES, ids=str)
@pytest.mark.parametrize("name", cases.FORMATS)
def test_the_kernels_pass_their_own_check(name, dtype):
    pytest.importorskip("triton")
    cases.passes_its_own_check(device_of(0), name, dtype)


@pytest.mark.parametrize("case", cases.ON_ANY_DEVICE + step_cases.ON_ANY_DEVICE, ids=cases.name_of)
def test_kernels(case):
    pytest.importorskip("triton")
    case[0](device_of(0), *case[1:])


@pytest.mark.parametrize("name", cases.KINDS)
def test_many_tiles_at_once(name):
    pytest.importorskip("triton")
    plan = cases.plan_of(name, torch.float32, [(3001, 1000) if KIND == "cuda" else (31, 50), 77])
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


@pytest.mark.parametrize("name", ["natural", "dithering", "rand_k:0.25", "rotated:2", "balanced:2"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_cpu_decodes_what_the_device_encoded(name, dtype):
    compressor, x = compressors.get(name), cases.noise(5000, device=device_of(0), dtype=dtype)
    payload = compressor.encode(x, 7)
    here, there = (compressor.decode(p, len(x), 7, dtype).cpu() for p in (payload.cpu(), payload))
    torch.testing.assert_close(there, here)
    assert squared_error(here, x.cpu()) < 1.3 * compressor.omega(len(x))


def test_flattening_gives_the_cpus_result_even_with_tf32_allowed():
    expected = cases.noise(64, 3) @ cases.noise(3, 81)
    found = expected.to(device_of(0), copy=True)
    flatten_(expected, 1.0)
    torch.set_float32_matmul_precision("high")
    try:
        flatten_(found, 1.0)
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found.cpu(), expected, atol=1e-3, rtol=0)


def _optimizer_after_a_step(lr):
    weight = torch.ones(5000, device=device_of(0), requires_grad=True)
    weight.grad = torch.ones_like(weight)
    optimizer = ADIANA([weight], lr, adaptive=True)
    optimizer.step()
    return weight, optimizer


def test_a_learning_rate_on_the_device_is_not_waited_for():
    weight, optimizer = _optimizer_after_a_step(torch.tensor(0.01, device=device_of(0)))
    before = weight.clone()
    with no_host_waits(weight.device):
        optimizer.step()
    assert (weight < before).all()


@contextmanager
def _capturing():
    if KIND == "cuda":
        with torch.cuda.graph(torch.cuda.CUDAGraph()):
            yield
    else:
        with mock.patch.multiple(
            torch.cuda, is_initialized=lambda: True, is_current_stream_capturing=lambda: True
        ):
            yield


@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
def test_a_graph_can_capture_neither_a_compressor_nor_a_step():
    weight, optimizer = _optimizer_after_a_step(0.01)
    compressor = compressors.balanced(2)
    compressor.encode(weight.grad, 0)
    for action in (lambda: compressor.encode(weight.grad, 0), optimizer.step):
        with _capturing(), pytest.raises(RuntimeError, match="A CUDA graph cannot capture"):
            action()
    assert optimizer.steps == 1
