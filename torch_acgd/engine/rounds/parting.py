"""In rounds, takes the samples of the gradients that tell whether the ranks have parted. `skew` has the test.

A rank that has taken some steps on its own data hides the skew. So the samples come from the first steps of the first
round, and later from the one step of each round in which the ranks' weights are closest.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...comm.topology import Topology
from ...utils.arguments import is_dense
from ...utils.nested import copy_to_cpu
from ..policy.fixed import MOST_SKEW, Plan
from ..skew import RECENT, skew_of, stride, with_sample
from ..step_counter import StepCounter
from .weights import Weights

_FIRST_SAMPLES = 3


class Parting:
    """Once `has_parted` is set, it takes no more samples."""

    def __init__(self, weights: Weights, topology: Topology, counter: StepCounter) -> None:
        self._weights, self._shards, self._counter = weights, topology.shards, counter
        sizes, device = [shard.numel() for shard in weights.shards], weights.shards[0].device
        gap, starts = stride(sum(sizes), topology.receivers.size), itertools.accumulate(sizes, initial=0)
        pairs = zip(starts, sizes, strict=False)
        self._places = [
            torch.arange(min(size, -start % gap), size, gap, device=device) for start, size in pairs
        ]
        self._sizes = list(map(len, self._places))
        self.has_parted, self._is_first = False, True
        self._recent: list[Tensor] = []  # the samples of all ranks
        self._samples: dict[int, Tensor] = {}  # by the step within this round

    def wants_sample(self, plan: Plan) -> bool:
        """In this step. Several optimizers each fill in their part of it."""
        step, closest = self._counter.begun, 2 if plan.estimates else plan.delay + 1
        is_due = (
            len(self._samples) < _FIRST_SAMPLES if self._is_first else not self._samples and step >= closest
        )
        return not self.has_parted and (is_due or step in self._samples)

    def sample(self, parameters: Sequence[Tensor], loss_scale: Tensor | None) -> None:
        empty = self._places[0].new_zeros(sum(self._sizes), dtype=torch.bfloat16)
        parts = self._samples.setdefault(self._counter.begun, empty).split(self._sizes)
        for index, gradient in self._weights.dense_gradients(parameters).items():
            if self._sizes[index]:
                values = gradient.take(self._places[index])
                parts[index].copy_(values if loss_scale is None else values / loss_scale)

    def notes(self) -> Tensor:
        """The bytes of this round's samples."""
        samples = [self._samples.pop(step).cpu().view(torch.uint8) for step in sorted(self._samples)]
        self._is_first &= not samples
        return torch.cat([torch.empty(0, dtype=torch.uint8, device="cpu"), *samples])

    def read(self, notes: Sequence[Tensor]) -> None:
        """Take those of the ranks that took steps. Under HSDP, all shards must call it."""
        if self.has_parted:
            return
        if size := 2 * sum(self._sizes):
            for start in range(0, min(map(len, notes), default=0), size):
                sample = torch.stack([each[start : start + size] for each in notes]).view(torch.bfloat16)
                self._recent = with_sample(self._recent, sample)
        # All of the samples show a slight skew, and the later half shows sooner one that has begun lately.
        skew = max(skew_of(self._recent[-count:]).least for count in (RECENT, RECENT // 2))
        if shards := self._shards:
            shards.all_reduce(total := torch.tensor(skew, device=shards.device))
            skew = total.item() / shards.size
        self.has_parted = skew > MOST_SKEW

    def saved(self) -> dict[str, Any]:
        return {"is_first": self._is_first, "samples": self._samples, "recent": self._recent}

    def fits(self, saved: dict[str, Any]) -> bool:
        """Whether `load` can take it."""
        recent, samples = saved.get("recent", []), saved.get("samples", {}).values()
        are_alike = all(is_dense(each, recent[0].shape) and each.dim() == 2 for each in recent)
        return are_alike and all(is_dense(each, (len(each),)) for each in samples)

    def load(self, saved: dict[str, Any]) -> None:
        """On another number of ranks the samples have another size, and are dropped."""
        self._is_first = bool(saved.get("is_first"))
        samples = (
            (step, each) for step, each in saved.get("samples", {}).items() if len(each) == sum(self._sizes)
        )
        self._samples = {
            step: each.to(self._places[0].device, torch.bfloat16, copy=True) for step, each in samples
        }
        self._recent = copy_to_cpu(saved.get("recent", []))
