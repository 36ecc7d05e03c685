"""`balanced`, the one compressor that looks at a tensor's shape."""

import functools

import torch
from torch import Tensor

from ..kernels.bands import bands, matrix_width
from ..kernels.formats import Balanced, round_up
from ..kernels.hashing import MASK63, derive
from ..kernels.plan import PackedSegment, Plan, payload_bytes
from .base import Compressor
from .builtin import BALANCED_OMEGA, _Builtin, decode_plan, encode_plan

_WIDTH_BYTES = 8


class _Balanced(_Builtin):
    """Outside the hook, `decode` is told only `numel`. So a matrix's payload ends with its width.

    A vector's has ``nbytes(numel)`` bytes, and a matrix's is always shorter, which tells the two apart.
    """

    format: Balanced

    def nbytes(self, numel: int, dtype: torch.dtype = torch.float32) -> int:
        return whole_matrix(self, dtype, numel, numel).payload_end if numel else 0

    def round_trip(self, x: Tensor, seed: int) -> Tensor:
        """C(x), without reading the width from the payload, which on a GPU would make the host wait."""
        out = x.new_empty(x.numel())
        if x.numel():
            plan = whole_matrix(self, x.dtype, x.numel(), matrix_width(x.shape))
            payload = encode_plan(plan, x.detach().reshape(1, -1).contiguous(), seed & MASK63)[0]
            decode_plan(plan, out, payload, seed & MASK63)
        return out.view(x.shape)

    def _encode_rows(self, rows: Tensor, seed: int) -> Tensor:
        flat, width = rows.flatten(1), matrix_width(rows.shape[1:])
        numel = flat.shape[1]
        plan = whole_matrix(self, rows.dtype, numel, width)
        if plan.payload_end + _WIDTH_BYTES >= self.nbytes(numel, rows.dtype):
            return encode_plan(whole_matrix(self, rows.dtype, numel, numel), flat, seed)
        ending = torch.full((len(rows), 1), width, device=rows.device).view(torch.uint8)
        return torch.cat([encode_plan(plan, flat, seed), ending], dim=1)

    def _has_length(self, payloads: Tensor, numel: int, dtype: torch.dtype) -> bool:
        return (
            all(self._plan_of(payload, numel, dtype) for payload in payloads)
            if numel
            else not payloads.numel()
        )

    def _decode_into(self, out: Tensor, payload: Tensor, seed: int) -> None:
        if plan := self._plan_of(payload, len(out), out.dtype):
            decode_plan(plan, out, payload, seed)

    def _plan_of(self, payload: Tensor, numel: int, dtype: torch.dtype) -> Plan | None:
        """The plan that decodes `payload`, or None if no tensor of `numel` elements has such a payload."""
        if len(payload) == self.nbytes(numel, dtype):
            return whole_matrix(self, dtype, numel, numel)
        width = int.from_bytes(payload[-_WIDTH_BYTES:].tolist(), "little")
        if not width or numel % width:
            return None
        plan = whole_matrix(self, dtype, numel, width)
        return plan if len(payload) == plan.payload_end + _WIDTH_BYTES else None


@functools.lru_cache(maxsize=4096)
def whole_matrix(compressor: Compressor, dtype: torch.dtype, numel: int, width: int) -> Plan:
    """The plan for one matrix by itself: its bands' payloads, then their flags."""
    cut = bands(0, numel, width)
    sizes = [round_up(payload_bytes(compressor, dtype, band.numel, band.width), 8) for band in cut]
    segments, payload, first_flag = [], 0, sum(sizes)
    for index, (band, size) in enumerate(zip(cut, sizes, strict=True)):
        place = (band.start, band.start, payload, first_flag + index)
        segments.append(PackedSegment(band.numel, *place, derive(index), band.width))
        payload += size
    return Plan(compressor, dtype, segments)


def balanced(bits: int = 2) -> _Balanced:
    """`rotated`, after a scale has been taken out of each row of the tensor and then out of each column.

    An entry's error is in proportion to its own row and column, and a row or column of zeros arrives as zeros.
    Each scale costs a byte, so a vector, which is one row, takes 8 + `bits` bits a value.
    """
    if bits not in BALANCED_OMEGA:
        raise ValueError(f"balanced cannot use bits={bits}. Choose 1, 2 or 4.")
    return _Balanced(Balanced(int(bits)), f"balanced:{int(bits)}")
