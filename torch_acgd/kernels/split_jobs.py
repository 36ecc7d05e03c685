"""Splits a job by the roles of its segments, for back ends that take one role at a time. torch then sets the flags.

With `torch_backend` as that back end, this is the reference for the Triton kernels, which take whole jobs.
"""

from collections.abc import Callable
from types import ModuleType

import torch

from . import flags, torch_backend, zeros
from .plan import CHECKSUM, FLAG, Combining, Encoding, Findings, Plan, Role

Chooser = Callable[[Plan], ModuleType]


def encode(job: Encoding, backend_for: Chooser = lambda plan: torch_backend) -> None:
    for role, part in job.plan.parts.items():
        shifts = job.shifts if role == Role.SHIFTED else None
        scale, places = (None, None) if role == Role.UNCOMPRESSED else (job.scale, job.places)
        alone = job._replace(plan=part, shifts=shifts, scale=scale, relayed=None, places=places)
        if shifts is None or not job.guarded_rate:
            backend_for(part).encode(alone)
            continue
        shape = (len(job.wire), len(part.segments))
        findings = Findings(shifts.new_zeros((*shape, 3)), shifts.new_zeros(shape, dtype=torch.uint8))
        backend_for(part).encode(alone, findings)
        flags.refine(alone, findings)
    if job.relayed is not None:
        flags.relay(job.plan, job.wire, job.relayed)
    if job.checksums is not None:
        job.wire.view(torch.int64)[:, _checksum_words(job)] = job.checksums


def combine(job: Combining, backend_for: Chooser = lambda plan: torch_backend) -> None:
    plan, wire, start = job.plan, job.wire, 0
    if job.agrees and plan.flagged:
        torch.amax(wire.index_select(1, plan.column(FLAG, wire.device)[: plan.flagged]), 0, out=job.flags)
    if job.checksums is not None:
        job.checksums.copy_(zeros.agreed(wire.view(torch.int64).index_select(1, _checksum_words(job))))
    if job.as_relayed and job.flags is not None:
        job = job._replace(flags=job.flags % flags.RELAY_OVERFLOWED)
    for role, part in plan.parts.items():
        agreed = None if job.flags is None else job.flags[start : start + len(part.segments)]
        start += len(part.segments)
        if role == Role.SHIFTED:
            if job.agrees and job.guarded and agreed is not None:
                flags.mark_stale(agreed, flags.largest_peaks(part, wire))
            backend_for(part).combine(job._replace(plan=part, flags=agreed, agrees=False))
        elif job.out is not None:
            alone = Combining(part, job.seed, job.rank, wire, job.out)
            if role == Role.UNSHIFTED:
                alone = alone._replace(scale=job.scale, flags=agreed, places=job.places)
            backend_for(part).combine(alone)


def _checksum_words(job: Encoding | Combining) -> torch.Tensor:
    return job.plan.column(CHECKSUM, job.wire.device)[: job.plan.flagged]
