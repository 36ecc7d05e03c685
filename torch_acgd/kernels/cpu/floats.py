"""Reading and writing gradients in place. numba has no 16-bit floats, so those are converted by hand."""

from typing import Any

import numpy as np

from .support import Array, address_of, at, jit

# Indices into `formats.DTYPES`. Any other means that memory already has the working dtype.
HALF, BFLOAT = 2, 3


@jit
def _widen_half(half: Any) -> Any:
    rest = np.uint32((half & 0x7FFF) << 13)
    finite = np.float32(np.uint32(rest).view(np.float32) * np.float32(2.0**112)).view(np.uint32)
    magnitude = np.uint32(rest | 0x7F800000) if rest >= 0x0F800000 else finite
    return np.uint32(magnitude | ((half & 0x8000) << 16)).view(np.float32)


@jit
def _narrow_half(value: Any) -> Any:
    bits = np.float32(value).view(np.uint32)
    rest = np.uint32(bits & 0x7FFFFFFF)
    # Adding a half lines a tiny value's bits up with those of a subnormal.
    small = np.uint32(np.float32(np.uint32(rest).view(np.float32) + np.float32(0.5)).view(np.uint32) & 0x7FF)
    normal = min(np.uint32(np.uint32(rest - 0x37FFF001 + ((rest >> 13) & 1)) >> 13), np.uint32(0x7BFF))
    special = np.uint32(0x7C00 if rest == 0x7F800000 else 0x7E00)
    magnitude = special if rest >= 0x7F800000 else small if rest < 0x38800000 else normal
    return np.uint16(magnitude | ((bits >> 16) & 0x8000))


@jit
def _narrow_bfloat(value: Any) -> Any:
    bits = np.float32(value).view(np.uint32)
    rest = np.uint32(bits & 0x7FFFFFFF)
    normal = min(np.uint32(np.uint32(rest + 0x7FFF + ((rest >> 16) & 1)) >> 16), np.uint32(0x7F7F))
    special = np.uint32(0x7F80 if rest == 0x7F800000 else 0x7FC0)
    return np.uint16((special if rest >= 0x7F800000 else normal) | ((bits >> 16) & 0x8000))


@jit
def magnitude(value: Any) -> Any:
    """The bits of |value|. They sort as it does, and a maximum of integers is vectorized."""
    if isinstance(value, np.float32):
        return np.int32(np.float32(value).view(np.int32) & 0x7FFFFFFF)
    return np.float64(value).view(np.int64) & 0x7FFFFFFFFFFFFFFF


@jit
def read(address: int, kind: int, start: int, spare: Array) -> Array:
    """`len(spare)` elements from index `start`, in the working dtype: memory itself, or `spare` filled."""
    count = len(spare)
    if kind < HALF:
        return at(address + start * spare.itemsize, count, spare.dtype)
    source = at(address + 2 * start, count, np.uint16)
    if kind == HALF:
        for i in range(count):
            spare[i] = _widen_half(source[i])
    else:
        for i in range(count):
            spare[i] = np.uint32(source[i] << 16).view(np.float32)
    return spare


@jit
def write(values: Array, address: int, kind: int, start: int) -> None:
    """Store `values` from index `start`, rounding as `torch_backend.narrow` does."""
    count = len(values)
    target = at(address + 2 * start, count, np.uint16)
    if kind == HALF:
        for i in range(count):
            target[i] = _narrow_half(values[i])
    elif kind == BFLOAT:
        for i in range(count):
            target[i] = _narrow_bfloat(values[i])
    elif address + start * values.itemsize != address_of(values):
        same = at(address + start * values.itemsize, count, values.dtype)
        for i in range(count):
            same[i] = values[i]
