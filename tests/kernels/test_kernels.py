"""The numba kernels against the reference, and against garbage."""

import ctypes
import math
import mmap
import os
import random
import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import squared_error
from numba.core.codegen import get_host_cpu_features

from tests.compressors.test_compressors import BALANCED, NAMES
from torch_acgd import compressors, kernels
from torch_acgd.comm.messages.layout import Segment
from torch_acgd.comm.messages.packing import Packing
from torch_acgd.compressors.balanced import whole_matrix
from torch_acgd.compressors.builtin import whole_tensor
from torch_acgd.kernels import cpu, reference, torch_backend
from torch_acgd.kernels.cpu import vectors  # noqa: F401 (a subprocess reads it)
from torch_acgd.kernels.cuda.selfcheck import compare_combine, compare_encode, spaced_plan
from torch_acgd.kernels.flags import DEAD_LINE, HAS_DEAD_LINE, OK, OVERFLOW, STALE, ZERO
from torch_acgd.kernels.plan import Combining, Encoding, Findings, Plan
from torch_acgd.utils.dtypes import DTYPES, working_dtype

every = pytest.mark.parametrize("name", NAMES + BALANCED)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_each_decodes_the_others_payloads_to_the_same_bits(name, dtype):
    c = compressors.get(name)
    for size in (1, 255, 2049, 9001):
        x = torch.randn(size).to(dtype)
        results = []
        for payload in (c.encode(x, 3).clone(), reference.encode(c.format, x, 3)):
            results.append(c.decode(payload, size, 3, dtype))
            assert torch.equal(results[-1], reference.decode(c.format, payload, size, 3, dtype).to(dtype))
    assert squared_error(*results) < 1e-3  # rounding may tip a few codes


@pytest.mark.parametrize("name", BALANCED)
@settings(max_examples=25)
@given(
    rows=st.integers(1, 150),
    numel=st.integers(150, 20_000),
    dtype=st.sampled_from([torch.float32, torch.float16, torch.bfloat16]),
    orders=st.integers(0, 4),
)
def test_balanced_writes_and_reads_what_the_reference_does(name, rows, numel, dtype, orders):
    torch.manual_seed(numel)
    shape = (rows, numel // rows)
    plan = spaced_plan(compressors.get(name), dtype, [shape, 3])
    values = torch.randn(1, plan.value_end)
    matrix = values[0].narrow(0, plan.segments[0].value, math.prod(shape)).view(shape)
    for line in (torch.rand(shape[0], 1), torch.rand(shape[1])):
        matrix *= 10 ** (-orders * line) * (line > 0.1)
    wire = torch.full((1, plan.payload_end + 8), 0xA5, dtype=torch.uint8)
    compare_encode(cpu.encode, Encoding(plan, 3, 1, values.to(dtype), wire))
    compare_combine(cpu.combine, Combining(plan, 3, 1, wire, torch.zeros(plan.value_end, dtype=dtype)))


@pytest.mark.parametrize("name", BALANCED)
@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 200)),
    dtype=st.sampled_from([torch.float32, torch.float16, torch.bfloat16]),
    rows=st.integers(1, 3),
    scale=st.sampled_from([None, 3.0]),
)
def test_shared_zeros_are_found_and_put_back_as_in_the_reference(name, shape, dtype, rows, scale):
    torch.manual_seed(math.prod(shape))
    plan, scale = spaced_plan(compressors.get(name), dtype, [shape, (9, 9)]), scale and torch.tensor(scale)
    values = (torch.randn(rows, plan.value_end) * (torch.rand(plan.value_end) < 0.7)).to(dtype)
    values[-1, -4:], values[:-1, -4:] = 0, 1  # so the ranks differ in the second segment
    wire = torch.full((rows, plan.payload_end + 8), 0xA5, dtype=torch.uint8)
    places, out = torch.full((rows, plan.places_end + 1), -1), torch.zeros_like(values[0])
    compare_encode(cpu.encode, Encoding(plan, 3, 1, values, wire, scale=scale, places=places))
    compare_combine(cpu.combine, Combining(plan, 3, 1, wire, out, scale=scale, places=places[0]))
    shared = slice(1, 1 + math.prod(shape))
    assert not out[shared][values[0, shared] == 0].any()


def _exchange(encoder, decoder, name, dtype, shapes):
    torch.manual_seed(1)
    sizes = [rows * width for rows, width in shapes]
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    segments = [
        Segment(size, salt=start, compressor=compressors.get(name), offset=start + 1, shift_offset=start)
        for size, start in zip(sizes, starts, strict=True)
    ]
    segments = [segment._replace(width=width) for segment, (_, width) in zip(segments, shapes, strict=True)]
    packing = Packing([segments], like=torch.empty(0, dtype=dtype))
    (plan,), (length,) = packing.plans, packing.lengths
    # In a packing, uncompressed segments share one flag. Here each has its own.
    plan = Plan(plan.codec, dtype, [s._replace(flag=length + i) for i, s in enumerate(plan.segments)])
    length += 8
    values, real = torch.randn(3, sum(sizes) + 2).to(dtype), working_dtype(dtype)
    values[2, 1], values[1, ::3] = torch.nan, 0
    own, mean, out = (
        torch.randn(3, sum(sizes), dtype=real),
        torch.randn(sum(sizes), dtype=real),
        values[0].clone(),
    )
    wire, scale = torch.zeros(3, length, dtype=torch.uint8), torch.tensor([4.0])
    peaks, dead_lines = own.new_zeros(3, len(sizes), 3), torch.zeros(3, len(sizes)).byte()
    encoder.encode(Encoding(plan, 11, 5, values, wire, own, scale), Findings(peaks, dead_lines))
    for index, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        gradient, shift = values.narrow(1, start + 1, size).to(real) / 4, own.narrow(1, start, size)
        expected = torch.stack([gradient, shift, gradient - shift], dim=1).abs().amax(2)
        zero = gradient.view(3, *shapes[index]) == 0
        has_dead_line = zero.all(1).any(1) | zero.all(2).any(1)
        assert torch.equal(dead_lines[:, index], HAS_DEAD_LINE * (has_dead_line & (name in BALANCED)))
        torch.testing.assert_close(peaks[:, index], expected, rtol=0, atol=0, equal_nan=True)
    flags = wire[:, [segment.flag for segment in plan.segments]].amax(0)
    assert flags.tolist() == [OVERFLOW] + [OK] * (len(sizes) - 1)
    flags[2:] = torch.tensor([ZERO, OK + 5, DEAD_LINE, STALE + 2, OVERFLOW - 1][: len(sizes) - 2])
    decoder.combine(Combining(plan, 11, 5, wire, out, mean, own[1:], 1, 0.3, scale, flags))
    assert not out[1 + starts[2] : 1 + starts[3]].any()
    assert out[1 : 1 + sizes[0]].isnan().all()
    return torch.cat([out.to(real).nan_to_num(), mean, own.flatten()])


@pytest.mark.quick
@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_fused_passes_match_plain_torch(name, dtype):
    sizes = [(1, 9), (100, 50), (1, 1), (2, 2048), (7, 40), (1, 300), (3, 5)]
    fused = _exchange(cpu, cpu, name, dtype, sizes)
    assert torch.equal(fused, _exchange(cpu, torch_backend, name, dtype, sizes))
    assert squared_error(_exchange(torch_backend, cpu, name, dtype, sizes), fused) < 1e-3


@every
def test_threads_change_no_bit(name):
    results = []
    for threads in (3, 1):
        torch.set_num_threads(threads)
        results.append(
            _exchange(cpu, cpu, name, torch.float32, [(1, 5), (13, 23_077), (17, 241), (700, 100)])
        )
    assert torch.equal(*results)


def results_of_balanced():
    shapes = [(1, 9), (100, 77), (2, 3), (64, 300), (70, 64)]
    return torch.stack([_exchange(cpu, cpu, name, torch.float32, shapes) for name in BALANCED])


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["avx512", "avx2"])
def test_a_processor_with_narrower_vectors_gives_the_same_bits(tmp_path, feature):
    if f"+{feature}" not in get_host_cpu_features():
        pytest.skip(f"needs {feature}")
    narrow = get_host_cpu_features().replace("+avx512", "-avx512").replace(f"+{feature}", f"-{feature}")
    script = "import torch, tests.kernels.test_kernels as t"
    script += f"; assert not t.vectors.WIDE and t.vectors.AVX2 == {feature != 'avx2'}"
    script += f"; torch.save(t.results_of_balanced(), '{tmp_path}/r')"
    environment = os.environ | {"NUMBA_CPU_FEATURES": narrow, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert torch.equal(torch.load(tmp_path / "r"), results_of_balanced())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_sixteen_bit_conversions_match_torch(dtype):
    every_value = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)
    c = compressors.rand_k(1.0)  # its payload is the values in fp32
    exact = {"rtol": 0, "atol": 0, "equal_nan": True}
    widened = c.encode(every_value, 0).clone().view(torch.float32)
    torch.testing.assert_close(c.decode(widened.view(torch.uint8), 2**16, 0), every_value.float(), **exact)
    ordered = every_value.double().sort().values
    x = torch.cat(
        [(ordered[1:] + ordered[:-1]) / 2, ordered, ordered * 1.0003]
    ).float()  # ties, and overflows
    torch.testing.assert_close(
        c.decode(c.encode(x, 0), len(x), 0, dtype), torch_backend.narrow(x, dtype), **exact
    )


def _fenced(data, at_end):
    """`data` beside an unreadable page, so that a read outside it ends the process."""
    pages = len(data) // mmap.PAGESIZE + 1
    memory = mmap.mmap(-1, (pages + 2) * mmap.PAGESIZE)
    whole = torch.frombuffer(memory, dtype=torch.uint8)
    for page in (0, pages + 1):
        address = ctypes.c_void_p(whole.data_ptr() + page * mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    start = (pages + 1) * mmap.PAGESIZE - len(data) if at_end else mmap.PAGESIZE
    return whole[start : start + len(data)].copy_(data)


def _fuzz(rank, name):
    c, draw = compressors.get(name), random.Random(name)
    torch.manual_seed(0)
    for case in range(150):
        size, dtype = draw.choice([draw.randrange(1, 300), draw.randrange(1, 13_000)]), draw.choice(DTYPES)
        length = c.nbytes(size, dtype)
        garbage = draw.choice(
            [torch.randint(256, (length,)), torch.full((length,), draw.choice([0, 255, 128]))]
        ).byte()
        garbage[draw.randrange(length) :] *= case % 3 > 0
        plan = whole_tensor(c, dtype, size)
        if cpu.supports(plan, garbage.device):
            out = _fenced(torch.zeros(size * dtype.itemsize, dtype=torch.uint8), case % 4 > 0).view(dtype)
            kernels.combine(Combining(plan, case, 0, _fenced(garbage, case % 4 > 0).unsqueeze(0), out))
            wire = _fenced(torch.zeros(plan.flag_end, dtype=torch.uint8), True)
            kernels.encode(Encoding(plan, case, 0, out.unsqueeze(0), wire.unsqueeze(0)))
        if case % 5 == 0:
            assert reference.decode(c.format, garbage, size, case, dtype).shape == (size,)
        for wrong in (garbage[:-1], torch.cat([garbage, garbage[:1]]), garbage.to(torch.int8)):
            with pytest.raises(ValueError, match=f"payload must be {length} bytes"):
                c.decode(wrong, size, case, dtype)


@pytest.mark.parametrize("name", NAMES)
def test_garbage_stays_inside_its_buffers(ranks, name):
    ranks(1, _fuzz, name)


def _fuzz_matrices(rank, name):
    draw = random.Random(name)
    torch.manual_seed(0)
    for case in range(60):
        rows, width = draw.randrange(1, 90), draw.choice([draw.randrange(1, 40), draw.randrange(1, 3000)])
        plan = whole_matrix(compressors.get(name), torch.float32, rows * width, width)
        out = _fenced(torch.zeros(4 * rows * width, dtype=torch.uint8), case % 2).view(torch.float32)
        garbage = _fenced(torch.randint(256, (plan.payload_end,)).byte(), case % 2)
        compare_combine(kernels.combine, Combining(plan, case, 0, garbage.unsqueeze(0), out))
        wire = _fenced(torch.zeros(plan.flag_end, dtype=torch.uint8), True)
        kernels.encode(Encoding(plan, case, 0, out.unsqueeze(0), wire.unsqueeze(0)))


@pytest.mark.parametrize("name", BALANCED)
def test_a_garbled_matrix_stays_inside_its_buffers(ranks, name):
    ranks(1, _fuzz_matrices, name)


@pytest.mark.quick
def test_a_short_buffer_never_reaches_a_kernel():
    plan = whole_tensor(compressors.rotated(), torch.float32, 300)
    wire = torch.zeros(1, plan.flag_end, dtype=torch.uint8)
    for out in (torch.zeros(299), torch.zeros(300).double(), torch.zeros(600)[::2]):
        with pytest.raises(ValueError, match="gradient must be"):
            kernels.combine(Combining(plan, 0, 0, wire, out))
    rows, far = torch.zeros(1, 300), plan.segments[0]._replace(peaks=plan.flag_end)
    with pytest.raises(ValueError, match="message must be"):
        kernels.encode(
            Encoding(Plan(plan.codec, plan.dtype, [far]), 0, 0, rows, wire, rows, guarded_rate=0.1)
        )
    with pytest.raises(ValueError, match="flags must be"):
        kernels.encode(Encoding(plan, 0, 0, rows, wire, relayed=wire[0, :0]))


def test_import_is_light_and_kernels_come_from_the_cache():
    compressors.rotated().encode(torch.ones(1), 0)
    script = """
import sys, torch, torch_acgd
assert not {"lightning", "matplotlib", "numba", "sklearn", "scipy", "tqdm"} & set(sys.modules) - before
torch_acgd.compressors.rotated().encode(torch.ones(1), 0)
from torch_acgd.kernels.cpu import passes
assert passes.encode.stats.cache_hits and not passes.encode.stats.cache_misses
"""
    subprocess.run(
        [sys.executable, "-c", "import sys, torch; before = set(sys.modules)" + script], check=True
    )
