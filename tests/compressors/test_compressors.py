import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import squared_error

from torch_acgd import compressors
from torch_acgd.utils.dtypes import DTYPES

NAMES = [
    *("none", "natural", "rand_k:0.25", "rand_k:0.3", "rotated:1", "rotated:2", "rotated:4", "dithering"),
    *("dithering:p=1,s=40", "dithering:p=inf,s=3", "dithering:p=3,s=1"),
]
BALANCED = ["balanced:1", "balanced:2", "balanced:4"]
every = pytest.mark.parametrize("name", NAMES)
KINDS = ["normal", "one-hot", "two-hot", "constant", "heavy-tailed", "zero"]


def vector(kind, size, seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(size, generator=generator)
    if kind.endswith("hot"):
        x = torch.zeros(size).index_fill(
            0, torch.randperm(size, generator=generator)[: 1 + (kind == "two-hot")], 1.3
        )
    elif kind == "heavy-tailed":
        x = x / torch.randn(size, generator=generator)
    return {"constant": torch.full((size,), -0.7), "zero": torch.zeros(size)}.get(kind, x)


def round_trip(c, x, seed=0):
    return c.decode(c.encode(x, seed), x.numel(), seed, x.dtype)


def draws(c, x, count, seed):
    return c.decode_batch(c.encode_batch(x.expand(count, *x.shape), seed), x.numel(), seed).double()


@every
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(size=st.integers(1, 700), seed=st.integers(0, 2**62))
def test_unbiased_and_within_omega(name, kind, size, seed):
    c, x, count = compressors.get(name), vector(kind, size, seed), 600
    errors = draws(c, x, count, seed) - x
    squares, energy = errors.square().sum(1), x.double().square().sum()
    rounding = 1e-12 * energy
    fp32 = 1 + 1e-6  # rand_k meets its bound with equality
    assert squares.mean() <= fp32 * c.omega(size) * energy + 4 * squares.std() / count**0.5 + rounding
    assert_unbiased(errors, rounding)


def assert_unbiased(errors, rounding):
    squares, count = errors.square().sum(1), len(errors)
    # Without bias, |mean error|^2 averages variance / count. Its spread is widest along a single direction.
    directions = (squares.mean() ** 2 / (errors.T @ errors / count).square().sum()).nan_to_num(1.0)
    allowance = 1 + 5 * (2 / directions) ** 0.5 + 10 / directions
    assert errors.mean(0).square().sum() <= allowance * squares.mean() / count + rounding


@pytest.mark.parametrize("name", BALANCED)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(
    rows=st.integers(1, 30), width=st.integers(1, 30), orders=st.integers(0, 4), seed=st.integers(0, 2**62)
)
def test_balanced_is_unbiased(name, kind, rows, width, orders, seed):
    scales = torch.logspace(0, -orders, rows).unsqueeze(1) * torch.logspace(0, -orders, width)
    x = vector(kind, rows * width, seed).view(rows, width) * scales
    errors = draws(compressors.get(name), x, 600, seed) - x.flatten()
    assert_unbiased(errors, 1e-12 * x.double().square().sum())
    # The same with every row and column counting alike, so that the large ones hide no bias in the small.
    assert_unbiased(errors / scales.flatten(), 1e-12 * (x / scales).double().square().sum())


@pytest.mark.parametrize("name", BALANCED)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(64, 64), (3000, 16), (40, 1001), (700, 333), (48, 32, 3, 3)], ids=str)
def test_balanced_gives_each_row_and_column_an_error_of_its_own_size(name, dtype, shape):
    c, x = compressors.get(name), torch.randn(shape)
    lines = [torch.tensor([30, 0.03, 1, 0]).repeat(size)[:size] for size in shape[:2]]
    x = (x * torch.outer(*lines).view(*shape[:2], *[1] * (len(shape) - 2))).to(dtype)
    result = round_trip(c, x).view(shape)
    assert not result[3::4].any() and not result[:, 3::4].any()
    for rows, columns in itertools.product(range(3), repeat=2):
        assert squared_error(result[rows::4, columns::4], x[rows::4, columns::4]) < 3 * c.omega(x.numel())


@pytest.mark.parametrize("name", BALANCED)
@pytest.mark.parametrize(
    "shape", [(0,), (), (1, 1), (3, 0), (7,), (2, 3), (70_000,), (3, 70_001), (5, 1, 9)], ids=str
)
@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_balanced_takes_any_shape_and_size(name, shape, size):
    c, x = compressors.get(name), size * torch.randn(shape[::-1]).permute(tuple(reversed(range(len(shape)))))
    payload, result = c.encode(x, 1), round_trip(c, x)
    assert result.shape == (x.numel(),) and result.isfinite().all() and len(payload) <= c.nbytes(x.numel())
    assert not x.numel() or squared_error(result, x.flatten()) < 1.2 * c.omega(x.numel())
    with pytest.raises(ValueError, match="payload must be"):
        c.decode(torch.cat([payload, payload.new_zeros(1)]), x.numel(), 1)


@pytest.mark.parametrize("name", BALANCED)
@pytest.mark.parametrize("bad", [math.inf, math.nan])
def test_a_bad_value_in_a_matrix_does_not_decode_as_finite(name, bad):
    x = torch.randn(50, 100).index_put((torch.tensor(0), torch.tensor(77)), torch.tensor(bad))
    assert not round_trip(compressors.get(name), x)[77].isfinite()


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("small", [0.002, 0.02])
def test_small_entries_beside_a_spike_are_not_biased(bits, small):
    """The worst input for a Hadamard rotation. A squared bias of 0.04% of the variance would fail."""
    x = torch.zeros(256).index_put((torch.tensor([3, 77]),), torch.tensor([1, small]))
    errors = round_trip(compressors.rotated(bits), x.repeat(10_000)).view(-1, 256).double() - x
    assert errors.mean(0).square().sum() < 4e-4 * errors.square().sum(1).mean()


@pytest.mark.parametrize(("bits", "omega"), [(1, 0.57), (2, 0.133), (4, 0.0096)])
def test_rotated_reaches_the_lloyd_max_error(bits, omega):
    x, c = torch.randn(1 << 18), compressors.rotated(bits)
    assert squared_error(round_trip(c, x), x) == pytest.approx(omega, rel=0.025)
    assert 8 * c.nbytes(len(x)) / len(x) == bits + 0.125
    assert c.nbytes(len(x) + 1) - c.nbytes(len(x)) == 32 * bits + 4  # padding costs one block


def test_the_paper_s_compressors_are_what_it_says():
    x = torch.randn(1000)
    sparse = round_trip(compressors.rand_k(0.25), x)
    assert sparse.count_nonzero() == 250 and torch.equal(sparse[sparse != 0], 4 * x[sparse != 0])
    powers = round_trip(compressors.natural(), x)
    assert (powers.frexp().mantissa.abs() == 0.5).all() and ((powers / x).log2().abs() < 1).all()
    for p, s in [(2, 32), (1, 500), (math.inf, 7), (3, 100_000)]:
        unit = torch.linalg.vector_norm(x.double(), p) / s
        levels = round_trip(compressors.dithering(p, s), x.double()) / unit
        torch.testing.assert_close(levels, levels.round())
        assert ((levels - x / unit).abs() < 1).all()
    bits = [8 * compressors.get(name).nbytes(10_001) / 10_001 for name in ("none", "rand_k:0.25", "natural")]
    assert bits == pytest.approx([32, 8, 9], abs=0.01) and 8 * compressors.dithering().nbytes(1000) < 4200


@every
@pytest.mark.parametrize("dtype", DTYPES)
def test_any_size_and_dtype(name, dtype):
    c = compressors.get(name)
    for size in (0, 1, 3, 7, 255, 256, 257, 4095, 4097):
        x = torch.randn(size, 2).to(dtype)[:, 0]
        payload = c.encode(x, size)
        assert (payload.dtype, payload.shape) == (torch.uint8, (c.nbytes(size, dtype),))
        result = c.decode(torch.cat([payload[:1], payload])[min(size, 1) :], size, size, dtype)  # misaligned
        assert (result.dtype, result.shape) == (dtype, (size,)) and result.isfinite().all()
    assert squared_error(result, x) <= 1.2 * c.omega(size) + 1e-4 * (c.omega(size) > 0)


@every
@pytest.mark.parametrize(
    ("dtype", "size"),
    [
        (torch.float32, 1e30),
        (torch.float32, 1e-30),
        (torch.float64, 1e200),
        (torch.float64, 1e-200),
        (torch.float16, 15000),
    ],
)
def test_extreme_magnitudes(name, dtype, size):
    c, x = compressors.get(name), torch.randn(5000, dtype=torch.float64).clamp(-4, 4)
    result = round_trip(c, (x * size).to(dtype))
    assert squared_error(result.double() / size, x) <= 1.2 * c.omega(5000) + 1e-6


@pytest.mark.parametrize("name", [name for name in NAMES if "rand_k" not in name])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bad", [math.inf, math.nan])
def test_a_bad_value_does_not_decode_as_finite(name, dtype, bad):
    x = torch.randn(5000).to(dtype).index_fill(0, torch.tensor(77), bad)
    assert not round_trip(compressors.get(name), x)[77].isfinite()


@pytest.mark.parametrize("name", NAMES[1:])
def test_randomness_comes_from_the_seed_alone(name):
    c, x = compressors.get(name), torch.randn(4000)
    before = torch.get_rng_state()
    assert torch.equal(c.encode(x, -5), c.encode(x, -5)) and torch.equal(torch.get_rng_state(), before)
    first, second = (round_trip(c, x, seed) - x for seed in (0, 1))
    assert torch.cosine_similarity(first, second, 0).abs() < 0.3
    assert torch.equal(c.encode_batch(x.expand(3, -1), 9)[0], c.encode(x, 9))
    assert compressors.get(c.name) == c


def test_a_compressor_from_three_functions():
    def encode(x, seed):
        noise = torch.rand(x.shape, generator=torch.Generator().manual_seed(seed))
        return (x + noise).floor().to(torch.int8).view(torch.uint8)

    c = compressors.Compressor(
        encode, lambda p, numel, seed, dtype: p.view(torch.int8).to(dtype), lambda d: d / 4, "whole"
    )
    x = torch.tensor([0.25, -1.5, 3.0])
    assert (c.name, c.nbytes(3), c.omega(8), compressors.get(c)) == ("whole", 3, 2, c)
    torch.testing.assert_close(draws(c, x, 2000, 1).mean(0), x.double(), atol=0.04, rtol=0)
    assert round_trip(c, x.half()).dtype == torch.float16


@pytest.mark.parametrize(
    ("encode", "decode", "message"),
    [
        (lambda x, seed: x, None, "uint8"),
        (lambda x, seed: x[x > 0].view(torch.uint8), None, "pad to the longest"),
        (lambda x, seed: x.view(torch.uint8), lambda p, numel, seed: p, "numel = 9"),
    ],
)
def test_a_faulty_compressor_is_named(encode, decode, message):
    with pytest.raises((TypeError, ValueError), match=f"of mine.*{message}"):
        round_trip(
            compressors.Compressor(encode, decode or (lambda *_: 0), 1.0, name="mine"), torch.arange(9.0)
        )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("rotate:2", "Did you mean 'rotated'"),
        ("rotated:3", "bits=3.*Choose 1, 2 or 4"),
        ("balanced:3", "bits=3.*Choose 1, 2 or 4"),
        ("rotated:two", "options of compressor"),
        ("natural:1", "options of compressor"),
        ("rand_k:0", "fraction=0"),
        ("dithering:p=0.5", "p=0.5"),
        ("dithering:s=2.5", "s=2.5"),
        ("auto", "register"),
        (2, "compressor must be"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compressors.get(name)


@pytest.mark.quick
def test_bad_tensors():
    with pytest.raises(TypeError, match=r"x is torch\.complex64"):
        compressors.natural().encode(torch.zeros(2, dtype=torch.complex64), 0)
    with pytest.raises(TypeError, match="seed"):
        compressors.natural().encode(torch.zeros(2), 0.5)
