"""The compressors that the kernels know."""

import functools
import math

import torch
from torch import Tensor

from .. import kernels
from ..kernels.formats import Balanced, Dithering, Format, Natural, RandK, Raw, Rotated, round_up
from ..kernels.plan import Combining, Encoding, PackedSegment, Plan
from .base import Compressor

# Measured, not proved: the largest mean error over normal, constant and spiky blocks.
_ROTATED_OMEGA = {1: 0.572, 2: 0.133, 4: 0.0096}
# The same over normal, sparse and heavy-tailed matrices with uneven rows and columns. These are not bounds.
BALANCED_OMEGA = {1: 0.75, 2: 0.175, 4: 0.0126}


class _Builtin(Compressor):
    format: Format

    def __init__(self, fmt: Format, name: str) -> None:
        self.format, self.name = fmt, name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Builtin) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def omega(self, numel: int) -> float:
        numel = max(numel, 1)
        match self.format:
            case Raw():
                return 0.0
            case RandK() as fmt:
                return numel / fmt.kept(numel) - 1
            case Natural():
                return 1 / 8
            case Dithering() as fmt:
                # |x|_p <= max(1, d^(1/p - 1/2)) |x|_2 carries the bound for p = 2 over to any p.
                ratio = math.sqrt(numel) * max(1.0, numel ** (1 / fmt.p - 0.5)) / fmt.levels(numel)
                return min(ratio, ratio**2)
            case Rotated(bits):
                return _ROTATED_OMEGA[bits]
            case Balanced(bits):
                return BALANCED_OMEGA[bits]

    def nbytes(self, numel: int, dtype: torch.dtype = torch.float32) -> int:
        return self.format.nbytes(numel, dtype)

    def _encode_rows(self, rows: Tensor, seed: int) -> Tensor:
        return encode_plan(whole_tensor(self, rows.dtype, rows[0].numel()), rows.flatten(1), seed)

    def _decode_into(self, out: Tensor, payload: Tensor, seed: int) -> None:
        decode_plan(whole_tensor(self, out.dtype, len(out)), out, payload, seed)


def encode_plan(plan: Plan, rows: Tensor, seed: int) -> Tensor:
    wire = rows.new_zeros((len(rows), round_up(plan.flag_end, 8)), dtype=torch.uint8)
    kernels.encode(Encoding(plan, seed, 0, rows, wire))
    return wire[:, : plan.payload_end]


def decode_plan(plan: Plan, out: Tensor, payload: Tensor, seed: int) -> None:
    kernels.combine(Combining(plan, seed, 0, payload.unsqueeze(0), out))


@functools.lru_cache(maxsize=4096)
def whole_tensor(compressor: Compressor, dtype: torch.dtype, numel: int) -> Plan:
    """The plan for one tensor by itself: its payload, then its flag."""
    segment = PackedSegment(numel, value=0, shift=0, payload=0, flag=compressor.nbytes(numel, dtype), salt=0)
    return Plan(compressor, dtype, [segment])


def none() -> Compressor:
    """The values themselves. omega = 0."""
    return _Builtin(Raw(), "none")


def rand_k(fraction: float = 0.25) -> Compressor:
    """Keep k = max(1, floor(fraction d)) of d values, each with probability k/d. omega = d/k - 1.

    It draws one index from each of k consecutive blocks, and shifts them all cyclically by a random offset.
    """
    if not 0 < fraction <= 1:
        raise ValueError(f"rand_k cannot keep fraction={fraction}. Choose one in (0, 1], such as 0.25.")
    return _Builtin(RandK(float(fraction)), f"rand_k:{float(fraction)}")


def natural() -> Compressor:
    """Round at random to a power of two: 9 bits a value (12 for fp64). omega = 1/8."""
    return _Builtin(Natural(), "natural")


def dithering(p: float = 2, s: int | None = None) -> Compressor:
    """Round |x| / |x|_p at random to one of `s` levels, by default ceil(sqrt(d)). `p` may be infinite."""
    if not p >= 1:
        raise ValueError(f"dithering cannot use p={p}. Choose a norm with p >= 1, or inf.")
    if s is not None and not (1 <= s < 2**24 and s == int(s)):
        raise ValueError(f"dithering cannot use s={s} levels. Choose a whole number from 1 to 2**24 - 1.")
    options = [] if p == 2 else [f"p={float(p)}".removesuffix(".0")]
    if s is not None:
        options.append(f"s={int(s)}")
    return _Builtin(Dithering(float(p), int(s or 0)), f"dithering:{','.join(options)}".rstrip(":"))


def rotated(bits: int = 2) -> Compressor:
    """Rotate blocks of 256 at random and quantize them to 1, 2 or 4 bits (EDEN; Vargaftik et al., 2022).

    It is unbiased as far as sampling can tell, but not provably so: two Hadamard rounds stand in for a
    uniformly random rotation.
    """
    if bits not in _ROTATED_OMEGA:
        raise ValueError(f"rotated cannot use bits={bits}. Choose 1, 2 or 4.")
    return _Builtin(Rotated(int(bits)), f"rotated:{int(bits)}")
