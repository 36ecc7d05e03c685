"""The numba back end: hands tensors to the compiled passes, on as many threads as torch has.

The passes cross main memory once, in chunks that stay in the cache, and prefetch the next chunk while they compute.
The rotation is explicit vector code, of 512 bits under AVX-512 and 256 elsewhere, with the same results. At 1 and 2
bits, decoding runs in int16.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...utils.dtypes import DTYPES, working_dtype
from ..flags import OK
from ..formats import LIMIT, Balanced, Dithering, RandK, Rotated
from ..plan import FLAG, NUMEL, WIDTH, Combining, Encoding, Findings, Plan
from . import passes

TAKES_WHOLE_JOBS = False
_ELEMENTS_A_THREAD = 1 << 18  # with fewer, waking a thread costs more than it saves


def supports(plan: Plan, device: torch.device) -> bool:
    return not (isinstance(plan.codec.format, Rotated | Balanced) and plan.dtype == torch.float64)


def encode(job: Encoding, findings: Findings | None = None) -> None:
    plan, real, threads = job.plan, _real(job.plan), _threads(job)
    peaks, lines = findings or (None, None)
    if threads > 1:  # they share the flags, and each has peaks of its own
        job.wire.numpy()[:, plan.table[:, FLAG]] = OK
        if peaks is not None:
            peaks = peaks.repeat(threads, 1, 1, 1)
    encode_share = functools.partial(
        passes.encode,
        *_describe(job),
        values=_rows(job.values),
        shifts=_rows(job.shifts),
        places=_rows(job.places),
        all_peaks=_address(peaks),
        all_lines=_address(lines),
        survey_first=isinstance(plan.codec.format, Dithering | Balanced),
        band=_largest_band(plan),
        factor=real(1) if job.scale is None else real(1) / real(job.scale.item()),
        limit=real(LIMIT[working_dtype(plan.dtype)]),
    )
    _run(encode_share, threads)
    if threads > 1 and findings and peaks is not None:
        torch.amax(peaks, 0, out=findings.peaks)


def combine(job: Combining) -> None:
    real = _real(job.plan)
    combine_share = functools.partial(
        passes.combine,
        *_describe(job),
        out=_address(job.out),
        mean=_address(job.mean),
        own=_rows(job.own),
        own_row=job.own_row,
        flags=_address(job.flags),
        places=_address(job.places),
        width=_largest_band(job.plan)[1],
        rate=real(job.rate),
        scale=real(1 if job.scale is None else job.scale.item()),
    )
    _run(combine_share, _threads(job))


def _real(plan: Plan) -> Any:
    return np.float64 if plan.dtype == torch.float64 else np.float32


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _rows(tensor: Tensor | None) -> passes.Rows:
    if tensor is None:
        return passes.Rows(0, 0, 0)
    return passes.Rows(tensor.data_ptr(), tensor.stride(0) * tensor.itemsize, tensor.shape[0])


def _largest_band(plan: Plan) -> tuple[int, int]:
    """The most values and the most columns that `balanced` needs room for."""
    if not isinstance(plan.codec.format, Balanced):
        return 0, 0
    return int(plan.table[:, NUMEL].max()), int(plan.table[:, WIDTH].max())


def _settings(plan: Plan, numel: int, width: int) -> tuple[int, int, int]:
    """A segment's last three columns: balanced's width, dithering's levels, bits a level and words, or rand_k's k."""
    fmt = plan.codec.format
    if isinstance(fmt, Balanced):
        return width, 0, 0
    if isinstance(fmt, Dithering):
        return fmt.levels(numel), *fmt.stream(numel)
    return (fmt.kept(numel), 0, 0) if isinstance(fmt, RandK) else (0, 0, 0)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork. numba's own would not either."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_acgd")


def _threads(job: Encoding | Combining) -> int:
    return max(1, min(torch.get_num_threads(), job.plan.numel * job.wire.shape[0] // _ELEMENTS_A_THREAD))


def _describe(job: Encoding | Combining) -> tuple[Any, np.ndarray, passes.Wire]:
    """The format, the table of segments and the messages, with which both passes' arguments begin."""
    plan = job.plan
    if "cpu" not in plan.prepared:
        rows = [(*row, *_settings(plan, row[NUMEL], row[WIDTH])) for row in plan.table.tolist()]
        plan.prepared["cpu"] = np.array(rows, np.int64)
    wire = passes.Wire(_rows(job.wire), job.seed, job.rank, DTYPES.index(plan.dtype))
    return plan.codec.format, plan.prepared["cpu"], wire


def _run(share: Callable[..., Any], threads: int) -> None:
    others = [_pool(os.getpid()).submit(share, thread=i, threads=threads) for i in range(1, threads)]
    try:
        share(thread=0, threads=threads)
    finally:  # the others hold bare addresses, so the tensors must outlive them
        for other in others:
            other.result()
