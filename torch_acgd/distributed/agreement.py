"""The ranks check that their settings and shifts belong together, after a start or a load.

A gap between the mean shift and the average of the ranks' own shifts never closes, and biases every later gradient.
So shifts that may not belong together are reset on all ranks.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..shifts import Placement, Shifts
from .collectives import Group, gather_objects
from .reducer import Reducer


class RankSummary(NamedTuple):
    settings: dict[str, Any]
    step: int
    fingerprint: list[int]
    load_problem: str | None
    auto_choice: str | None
    share: int = (
        0  # its place in its node, or its shard of the model. Only counterparts hold the same tensors.
    )
    weights: list[int] | None = None  # the checksums of a shard


def checksums(tensors: Iterable[Tensor]) -> list[int]:
    """Of flat tensors. A GPU has all the sums queued before the host waits for the first."""
    words = (tensor.view(torch.int16 if tensor.dtype.itemsize == 2 else torch.int32) for tensor in tensors)
    return list(map(int, [each.sum(dtype=torch.int32) for each in words]))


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
    if counterparts_differ((summary.share, summary.fingerprint) for summary in summaries):
        return "the ranks loaded states from different runs, or some without shifts"
    return None


def drift(reducer: Reducer, device: torch.device) -> float:
    """How far each shift is from the average that its exchange declares it to be, relative to what it averages."""
    gap = size = 0.0
    segments = [s for cut in reducer.layout.segments for s in cut if s.shifted]
    averages = [spec for spec in reducer.exchange_class.shifts if spec.average_of]
    for spec, (group, buffers) in itertools.product(averages, reducer.shifts.by_group.items()):
        own, sharded = buffers[spec.average_of].double(), spec.placement is Placement.SHARDED
        dist.all_reduce(average := own / reducer.world_size, group=reducer.group)
        size += own.square().sum().item() / reducer.world_size
        for s in segments:
            if s.shift_group == group and (s.owner == reducer.rank or not sharded):
                mean = buffers[spec.name].narrow(0, s.shard_offset if sharded else s.shift_offset, s.numel)
                copies = 1 if sharded else reducer.world_size
                gap += (mean - average.narrow(0, s.shift_offset, s.numel)).square().sum().item() / copies
    gaps, sizes = zip(*gather_objects((gap, size), reducer.receivers.group, device), strict=True)
    return (sum(gaps) / sum(sizes)) ** 0.5 if any(sizes) else 0.0
