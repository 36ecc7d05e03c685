"""Floats on their way into and out of memory. All arithmetic is in fp32.

bf16 is converted by its bits, so that Triton's interpreter rounds it as a GPU does. Messages are read and
written a byte at a time: they may start at any address, and a misaligned access ends a CUDA context.
"""

import torch
import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))
_FP16_MAX = tl.constexpr(torch.finfo(torch.float16).max)
_BF16_MAX = tl.constexpr(torch.finfo(torch.bfloat16).max)
_BF16_NAN = tl.constexpr(0x7FC0)


@triton.jit
def _widen(bits: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    if dtype == tl.float16:
        x = bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32)
    else:
        x = (bits.to(tl.uint32) << (32 - dtype.primitive_bitwidth)).to(tl.float32, bitcast=True)
    return x


@triton.jit
def _saturate(x: tl.tensor, top: tl.constexpr) -> tl.tensor:
    return tl.where((tl.abs(x) > top) & (tl.abs(x) < INFINITY), tl.where(x < 0, -top, top), x)


@triton.jit
def _narrow(x: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """The bits of `torch_backend.narrow(x, dtype)`."""
    if dtype == tl.float16:
        bits = _saturate(x, _FP16_MAX).to(tl.float16).to(tl.uint16, bitcast=True)
    elif dtype == tl.bfloat16:
        wide = _saturate(x, _BF16_MAX).to(tl.uint32, bitcast=True)
        nearest_even = (wide + 0x7FFF + ((wide >> 16) & 1)) >> 16
        bits = tl.where(x == x, nearest_even, _BF16_NAN).to(tl.uint16)
    else:
        bits = x.to(tl.uint32, bitcast=True)
    return bits


@triton.jit
def load_values(at: tl.tensor, mask: tl.tensor) -> tl.tensor:
    x = tl.load(at, mask=mask, other=0.0)
    if x.dtype != tl.float32:
        x = _widen(x.to(tl.uint16, bitcast=True), x.dtype)
    return x


@triton.jit
def store_values(at: tl.tensor, x: tl.tensor, mask: tl.tensor) -> None:
    tl.store(at, _narrow(x, at.dtype.element_ty).to(at.dtype.element_ty, bitcast=True), mask=mask)


@triton.jit
def load_field(field: tl.tensor, index: tl.tensor, mask: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """Read from an array of `dtype` that starts at the byte `field`."""
    size: tl.constexpr = dtype.primitive_bitwidth // 8
    bits = tl.zeros(index.shape, tl.uint32)
    for byte in tl.static_range(size):
        bits |= tl.load(field + index * size + byte, mask=mask, other=0).to(tl.uint32) << (8 * byte)
    return _widen(bits, dtype)


@triton.jit
def store_field(
    field: tl.tensor, index: tl.tensor, x: tl.tensor, mask: tl.tensor, dtype: tl.constexpr
) -> None:
    size: tl.constexpr = dtype.primitive_bitwidth // 8
    bits = _narrow(x, dtype)
    for byte in tl.static_range(size):
        tl.store(field + index * size + byte, (bits >> (8 * byte)).to(tl.uint8), mask=mask)
