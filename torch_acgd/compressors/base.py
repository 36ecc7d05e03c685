"""The interface of all compressors, and the means to make one from two functions."""

import inspect
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.formats import Format
from ..kernels.hashing import MASK63, message_seed
from ..kernels.torch_backend import narrow
from ..utils.arguments import check_integer
from ..utils.dtypes import DTYPES, working_dtype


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
        self._dtype_by = "name" if "dtype" in arguments else ("position" if len(arguments) > 3 else None)

    def __repr__(self) -> str:
        return f"<Compressor {self.name}>"

    def omega(self, numel: int) -> float:
        """The bound on E |C(x) - x|^2 / |x|^2 for tensors of `numel` elements."""
        omega = float(self._omega(numel) if callable(self._omega) else self._omega)
        if not 0 <= omega < math.inf:
            raise ValueError(f"omega of {self.name} is {omega} at size {numel}. Make it finite and >= 0.")
        return omega

    def nbytes(self, numel: int, dtype: torch.dtype = torch.float32) -> int:
        """The length of the payload for a tensor of `numel` elements of `dtype`."""
        key = (numel, working_dtype(dtype))
        if numel and key not in self._sizes:
            if self._nbytes:
                self._sizes[key] = self._nbytes(*key)
            else:
                self._sizes[key] = len(self._call(torch.ones(numel, dtype=working_dtype(dtype)), 0))
        return self._sizes.get(key, 0)

    def encode(self, x: Tensor, seed: int) -> Tensor:
        """Compress `x`, of any shape, into a uint8 tensor of ``nbytes(x.numel(), x.dtype)`` bytes.

        Only `balanced` looks at the shape. It needs that many bytes for a vector, and fewer for a matrix.
        """
        return self.encode_batch(x.reshape(1, *x.shape or (1,)), seed)[0]

    def decode(self, payload: Tensor, numel: int, seed: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Give C(x) as a flat tensor. `numel`, `seed` and `dtype` are those of the encoding."""
        if not isinstance(payload, Tensor) or payload.dim() != 1:
            raise ValueError("payload must be the flat uint8 tensor that encode returned.")
        return self.decode_batch(payload.unsqueeze(0), numel, seed, dtype)[0]

    def round_trip(self, x: Tensor, seed: int) -> Tensor:
        """C(x), in the shape of `x`."""
        return self.decode(self.encode(x, seed), x.numel(), seed, x.dtype).view(x.shape)

    def encode_batch(self, rows: Tensor, seed: int) -> Tensor:
        """Compress each of `rows` with randomness of its own. Row 0 is compressed as by `encode`."""
        _check_dtype(rows.dtype, "x")
        rows, seed = rows.detach().contiguous(), check_integer("seed", seed) & MASK63
        if rows.numel() == 0:
            return rows.new_empty(
                (len(rows), self.nbytes(math.prod(rows.shape[1:]), rows.dtype)), dtype=torch.uint8
            )
        return self._encode_rows(rows, seed)

    def decode_batch(
        self, payloads: Tensor, numel: int, seed: int, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """Undo `encode_batch`: one row of `numel` elements for each payload."""
        _check_dtype(dtype, "dtype")
        numel, seed = check_integer("numel", numel, 0), check_integer("seed", seed) & MASK63
        if (
            payloads.dtype != torch.uint8
            or payloads.dim() != 2
            or not self._has_length(payloads, numel, dtype)
        ):
            expected = self.nbytes(numel, dtype)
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

    def _has_length(self, payloads: Tensor, numel: int, dtype: torch.dtype) -> bool:
        return payloads.shape[1] == self.nbytes(numel, dtype)

    def _call(self, x: Tensor, seed: int) -> Tensor:
        encode, _ = self._functions
        payload = encode(x, seed)
        if not isinstance(payload, Tensor) or payload.dtype != torch.uint8:
            raise TypeError(f"encode of {self.name} must return a uint8 tensor. Try .view(torch.uint8).")
        return payload.flatten()

    def _encode_rows(self, rows: Tensor, seed: int) -> Tensor:
        rows = rows.flatten(1).to(working_dtype(rows.dtype))
        expected = self.nbytes(rows.shape[1], rows.dtype)
        payloads = [self._call(x, message_seed(seed, 0, row)) for row, x in enumerate(rows)]
        if wrong := {len(payload) for payload in payloads} - {expected}:
            raise ValueError(
                f"encode of {self.name} returned {wrong.pop()} bytes for {rows.shape[1]} elements, not {expected}. "
                "The length may depend only on the size and dtype, so pad to the longest."
            )
        return torch.stack(payloads)

    def _decode_into(self, out: Tensor, payload: Tensor, seed: int) -> None:
        (_, decode), real = self._functions, working_dtype(out.dtype)
        if self._dtype_by == "name":
            x = decode(payload, len(out), seed, dtype=real)
        elif self._dtype_by == "position":
            x = decode(payload, len(out), seed, real)
        else:
            x = decode(payload, len(out), seed)
        if not isinstance(x, Tensor) or x.numel() != len(out):
            raise ValueError(f"decode of {self.name} must return a tensor of numel = {len(out)} elements.")
        out.copy_(narrow(x.flatten().to(real), out.dtype))


def _check_dtype(dtype: torch.dtype, argument: str) -> None:
    if dtype not in DTYPES:
        raise TypeError(f"{argument} is {dtype}, which cannot be compressed. Use fp32, fp64, fp16 or bf16.")
