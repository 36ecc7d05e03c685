"""The ranks check that their settings and shifts belong together, after a start or a load.

A gap between the mean shift and the average of the ranks' own shifts never closes, and biases every later gradient.
So shifts that may not belong together are reset on all ranks.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..kernels.hashing import checksums
from ..shifts import Placement, Shifts
from .collectives import Group, gather_objects
from .reducer import Reducer

# Rounding leaves a relative gap of about 1e-6, and one bucket that missed one step leaves about 1e-1.
MOST_DRIFT = 1e-3
_PROBES, _PROBE_LENGTH = 4, 1 << 16


class Sketch(NamedTuple):
    """A few random projections of each segment of a rank's shifts."""

    imbalance: Tensor  # its share of the average of the own shifts, less its share of the mean shift
    size: float  # its share of the own shifts' mean square


class RankSummary(NamedTuple):
    settings: dict[str, Any]
    step: int
    fingerprint: list[int]
    load_problem: str | None
    auto_choice: str | None
    share: int = 0  # its place in its node, or its shard. Only counterparts hold the same tensors.
    weights: list[int] | None = None  # the checksums of a shard
    sketch: Sketch | None = None  # None if all its shifts are zero
    holds_shifts: bool = False
    wants_shifts: bool = False  # even if it loaded none


def fingerprint(shifts: Shifts) -> list[int]:
    """Equal on ranks whose shifts belong together. With no replicated shift, it tells only whether all are zero."""
    learned = any(bool(buffer.any()) for buffer in shifts.by_name.values())
    return [int(learned), *checksums(shifts.by_name[name] for name in shifts.replicated)]


def start_vote(yes: bool, group: Group) -> Callable[[], bool]:
    """Send every rank one byte. The function that is returned waits, and tells whether any rank said yes."""
    votes = torch.empty(dist.get_world_size(group), dtype=torch.uint8, device="cpu")
    work: Any = dist.all_to_all_single(votes, torch.full_like(votes, yes), group=group, async_op=True)

    def result() -> bool:
        work.wait()
        return any(votes.tolist())

    return result


def check_settings(summaries: list[RankSummary]) -> None:
    for name, (rank, other) in itertools.product(summaries[0].settings, enumerate(summaries)):
        ours, theirs = summaries[0].settings[name], other.settings[name]
        if ours == theirs:
            continue
        if name == "parameters":
            pairs = enumerate(itertools.zip_longest(ours, theirs, fillvalue="missing"))
            name, ours, theirs = next((f"parameters (number {i})", a, b) for i, (a, b) in pairs if a != b)
        raise ValueError(
            f"The ranks differ in {name}: rank 0 has {ours}, but rank {rank} has {theirs}. "
            "Set up compression in the same way on every rank."
        )


def counterparts_differ(values_by_share: Iterable[tuple[int, object]]) -> bool:
    first: dict[int, object] = {}
    return any(first.setdefault(share, value) != value for share, value in values_by_share)


def check_replicas(summaries: list[RankSummary]) -> None:
    """DDP broadcasts the first weights, but HSDP does not, and its replicas would never meet."""
    if counterparts_differ((summary.share, summary.weights) for summary in summaries):
        raise ValueError(
            "The replicas of this sharded model hold different weights, and HSDP does not broadcast them. "
            "Seed torch alike on all ranks before you build the model, or load the same weights on all."
        )


def reason_to_reset(summaries: list[RankSummary]) -> str | None:
    if problem := next((summary.load_problem for summary in summaries if summary.load_problem), None):
        return problem
    if len(steps := sorted({summary.step for summary in summaries})) > 1:
        return f"the ranks are at different steps, {steps}, as when only some of them load a state"
    some_have_none = len({summary.holds_shifts for summary in summaries}) > 1
    if some_have_none or counterparts_differ((summary.share, summary.fingerprint) for summary in summaries):
        return "the ranks loaded states from different runs, or some without shifts"
    for share in {summary.share for summary in summaries}:
        if sketches := [s.sketch for s in summaries if s.share == share and s.sketch]:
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
            yield own, mean.narrow(0, s.shift_offset, s.numel), reducer.world_size
        else:
            yield own, mean.narrow(0, s.shard_offset, s.numel) if s.owner == reducer.rank else None, 1


def sketch(reducer: Reducer) -> Sketch:
    """The ranks' imbalances add up to zero if their shifts belong together. It reads each shift once."""
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.randint(2, (_PROBES, _PROBE_LENGTH), generator=generator, device="cpu")
    probes = functools.cache(lambda device: (2 * noise - 1).to(device, torch.float64))

    def project(values: Tensor) -> Tensor:
        parts = values.split(_PROBE_LENGTH)
        return (
            torch.stack([probes(part.device)[:, : len(part)] @ part.double() for part in parts]).sum(0).cpu()
        )

    rows, size, ranks = [], 0.0, reducer.world_size
    for own, mean, copies in _averaged_pairs(reducer):
        rows.append((projected := project(own)) / ranks - (0 if mean is None else project(mean) / copies))
        size += projected.square().sum().item() / ranks
    return Sketch(torch.cat(rows), size)


def drift(reducer: Reducer, device: torch.device) -> float:
    """How far each shift is from the average that its exchange declares it to be, relative to what it averages."""
    names = [spec.average_of for spec in reducer.exchange_class.shifts if spec.average_of]
    owns = (buffers[name] for buffers in reducer.shifts.by_group.values() for name in names)
    gap, size = 0.0, sum(own.double().square().sum().item() for own in owns) / reducer.world_size
    for own, mean, copies in _averaged_pairs(reducer):
        dist.all_reduce(average := own.double() / reducer.world_size, group=reducer.group)
        if mean is not None:
            gap += (mean - average).square().sum().item() / copies
    gaps, sizes = zip(*gather_objects((gap, size), reducer.receivers.group, device), strict=True)
    return (sum(gaps) / sum(sizes)) ** 0.5 if any(sizes) else 0.0
