"""Flattening, against the singular value decomposition."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from local import flattened_by_svd
from torch import nn

from torch_acgd.cli.benchmarks import models
from torch_acgd.engine.rounds.flattening import flatten_, hidden_matrices, tables

pytestmark = pytest.mark.quick


def flattened(matrix, noise=0.0, flatness=1.0):
    flatten_(result := matrix.clone(), flatness, noise)
    return result


def by_svd(matrix, rank=None):
    u, s, vh = torch.linalg.svd(matrix.double(), full_matrices=False)
    return (s[:rank].mean() * u[:, :rank] @ vh[:rank]).to(matrix.dtype)


@given(st.integers(1, 40), st.integers(41, 90), st.booleans(), st.integers(-30, 30))
def test_it_agrees_with_the_svd_at_any_shape_and_scale(short, long, tall, exponent):
    shape = (long + 9, short) if tall else (short, long + 9)
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(short))
    found = flattened(matrix * 10.0**exponent) / 10.0**exponent
    torch.testing.assert_close(found, by_svd(matrix), atol=1e-3, rtol=0)


@given(st.integers(2, 30), st.floats(0, 1), st.floats(0, 2))
def test_partial_flattening_agrees_with_the_svd_and_keeps_its_cosine(short, flatness, decades):
    generator = torch.Generator().manual_seed(short)
    matrix = (
        torch.randn(short, 60, generator=generator).double() * torch.logspace(0, -decades, short)[:, None]
    )
    found = flattened(matrix, flatness=flatness)
    torch.testing.assert_close(found, flattened_by_svd(matrix, flatness))
    cosine = torch.cosine_similarity(found.flatten(), matrix.flatten(), 0)
    assert cosine >= 0.85 * (1 - flatness) and found.norm() == pytest.approx(matrix.norm() * cosine**flatness)


def test_a_table_is_a_large_embedding_that_is_not_tied():
    assert len(tables(models.Factorization(1023, 1024, 4))) == 1
    assert not tables(models.tied_transformer(2000, 8))


def test_a_kernel_is_a_matrix_with_a_row_for_each_output():
    kernel = torch.randn(8, 4, 3, 3)
    torch.testing.assert_close(flattened(kernel).flatten(1), by_svd(kernel.flatten(1)), atol=1e-4, rtol=0)


def test_rounding_noise_beside_a_low_rank_is_not_magnified():
    matrix = torch.randn(64, 3) @ torch.randn(3, 80)
    torch.testing.assert_close(flattened(matrix), by_svd(matrix, rank=3), atol=1e-3, rtol=0)
    noisy = matrix + 0.05 * torch.randn(64, 80)
    assert (flattened(noisy, noise=0.06) - by_svd(matrix, rank=3)).norm() < 0.05 * matrix.norm()


@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
def test_rows_and_columns_without_progress_get_none(shape):
    matrix = torch.randn(shape)
    matrix[::3], matrix[:, ::4] = 0, 0
    assert torch.equal(flattened(matrix) == 0, matrix == 0)
    assert not flattened(torch.zeros(shape)).any()


def test_units_that_have_nearly_died_do_not_break_it():
    for seed in range(20):
        generator = torch.Generator().manual_seed(seed)
        scales = 10.0 ** torch.randint(-45, 1, (128, 1), generator=generator).double()
        assert flattened((torch.randn(128, 400, generator=generator) * scales).float()).isfinite().all()


@pytest.mark.parametrize("shape", [(256, 600), (130, 30, 3, 3)])
def test_a_large_matrix_or_kernel_is_flattened_in_bands(shape):
    matrix = torch.randn(shape)
    expected = torch.cat([by_svd(band) for band in matrix.flatten(1).chunk(2)])
    torch.testing.assert_close(flattened(matrix).flatten(1), expected, atol=1e-3, rtol=0)


def test_a_lowered_precision_of_matrix_products_changes_nothing():
    matrix = torch.randn(64, 3) @ torch.randn(3, 80)
    torch.set_float32_matmul_precision("medium")
    try:
        found = flattened(matrix)
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, by_svd(matrix, rank=3), atol=1e-3, rtol=0)


def test_embeddings_vectors_and_the_output_layer_are_left_alone():
    for model in (models.Transformer(50, layers=1), models.tied_transformer(50, 8)):
        hidden = hidden_matrices(model)
        names = {name for name, p in model.named_parameters() if p in hidden}
        assert names == {n for n, p in model.named_parameters() if n.startswith("blocks") and p.dim() == 2}
    assert not hidden_matrices(nn.Linear(4, 4)) and not hidden_matrices(models.Factorization(9, 9, 4))
