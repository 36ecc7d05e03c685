"""The Triton back end without a GPU: interpreted, compiled, and falling back.

Triton decides on import whether it interprets, so the first two happen in processes of their own.
"""

import functools
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import step_cases
import torch
import triton_cases as cases

from torch_acgd import kernels
from torch_acgd.kernels import cuda, split_jobs, torch_backend

pytest.importorskip("triton")
ARCHITECTURES = [80, 90]
QUICK = "numba_and_triton_read_each_other-balanced:2"  # the one interpreted case of the quick tier
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def interpreter():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRITON_INTERPRET", "1")
        patch.setenv("OMP_NUM_THREADS", "1")
        # NumPy's, on the NaNs that the cases ask for.
        patch.setenv("PYTHONWARNINGS", "ignore::RuntimeWarning")
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "dtype"),
    # The rotation works in fp32 whatever the dtype, and is slow to interpret.
    [*(("none", dtype) for dtype in cases.DTYPES), *zip(cases.FORMATS[1:], 2 * cases.DTYPES, strict=True)],
)
def test_the_kernels_pass_their_own_check(interpreter, name, dtype):
    interpreter.submit(cases.passes_its_own_check, "cpu", name, dtype).result()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, marks=[pytest.mark.quick] if cases.name_of(c) == QUICK else [])
        for c in cases.ON_ANY_DEVICE
    ],
    ids=cases.name_of,
)
def test_interpreted(interpreter, case):
    interpreter.submit(case[0], "cpu", *case[1:]).result()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", cases.FORMATS)
def test_garbage_and_tails_touch_nothing_outside_the_buffers(interpreter, name):
    interpreter.submit(cases.stays_inside_its_buffers, name).result()


@pytest.mark.parametrize("name", cases.KINDS)
def test_offsets_beyond_32_bits(interpreter, name):
    interpreter.submit(cases.offsets_beyond_32_bits, name).result()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", step_cases.ON_ANY_DEVICE, ids=cases.name_of)
def test_the_interpreted_step(interpreter, case):
    interpreter.submit(case[0], "cpu", *case[1:]).result()


@pytest.mark.quick
def test_adaptive_adiana_moves_nine_words_a_parameter_and_two_more_to_carry_edits(interpreter):
    without, carrying = (interpreter.submit(step_cases.words_moved, each).result() for each in (False, True))
    assert 8 <= without <= 9 and carrying == without + 2  # it reads and writes its copy of the weights


@pytest.mark.slow
def test_replicas_stay_identical_when_one_rank_falls_back(interpreter, tmp_path):
    first, second = interpreter.map(
        cases.train_beside_a_rank_that_fell_back, range(2), [tmp_path / "store"] * 2
    )
    assert first == second


# Falling back. The CPU stands in for the device, and the reference, spoiled in some way, for the kernels.


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(cuda, "_passed", {})
    for name in ("_launch", "_importable"):
        monkeypatch.setattr(cuda, name, functools.cache(getattr(cuda, name).__wrapped__))
    monkeypatch.setitem(kernels._loaded, "cpu", cuda)
    monkeypatch.delenv(kernels.REFERENCE_VARIABLE, raising=False)

    def use(encode=split_jobs.encode, combine=split_jobs.combine):
        monkeypatch.setattr(cuda, "_launch", lambda: SimpleNamespace(encode=encode, combine=combine))

    return use


def backend_for(name="rotated:2", dtype=torch.float32):
    return kernels._backend(cases.plan_of(name, dtype, [10]), CPU)


def _wrong_seed(job):
    split_jobs.encode(job._replace(seed=job.seed & 0xFFFFFFFF))


def _no_flags(job):
    split_jobs.encode(job)
    job.wire[:, : len(job.plan.segments)] = 0


def _stray_write(job):
    split_jobs.encode(job)
    job.wire[:, job.plan.payload_end] = 0


def _last_bit(job):
    split_jobs.combine(job)
    job.out.view(torch.int32)[700] ^= 1


def _idle_shifts(job):
    split_jobs.combine(job._replace(own=None))


def _no_compiler(job):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"encode": _wrong_seed}, "another payload"),
        ({"encode": _no_flags}, "other flags"),
        ({"encode": _stray_write}, "outside its payloads"),
        ({"combine": _last_bit}, "other bits .* 'out'"),
        ({"combine": _idle_shifts}, "other bits .* 'own'"),
        ({"encode": _no_compiler}, "C compiler"),
    ],
)
def test_a_faulty_kernel_is_dropped_with_one_warning(unchecked, fault, message):
    unchecked(**fault)
    with pytest.warns(UserWarning, match=message) as caught:
        assert [backend_for(), backend_for()] == [torch_backend, torch_backend]
    assert len(caught) == 1


def test_a_faulty_step_is_dropped_with_one_warning(unchecked, monkeypatch):
    unchecked()
    monkeypatch.setattr(cuda, "step", lambda *_: None)
    with pytest.warns(UserWarning, match="an optimizer's step") as caught:
        found = step_cases.trained("cpu", "adaptive ADIANA", on_kernel=True)
    torch.testing.assert_close(found, step_cases.trained("cpu", "adaptive ADIANA", on_kernel=False))
    assert len(caught) == 1


def test_without_triton_there_is_one_warning_in_all(unchecked, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    for module in ("launch", "passes"):
        monkeypatch.delitem(sys.modules, f"{cuda.__name__}.{module}", raising=False)
        monkeypatch.delattr(cuda, module, raising=False)
    with pytest.warns(UserWarning, match="cannot load its Triton kernels") as caught:
        assert {backend_for(name) for name in cases.FORMATS} == {torch_backend}
    assert len(caught) == 1


def test_each_format_has_a_check_of_its_own(unchecked):
    unchecked()
    assert backend_for("rotated:2") is cuda
    unchecked(encode=_no_compiler)
    with pytest.warns(UserWarning, match="Balanced"):
        assert backend_for("balanced:2") is torch_backend


def test_other_formats_and_fp64_quietly_use_the_reference(unchecked):
    unchecked(encode=_no_compiler)
    with warnings.catch_warnings(action="error"):
        assert {backend_for(name) for name in ("natural", "dithering", "rand_k:1")} == {torch_backend}
        assert backend_for(dtype=torch.float64) is torch_backend


def test_threads_share_one_check_that_leaves_no_trace(unchecked):
    threads, before = set(), torch.get_rng_state()

    def slow(job):
        threads.add(threading.get_ident())
        time.sleep(0.02)
        split_jobs.encode(job)

    unchecked(encode=slow)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(backend_for, ["rotated:2"] * 4)) == {cuda}
    assert len(threads) == 1 and torch.equal(torch.get_rng_state(), before)


# Compiled.


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((number, half), marks=pytest.mark.xdist_group(f"sm_{number}-{half}"))
        for number in ARCHITECTURES
        for half in (0, 1)  # all formats at once would come near the timeout on a slow machine
    ],
    ids="sm_{0[0]}-{0[1]}".format,
)
def report(request):
    architecture, half = request.param
    return compiled(architecture, [*cases.FORMATS, "step"][half::2])


def compiled(architecture, formats):
    command = [
        sys.executable,
        Path(__file__).parents[1] / "support/triton_compile.py",
        str(architecture),
        *formats,
    ]
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    variants = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
    assert len(variants) == len(formats) * len(cases.DTYPES)
    return architecture, variants


@pytest.mark.slow
def test_each_format_and_dtype_compiles_once_whatever_the_arguments(report):
    architecture, variants = report
    for name, binaries in variants.items():
        kernels = ["step"] if name.startswith("step") else ["survey", "encode", "refine", "combine"]
        assert [binary["kernel"] for binary in binaries] == kernels
        assert all(b["cubin"] and b["target"].startswith(f"sm_{architecture}") for b in binaries)


@pytest.mark.slow
def test_no_kernel_spills_registers(report):
    spilled = {
        (name, b["kernel"]): b["stack"] for name, each in report[1].items() for b in each if b["stack"]
    }
    assert not spilled


@pytest.mark.slow
def test_a_block_has_the_registers_that_its_threads_take(report):
    assert max(32 * b["warps"] * b["registers"] for each in report[1].values() for b in each) <= 65536


@pytest.mark.slow
def test_the_defaults_kernels_compile_for_amd_without_a_spill():
    binaries = [
        b for each in compiled("gfx942", ["balanced:2", "balanced:4", "step"])[1].values() for b in each
    ]
    assert {b["kernel"] for b in binaries} == {"survey", "encode", "refine", "combine", "step"}
    assert all(b["registers"] <= 512 and not b["stack"] for b in binaries)


@pytest.mark.slow
def test_the_ptx_rounds_as_the_reference_does(report):
    for binaries in report[1].values():
        for binary in binaries:
            floats = [name.split(".") for name in binary["instructions"] if "f32" in name]
            assert ["mul", "rn", "f32"] in floats or binary["kernel"] == "survey"  # which may only set flags
            for operation, *modifiers in floats:
                assert operation not in ("fma", "mad") and not {"ftz", "approx", "full"} & set(modifiers)
                # Without an explicit rounding mode, ptxas would be free to fuse them.
                assert operation not in ("add", "sub", "mul") or "rn" in modifiers
