"""Two passes, `encode` and `combine`, on three back ends with one wire format.

`torch_backend` is plain torch and runs anywhere, `cpu` is numba and `cuda` is Triton. The fast ones are imported
on first use. Only `cuda` takes a whole job, and `split_jobs` breaks one up for the others.
"""

import builtins
import functools
import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import BuiltinFunctionType, ModuleType

import torch
from torch import Tensor

from ..utils.dtypes import working_dtype
from . import split_jobs, torch_backend
from .capture import refuse_capture
from .plan import Combining, Encoding, Plan

REFERENCE_VARIABLE = "TORCH_ACGD_REFERENCE"
_loaded: dict[str, ModuleType] = {}


def encode(job: Encoding) -> None:
    plan, rows = job.plan, job.wire.shape[0]
    device = job.wire.device
    _check(job.wire, "message", device, torch.uint8, max(plan.payload_end, plan.flag_end), rows)
    _check(job.values, "gradient", device, plan.dtype, plan.value_end, rows)
    _check(job.shifts, "shift", device, working_dtype(plan.dtype), plan.shift_end, rows)
    _check(job.relayed, "flags", device, torch.uint8, plan.flagged)
    if job.guarded_rate:
        _check_peaks(job)
    _check_zeros(job, rows)
    refuse_capture("a compressor", "its random numbers, and so bias the gradient")
    if not plan.segments:
        return
    if (backend := _backend(plan, device)).TAKES_WHOLE_JOBS:
        backend.encode(job)
    else:
        split_jobs.encode(job, lambda part: _backend(part, device))


def combine(job: Combining) -> None:
    plan, real, rows = job.plan, working_dtype(job.plan.dtype), job.wire.shape[0]
    device = job.wire.device
    _check(job.wire, "message", device, torch.uint8, plan.payload_end, rows)
    _check(job.out, "gradient", device, plan.dtype, plan.value_end)
    _check(job.mean, "mean shift", device, real, plan.shift_end)
    _check(job.flags, "flags", device, torch.uint8, plan.flagged)
    if job.agrees:
        _check(job.wire, "message", device, torch.uint8, plan.flag_end, rows)
    if job.guarded:
        _check_peaks(job)
    _check_zeros(job, rows=None)
    if job.own is not None:
        _check(job.own, "shift", device, real, plan.shift_end, job.own.shape[0])
    if not plan.segments or not rows:
        return
    if (backend := _backend(plan, device)).TAKES_WHOLE_JOBS:
        backend.combine(job)
    else:
        split_jobs.combine(job, lambda part: _backend(part, device))


def _check(
    tensor: Tensor | None,
    name: str,
    device: torch.device,
    dtype: torch.dtype,
    length: int,
    rows: int | None = None,
) -> None:
    """The kernels take addresses and check no bounds, so each buffer is checked here. Without `rows` it is flat."""
    if tensor is None:
        return
    shape = tensor.shape
    if not (
        tensor.dtype == dtype
        and tensor.device == device
        and (len(shape) == 1 if rows is None else len(shape) == 2 and shape[0] == rows)
        and shape[-1] >= length
        and (shape[-1] <= 1 or tensor.stride(-1) == 1)
    ):
        raise ValueError(
            f"The {name} must be {rows or 1} contiguous row(s) of at least {length} {dtype} on {device}, "
            f"but it is {tuple(shape)} of {tensor.dtype} on {tensor.device}. If you move or cast the model, "
            "do so before you set up compression."
        )


def _check_peaks(job: Encoding | Combining) -> None:
    _check(job.wire, "message", job.wire.device, torch.uint8, job.plan.peaks_end, len(job.wire))


def _check_zeros(job: Encoding | Combining, rows: int | None) -> None:
    plan, device = job.plan, job.wire.device
    if job.places is not None or job.checksums is not None:
        _check(job.wire, "message", device, torch.uint8, plan.checksums_end, len(job.wire))
        _check(job.places, "places", device, torch.int64, plan.places_end, rows)
        _check(job.checksums, "checksums", device, torch.int64, plan.flagged)


def reference_is_forced() -> bool:
    return os.environ.get(REFERENCE_VARIABLE) == "1"


@contextmanager
def _print_as_builtin() -> Iterator[None]:
    """Many scripts replace `print`, so that only rank 0 prints. Importing numba fails unless it looks like Python's."""
    theirs = builtins.print
    if not isinstance(theirs, BuiltinFunctionType):
        builtins.print = functools.partial(theirs)
        vars(builtins.print).update(__module__="builtins", __name__="print")
    try:
        yield
    finally:
        builtins.print = theirs


def _backend(plan: Plan, device: torch.device) -> ModuleType:
    kind = device.type
    if plan.codec.format is None or kind not in ("cpu", "cuda") or reference_is_forced():
        return torch_backend
    if kind not in _loaded:
        with _print_as_builtin():
            _loaded[kind] = importlib.import_module(f"{__name__}.{kind}")
    return _loaded[kind] if _loaded[kind].supports(plan, device) else torch_backend
