"""The ranks check that their shifts belong together, after a start or a load.

A gap between the mean shift and the average of the ranks' own shifts never closes, and biases every later gradient.
So shifts that may not belong together are reset on all ranks.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...comm.communicator import Communicator
from ...comm.messages.shifts import Placement, Shifts
from ...comm.reducer import Reducer
from ...comm.transport import Transport, counterparts_differ
from ...kernels.hashing import checksums

# Rounding leaves a relative gap of about 1e-6, and one bucket that missed one step leaves about 1e-1.
MOST_DRIFT = 1e-3
_PROBES, _PROBE_LENGTH = 4, 1 << 16


class Sketch(NamedTuple):
    """A few random projections of each segment of a rank's shifts."""

    imbalance: Tensor  # this rank's term in mean(h_i) - h; those of all ranks should add up to zero
    size: float  # its share of the own shifts' mean square


class RankSummary(NamedTuple):
    number: int  # of its next message
    step: int
    policy: dict[str, Any]  # as it would be saved
    load_problem: str | None
    column: int  # in the topology
    holds_shifts: bool
    wants_shifts: bool  # even if it loaded none
    fingerprint: list[int]
    sketch: Sketch | None  # None if all its shifts are zero


def fingerprint(shifts: Shifts) -> list[int]:
    """Equal on ranks whose shifts belong together. With no replicated shift, it tells only whether all are zero."""
    learned = any(bool(buffer.any()) for buffer in shifts.by_name.values())
    return [int(learned), *checksums(shifts.by_name[name] for name in shifts.replicated)]


def vote(yes: bool, comm: Communicator) -> bool:
    """Send every rank one byte, and tell whether any rank said yes."""
    votes = torch.empty(comm.size, dtype=torch.uint8, device="cpu")
    comm.all_to_all(votes, torch.full_like(votes, yes))
    return any(votes.tolist())


def summaries(
    transport: Transport,
    number: int,
    step: int,
    policy: dict[str, Any],
    load_problem: str | None,
    wants_shifts: bool,
) -> list[RankSummary]:
    """Those of all ranks, which must all call it."""
    reducer, found = transport.reducer, fingerprint(transport.reducer.shifts)
    mine = RankSummary(
        number,
        step,
        policy,
        load_problem,
        transport.topology.column,
        holds_shifts=bool(reducer.shifts.by_name),
        wants_shifts=wants_shifts,
        fingerprint=found,
        sketch=_sketch(reducer) if any(found) else None,
    )
    return transport.topology.everyone.all_gather_objects(mine)


def reason_to_reset(summaries: list[RankSummary]) -> str | None:
    if not any(summary.holds_shifts or summary.load_problem for summary in summaries):
        return None
    if problem := next((summary.load_problem for summary in summaries if summary.load_problem), None):
        return problem
    if len(steps := sorted({summary.number for summary in summaries})) > 1:
        return f"the ranks are at different steps, {steps}, as when only some of them load a state"
    some_have_none = len({summary.holds_shifts for summary in summaries}) > 1
    if some_have_none or counterparts_differ([(s.column, s.fingerprint) for s in summaries]):
        return "the ranks loaded states from different runs, or some without shifts"
    for column in {summary.column for summary in summaries}:
        if sketches := [s.sketch for s in summaries if s.column == column and s.sketch]:
            gap = torch.stack([each.imbalance for each in sketches]).sum(0).square().sum()
            if gap > MOST_DRIFT**2 * sum(each.size for each in sketches):
                return (
                    "the mean shift is not the average of the ranks' own, as when states come from different runs "
                    "or from the middle of a step"
                )
    return None


def _averaged_pairs(reducer: Reducer) -> Iterator[tuple[Tensor, Tensor | None, int]]:
    """For each segment: this rank's own shift, the mean shift if it holds that, and how many ranks do."""
    segments = [s for cut in reducer.layout.segments for s in cut if s.shifted and s.numel]
    averages = [spec for spec in reducer.exchange_class.shifts if spec.average_of]
    for spec, s in itertools.product(averages, segments if reducer.shifts.by_name else ()):
        buffers = reducer.shifts.by_group[s.shift_group]
        own, mean = buffers[spec.average_of].narrow(0, s.shift_offset, s.numel), buffers[spec.name]
        if spec.placement is not Placement.SHARDED:
            yield own, mean.narrow(0, s.shift_offset, s.numel), reducer.comm.size
        else:
            yield own, mean.narrow(0, s.shard_offset, s.numel) if s.owner == reducer.comm.rank else None, 1


def _sketch(reducer: Reducer) -> Sketch:
    """The ranks' imbalances add up to zero if their shifts belong together. It reads each shift once."""
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.randint(2, (_PROBES, _PROBE_LENGTH), generator=generator, device="cpu")
    probes = functools.cache(lambda device: (2 * noise - 1).to(device, torch.float64))

    def project(values: Tensor) -> Tensor:
        parts = values.split(_PROBE_LENGTH)
        return (
            torch.stack([probes(part.device)[:, : len(part)] @ part.double() for part in parts]).sum(0).cpu()
        )

    rows, size, ranks = [], 0.0, reducer.comm.size
    for own, mean, copies in _averaged_pairs(reducer):
        rows.append((projected := project(own)) / ranks - (0 if mean is None else project(mean) / copies))
        size += projected.square().sum().item() / ranks
    return Sketch(torch.cat(rows), size)


def drift(transport: Transport) -> float:
    """How far each shift is from the average that its exchange declares it to be, relative to what it averages."""
    reducer = transport.reducer
    names = [spec.average_of for spec in reducer.exchange_class.shifts if spec.average_of]
    owns = (buffers[name] for buffers in reducer.shifts.by_group.values() for name in names)
    gap, size = 0.0, sum(own.double().square().sum().item() for own in owns) / reducer.comm.size
    for own, mean, copies in _averaged_pairs(reducer):
        reducer.comm.all_reduce(average := own.double() / reducer.comm.size)
        if mean is not None:
            gap += (mean - average).square().sum().item() / copies
    gaps, sizes = zip(*transport.topology.receivers.all_gather_objects((gap, size)), strict=True)
    return (sum(gaps) / sum(sizes)) ** 0.5 if any(sizes) else 0.0
