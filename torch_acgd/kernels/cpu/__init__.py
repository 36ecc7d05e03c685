"""The numba back end: hands tensors to the compiled passes, on as many threads as torch has."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..formats import DTYPES, LIMIT, Dithering, RandK, Rotated, working_dtype
from ..plan import FLAG, Combining, Encoding, Plan
from ..verdicts import PLAIN
from . import passes

_ELEMENTS_A_THREAD = 1 << 18  # with fewer, waking a thread costs more than it saves


def supports(plan: Plan, device: torch.device) -> bool:
    return not (isinstance(plan.codec.format, Rotated) and plan.dtype == torch.float64)


def encode(job: Encoding) -> None:
    plan, real = job.plan, _real(job.plan)
    if (parts := _threads(job)) > 1:
        job.wire.numpy()[:, plan.table[:, FLAG]] = PLAIN
    peaks = (
        job.peaks if job.peaks is None or parts == 1 else job.peaks.repeat(parts, 1, 1, 1)
    )  # each thread's
    in_order = int(isinstance(plan.codec.format, Dithering))
    numbers: tuple[int, ...] = (job.base, job.rank, job.wire.shape[0], DTYPES.index(plan.dtype), in_order)
    numbers += (*_rows(job.values), *_rows(job.shifts), *_rows(job.wire), _address(peaks))
    factor = real(1) if job.scale is None else real(1) / real(job.scale.item())
    _run(passes.encode, plan, parts, numbers, factor, real(LIMIT[working_dtype(plan.dtype)]))
    if peaks is not None and peaks is not job.peaks:
        torch.amax(peaks, 0, out=job.peaks)


def combine(job: Combining) -> None:
    plan, real = job.plan, _real(job.plan)
    numbers: tuple[int, ...] = (
        job.base,
        job.rank,
        job.wire.shape[0],
        DTYPES.index(plan.dtype),
        *_rows(job.wire),
    )
    numbers += (_address(job.out), _address(job.mean), *_rows(job.own), job.own_row)
    numbers += (0 if job.own is None else job.own.shape[0], _address(job.verdicts))
    _run(
        passes.combine,
        plan,
        _threads(job),
        numbers,
        real(job.rate),
        real(1 if job.scale is None else job.scale.item()),
    )


def _real(plan: Plan) -> Any:
    return np.float64 if plan.dtype == torch.float64 else np.float32


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _rows(tensor: Tensor | None) -> tuple[int, int]:
    return (0, 0) if tensor is None else (tensor.data_ptr(), tensor.stride(0) * tensor.itemsize)


def _settings(plan: Plan, numel: int) -> tuple[int, int, int]:
    fmt = plan.codec.format
    if isinstance(fmt, Dithering):
        return fmt.levels(numel), *fmt.stream(numel)
    return fmt.kept(numel) if isinstance(fmt, RandK) else 0, 0, 0


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork. numba's own would not either."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_acgd")


def _threads(job: Encoding | Combining) -> int:
    return max(1, min(torch.get_num_threads(), job.plan.numel * job.wire.shape[0] // _ELEMENTS_A_THREAD))


def _run(kernel: Callable[..., Any], plan: Plan, parts: int, *args: Any) -> None:
    if "cpu" not in plan.prepared:
        plan.prepared["cpu"] = np.array(
            [(*p, *_settings(plan, p.numel)) for p in plan.pieces], dtype=np.int64
        )
    call = functools.partial(kernel, plan.codec.format, plan.prepared["cpu"], *args)
    others = [_pool(os.getpid()).submit(call, part, parts) for part in range(1, parts)]
    try:
        call(0, parts)
    finally:  # the others hold bare addresses, so the tensors must outlive them
        for other in others:
            other.result()
