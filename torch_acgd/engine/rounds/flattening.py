"""Flattening, which evens out the singular values of a hidden matrix's progress, and the choice of those matrices."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...comm.streams import wait_for
from ...kernels.formats import ceil_div
from ...kernels.zeros import is_zero
from ...utils.shards import local_part
from ...utils.tensors import values_at_once

# The most lines on a band's shorter side. The work for each value grows with that side, so this bounds it.
_LINES = 128
_RESOLVED = 1e-3  # of the largest singular value. A Gram matrix in fp32 shows nothing that is much smaller.
_COSINE = 0.85  # that the flattened progress keeps with the original, at a flatness of 0
_POWERS = 33  # so many are tried, from 0 to 1
_TABLE_ROWS = 1024
_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def hidden_matrices(model: nn.Module) -> set[Tensor]:
    """The weight matrices and convolution kernels of all layers but the embeddings and the last.

    A matrix that a container holds directly, as tables of positions often are, does not count as a layer's.
    """
    layers: list[list[Tensor]] = []
    excluded: set[Tensor] = set()
    for module in model.modules():
        own = list(module.parameters(recurse=False))
        is_layer = not any(module.children()) or isinstance(module, nn.MultiheadAttention)
        matrices: list[Tensor] = [
            p for p in own if p.dim() == 2 or (p.dim() > 2 and isinstance(module, _CONVOLUTIONS))
        ]
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            excluded.update(own)
        elif is_layer and matrices:
            layers.append(matrices)
    return (
        {matrix for layer in layers[:-1] for matrix in layer} - excluded - set(layers[-1] if layers else ())
    )


def measured_matrices(model: nn.Module) -> list[Tensor]:
    """The hidden matrices whose size the flatness goes by, frozen ones too, in an order that all ranks share."""
    hidden = hidden_matrices(model)
    return [p for p in model.parameters() if p in hidden and p.is_floating_point()]


def tables(model: nn.Module) -> dict[Tensor, str]:
    """The large embeddings that no other kind of layer shares, with their names. A batch moves few of their rows."""
    found, shared = {}, set()
    for prefix, module in model.named_modules():
        for name, parameter in module.named_parameters(prefix, recurse=False):
            if not isinstance(module, nn.Embedding | nn.EmbeddingBag):
                shared.add(parameter)
            elif parameter.dim() == 2 and len(parameter) >= _TABLE_ROWS:
                found[parameter] = name
    return {parameter: name for parameter, name in found.items() if parameter not in shared}


def flatten_(progress: Tensor, flatness: float, noise: Tensor | float = 0.0) -> None:
    """Even out the singular values of a contiguous matrix or kernel, in place.

    They are raised to the lowest power that leaves a cosine of 0.85 (1 - `flatness`) with the original, and the norm
    is multiplied by that cosine to the power of `flatness`. So at a flatness of 1, they all become their mean.
    `noise` is the typical rounding error of an entry. Singular values that it could explain stay as they are.
    So does an entry that has not moved, since it may be masked.
    """
    matrix = progress.flatten(1)
    if len(matrix) > matrix.shape[1]:
        matrix = matrix.T
    for bands in _batches(matrix, max(1, ceil_div(len(matrix), _LINES))):
        if bands.shape[1] > 1:
            bands.copy_(_flattened(bands, flatness, noise).masked_fill_(is_zero(bands), 0))


def seconds_to_flatten(matrices: Sequence[Tensor]) -> float:
    """It flattens random numbers, once for each shape."""
    seconds, device = 0.0, local_part(matrices[0]).device if matrices else torch.device("cpu")
    generator = torch.Generator(device).manual_seed(0)
    for shape, count in Counter(matrix.shape for matrix in matrices if matrix.numel()).items():
        progress = torch.empty(shape, dtype=torch.bfloat16, device=device).uniform_(
            -1, 1, generator=generator
        )
        wait_for(device)
        start = time.perf_counter()
        with torch.autocast(device.type, enabled=False):
            flatten_(progress, flatness=1.0)
        wait_for(device)
        seconds += count * (time.perf_counter() - start)
    return seconds


def _batches(matrix: Tensor, count: int) -> Iterator[Tensor]:
    """Views that each hold some of its `count` bands. On a GPU, the host waits once for each call of the solver."""
    lines, longer = divmod(len(matrix), count)
    for part, size in zip(matrix.tensor_split([longer * (lines + 1)]), (lines + 1, lines), strict=True):
        if len(part):
            bands = part.unflatten(0, (-1, size))
            yield from bands.split(max(1, values_at_once(matrix) // bands[0].numel()))


def _exact_enough(wide: Tensor) -> torch.dtype:
    """Scripts often allow TF32 or bf16 in products of fp32 matrices. That rounding would pass for singular values."""
    backend: Any = torch.backends.mkldnn if wide.is_cpu else torch.backends.cuda
    true_fp32 = backend.matmul.fp32_precision in ("none", "ieee")
    return torch.promote_types(wide.dtype, torch.float32 if true_fp32 else torch.float64)


def _evened(values: Tensor, flatness: float) -> Tensor:
    """The new singular values, from a row of the old ones for each band. Those that are 0 stay so."""
    powers = torch.linspace(0, 1, _POWERS, dtype=values.dtype, device=values.device).unsqueeze(1)
    raised = torch.where(values > 0, values**powers, 0)
    directions, norm = raised / raised.norm(dim=2, keepdim=True), values.norm(dim=2, keepdim=True)
    cosines = directions @ values.mT / norm
    # The cosines rise with the power.
    lowest = (cosines[:, :-1] < _COSINE * (1 - flatness)).sum(1, keepdim=True)
    return directions.take_along_dim(lowest, 1) * norm * cosines.take_along_dim(lowest, 1) ** flatness


def _flattened(wide: Tensor, flatness: float, noise: Tensor | float) -> Tensor:
    """With the Gram matrix U S^2 U^T of a band, this is U (evened(S) / S) U^T times the band."""
    dtype = _exact_enough(wide)
    peak = (
        torch.maximum(wide.amax((1, 2), True), -wide.amin((1, 2), True))
        .to(dtype)
        .clamp(min=torch.finfo(dtype).tiny)
    )
    scaled = wide.to(dtype, copy=True).div_(peak)  # so that no square overflows or vanishes
    # In fp32, the solver can fail on the tiny rows of units that have nearly died.
    squares, vectors = torch.linalg.eigh((scaled @ scaled.mT).double())
    values = squares.clamp(min=0).sqrt().unsqueeze(1)
    largest_of_noise = noise / peak * sum(map(math.sqrt, wide.shape[1:]))
    real = values > torch.maximum(_RESOLVED * values[..., -1:], largest_of_noise)
    gains = torch.where(real, _evened(values * real, flatness) / values, 1.0)
    transform = (vectors * gains).to(dtype) @ vectors.mT.to(dtype)
    return (transform * peak) @ scaled
