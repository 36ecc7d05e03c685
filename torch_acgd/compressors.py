"""Unbiased compressors: E C(x) = x and E |C(x) - x|^2 <= omega |x|^2.

>>> import torch
>>> c = get("rotated:2")
>>> x = torch.linspace(-1, 1, 4096)
>>> payload = c.encode(x, seed=7)
>>> 4 * len(x) / len(payload) > 15
True
>>> error = (c.decode(payload, len(x), seed=7) - x).square().sum() / x.square().sum()
>>> round(error.item(), 1)
0.1
"""

import difflib
import functools
import inspect
import math
import operator
from collections.abc import Callable

import torch
from torch import Tensor

from . import kernels
from .kernels.formats import DTYPES, Dithering, Format, Natural, RandK, Raw, Rotated, working_dtype
from .kernels.hashing import MASK63, message_seed
from .kernels.piecewise import narrow
from .kernels.plan import Combining, Encoding, Piece, Plan

__all__ = ["Compressor", "dithering", "get", "natural", "none", "rand_k", "rotated"]


class Compressor:
    """A compressor made from plain functions.

    Args:
        encode: ``encode(x, seed)`` turns a flat fp32 or fp64 tensor into a uint8 tensor, whose length may
            depend only on the size and dtype of `x`. All its randomness must come from `seed`.
        decode: ``decode(payload, numel, seed)`` gives the flat tensor back. It may take `dtype` as well.
        omega: the bound on the variance, as a number or as a function of `numel`.
        name: what reports call it. Ranks compare it to check that they agree.
        nbytes: ``nbytes(numel, dtype)``, the payload's length. Without it, a trial on the CPU finds out.
    """

    format: Format | None = None

    def __init__(
        self,
        encode: Callable[[Tensor, int], Tensor],
        decode: Callable[..., Tensor],
        omega: Callable[[int], float] | float,
        name: str = "custom",
        *,
        nbytes: Callable[[int, torch.dtype], int] | None = None,
    ) -> None:
        for argument, function in (("encode", encode), ("decode", decode)):
            if not callable(function):
                raise TypeError(f"{argument} must be a function, not {function!r}.")
        self.name = name
        self._functions, self._omega, self._nbytes = (encode, decode), omega, nbytes
        self._sizes: dict[tuple[int, torch.dtype], int] = {}
        arguments = inspect.signature(decode).parameters
        self._dtype_by = "name" if "dtype" in arguments else "position" if len(arguments) > 3 else None

    def __repr__(self) -> str:
        return f"<Compressor {self.name}>"

    def omega(self, numel: int) -> float:
        """The bound on E |C(x) - x|^2 / |x|^2 for tensors of `numel` elements."""
        omega = float(self._omega(numel) if callable(self._omega) else self._omega)
        if not 0 <= omega < math.inf:
            raise ValueError(
                f"omega of {self.name} is {omega} for {numel} elements. Make it finite and >= 0."
            )
        return omega

    def nbytes(self, numel: int, dtype: torch.dtype = torch.float32) -> int:
        """The length of the payload for a tensor of `numel` elements of `dtype`."""
        key = (numel, working_dtype(dtype))
        if numel and key not in self._sizes:
            trial = (
                self._nbytes(*key) if self._nbytes else len(self._call(torch.ones(numel, dtype=key[1]), 0))
            )
            self._sizes[key] = trial
        return self._sizes.get(key, 0)

    def encode(self, x: Tensor, seed: int) -> Tensor:
        """Compress `x`, of any shape, into a uint8 tensor of ``nbytes(x.numel(), x.dtype)`` bytes."""
        return self.encode_batch(x.reshape(1, x.numel()), seed)[0]

    def decode(self, payload: Tensor, numel: int, seed: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Give C(x) as a flat tensor. `numel`, `seed` and `dtype` are those of the encoding."""
        if not isinstance(payload, Tensor) or payload.dim() != 1:
            raise ValueError("payload must be the flat uint8 tensor that encode returned.")
        return self.decode_batch(payload.unsqueeze(0), numel, seed, dtype)[0]

    def encode_batch(self, rows: Tensor, seed: int) -> Tensor:
        """Compress each of `rows` with randomness of its own. Row 0 is compressed as by `encode`."""
        _check_dtype(rows.dtype, "x")
        rows, seed = rows.detach().flatten(1).contiguous(), _check_seed(seed)
        if rows.numel() == 0:
            return rows.new_empty((len(rows), self.nbytes(rows.shape[1], rows.dtype)), dtype=torch.uint8)
        return self._encode_rows(rows, seed)

    def decode_batch(
        self, payloads: Tensor, numel: int, seed: int, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """Undo `encode_batch`: one row of `numel` elements for each payload."""
        _check_dtype(dtype, "dtype")
        numel, seed = operator.index(numel), _check_seed(seed)
        if numel < 0:
            raise ValueError(f"numel is {numel}. Pass the number of elements that were encoded.")
        expected = self.nbytes(numel, dtype)
        if payloads.dtype != torch.uint8 or payloads.dim() != 2 or payloads.shape[1] != expected:
            raise ValueError(
                f"payload must be {expected} bytes of uint8 for {numel} elements of {dtype} under {self.name}, "
                f"but has shape {tuple(payloads.shape[1:])} and {payloads.dtype}. Decode with the compressor, "
                "numel and dtype that encoded it."
            )
        out = payloads.new_empty((len(payloads), numel), dtype=dtype)
        for row in range(len(payloads) if numel else 0):
            payload = payloads[row].contiguous()
            payload = payload.clone() if payload.data_ptr() % 8 else payload
            self._decode_into(out[row], payload, message_seed(seed, 0, row))
        return out

    def _call(self, x: Tensor, seed: int) -> Tensor:
        payload = self._functions[0](x, seed)
        if not isinstance(payload, Tensor) or payload.dtype != torch.uint8:
            raise TypeError(f"encode of {self.name} must return a uint8 tensor. Try .view(torch.uint8).")
        return payload.flatten()

    def _encode_rows(self, rows: Tensor, seed: int) -> Tensor:
        expected = self.nbytes(rows.shape[1], rows.dtype)
        rows = rows.to(working_dtype(rows.dtype))
        payloads = [self._call(x, message_seed(seed, 0, row)) for row, x in enumerate(rows)]
        if wrong := {len(payload) for payload in payloads} - {expected}:
            raise ValueError(
                f"encode of {self.name} returned {wrong.pop()} bytes for {rows.shape[1]} elements, not {expected}. "
                "The length may depend only on the size and dtype, so pad to the longest."
            )
        return torch.stack(payloads)

    def _decode_into(self, out: Tensor, payload: Tensor, seed: int) -> None:
        real, decode = (
            working_dtype(out.dtype),
            functools.partial(self._functions[1], payload, len(out), seed),
        )
        x = decode(dtype=real) if self._dtype_by == "name" else decode(real) if self._dtype_by else decode()
        if not isinstance(x, Tensor) or x.numel() != len(out):
            raise ValueError(f"decode of {self.name} must return a tensor of numel = {len(out)} elements.")
        out.copy_(narrow(x.flatten().to(real), out.dtype))


class _Builtin(Compressor):
    """A compressor that the kernels know."""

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

    def nbytes(self, numel: int, dtype: torch.dtype = torch.float32) -> int:
        return self.format.nbytes(numel, dtype)

    def _encode_rows(self, rows: Tensor, seed: int) -> Tensor:
        plan = whole_tensor(self, rows.dtype, rows.shape[1])
        wire = rows.new_empty((len(rows), message_bytes(plan)), dtype=torch.uint8)
        kernels.encode(Encoding(plan, seed, 0, rows, wire))
        return wire[:, : plan.payload_end]

    def _decode_into(self, out: Tensor, payload: Tensor, seed: int) -> None:
        kernels.combine(
            Combining(whole_tensor(self, out.dtype, len(out)), seed, 0, payload.unsqueeze(0), out)
        )


# Measured, not proved: the largest mean error over normal, constant and spiky blocks.
_ROTATED_OMEGA = {1: 0.572, 2: 0.133, 4: 0.0096}


@functools.lru_cache(maxsize=4096)
def whole_tensor(compressor: Compressor, dtype: torch.dtype, numel: int, salt: int = 0) -> Plan:
    """The plan for one tensor by itself: its payload, then its flag."""
    return Plan(compressor, dtype, [Piece(numel, 0, 0, 0, compressor.nbytes(numel, dtype), salt)])


def message_bytes(plan: Plan) -> int:
    """The length of a message that ends with its flags, rounded up so that the next one is aligned."""
    return (plan.flag_end + 7) // 8 * 8


def none() -> Compressor:
    """The values themselves. omega = 0."""
    return _Builtin(Raw(), "none")


def rand_k(fraction: float = 0.25) -> Compressor:
    """Keep k = max(1, floor(fraction d)) of d values, each with probability k/d. omega = d/k - 1."""
    if not 0 < fraction <= 1:
        raise ValueError(
            f"rand_k cannot keep fraction={fraction}. Choose one in (0, 1], as in 'rand_k:0.25'."
        )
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
    options = [f"p={float(p)}".removesuffix(".0")] * (p != 2) + [f"s={int(s or 0)}"] * (s is not None)
    return _Builtin(Dithering(float(p), int(s or 0)), f"dithering:{','.join(options)}".rstrip(":"))


def rotated(bits: int = 2) -> Compressor:
    """Rotate blocks of 256 at random and quantize them to 1, 2 or 4 bits (EDEN; Vargaftik et al., 2022).

    It is unbiased as far as sampling can tell, but not provably so: two Hadamard rounds stand in for a
    uniformly random rotation.
    """
    if bits not in _ROTATED_OMEGA:
        raise ValueError(f"rotated cannot use bits={bits}. Choose 1, 2 or 4.")
    return _Builtin(Rotated(int(bits)), f"rotated:{int(bits)}")


_BY_NAME: dict[str, Callable[..., Compressor]] = {
    "none": none,
    "rand_k": rand_k,
    "natural": natural,
    "dithering": dithering,
    "rotated": rotated,
}
_EXAMPLES = "'rotated:1', 'rotated:2', 'rotated:4', 'natural', 'dithering:p=2,s=16', 'rand_k:0.25' or 'none'"


def get(compressor: "str | Compressor") -> Compressor:
    """The compressor for a name such as ``"rotated:2"`` or ``"dithering:p=inf,s=4"``, or the one given."""
    if isinstance(compressor, Compressor):
        return compressor
    if not isinstance(compressor, str):
        raise TypeError(f"compressor must be a Compressor or a name such as {_EXAMPLES}, not {compressor!r}.")
    name, _, options = compressor.partition(":")
    if name == "auto":
        raise ValueError(
            "compressor='auto' times a network, so give it to register() or ShiftState() instead."
        )
    if name not in _BY_NAME:
        guess = "".join(f" Did you mean {match!r}?" for match in difflib.get_close_matches(name, _BY_NAME, 1))
        raise ValueError(f"Unknown compressor {compressor!r}.{guess} Choose one such as {_EXAMPLES}.")
    try:
        parts = [option.rpartition("=") for option in options.split(",") if option]
        positional = [float(value) for key, _, value in parts if not key]
        named = {key: float(value) for key, _, value in parts if key}
        arguments = inspect.signature(_BY_NAME[name]).bind(*positional, **named)
    except (TypeError, ValueError):
        raise ValueError(
            f"Cannot read the options of compressor {compressor!r}. Write {_EXAMPLES}."
        ) from None
    return _BY_NAME[name](*arguments.args, **arguments.kwargs)


def _check_dtype(dtype: torch.dtype, argument: str) -> None:
    if dtype not in DTYPES:
        raise TypeError(f"{argument} is {dtype}, which cannot be compressed. Use fp32, fp64, fp16 or bf16.")


def _check_seed(seed: int) -> int:
    try:
        return operator.index(seed) & MASK63
    except TypeError:
        raise TypeError(f"seed must be an integer, not {seed!r}.") from None
