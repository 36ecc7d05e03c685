"""Under ``local_steps="auto"``, finds the forward pass before which all ranks begin their rounds."""

import logging
import math
from typing import Any

import torch
from torch import Tensor

from ...utils.shards import local_part
from ..policy.auto import Auto
from ..settings import SHORT_ROUND
from ..step_counter import StepCounter
from ..wrappers import Wrapper
from . import checks
from .flattening import measured_matrices
from .outer_step import flatness_of
from .weights import Weights

logger = logging.getLogger("torch_acgd")
_STRIDE = 97  # of the sample that shows how far the first steps have moved the weights


class Onset:
    """It also finds the `flatness` with which the rounds begin.

    Training from scratch moves the weights furthest at its very start. Rounds that begin later would take it for a
    fine-tune, and their longer steps would make it overfit. So the first steps count as if they had been a round.
    """

    def __init__(self, wrapper: Wrapper, weights: Weights, policy: Auto, counter: StepCounter) -> None:
        self._wrapper, self._weights, self._policy, self._counter = wrapper, weights, policy, counter
        self._everyone = wrapper.topology.everyone
        self._latest_in_eval: bool | None = None  # the mode of the latest forward pass with gradients
        self._trains_in_eval = False
        self._matrices = measured_matrices(wrapper.model)
        # It goes by the optimizers' own steps, which are surely the same on all ranks, since the gradients are.
        self._steps = 0
        self._first_sample: Tensor | None = None
        self.load({})
        policy.may_take_rounds = True
        self._give_up_if(checks.reason_to_avoid(wrapper.model, weights.optimizers))

    def saved(self) -> dict[str, Any]:
        return {"start": {"flatness": self.flatness} if self.flatness else {}}

    def load(self, saved: dict[str, Any]) -> None:
        self.flatness: int = saved.get("start", {}).get("flatness", 0)
        self._unchecked, self._has_stepped, self._first_sample = True, False, None

    def after_step(self, has_exchanged: bool) -> None:
        self._trains_in_eval = bool(self._latest_in_eval)
        if self._latest_in_eval is None and has_exchanged:
            self._give_up_if("the script never calls the module that it registered.")
        self._has_stepped = True
        if self._first_sample is not None and self._steps + 1 >= SHORT_ROUND:
            self.flatness, self._first_sample = self._flatness_since(self._first_sample), None

    def is_training_pass(self) -> bool:
        """One rank may validate alone. But some scripts train in eval mode, which their first step shows."""
        if not torch.is_grad_enabled():
            return False
        self._latest_in_eval = not self._wrapper.model.training
        return self._trains_in_eval or not self._latest_in_eval

    def first_length(self) -> int | None:
        """Call it before each training pass. If rounds should begin now, it returns their length."""
        if self._unchecked:
            self._compare_ranks()
        # An optimizer that takes a closure makes its forward pass inside a step that has already been counted.
        counter, in_step = self._counter, self._counter.stepping is not None
        if self._policy.length > 1 or not self._has_stepped or (in_step and not counter.awaits_closure):
            return None
        self._steps, self._has_stepped = self._steps + 1, False
        if not (self._policy.may_take_rounds and (length := self._policy.first_length(self._steps))):
            return None
        self._give_up_if(checks.reason_to_avoid(self._wrapper.model, self._weights.optimizers))
        rows = self._everyone.all_gather_numbers([counter.step, checks.lacks_memory(self._wrapper.trainable)])
        counter.skip(int(max(step for step, _ in rows)) - counter.step)
        if any(lacks_memory for _, lacks_memory in rows):
            self._give_up_if("a GPU lacks the memory for them.")
        if not self._policy.may_take_rounds:
            return None
        if self._everyone.rank == 0:
            logger.info('local_steps="auto" takes rounds of local steps after step %d.', self._steps)
        return length

    def _give_up_if(self, reason: str | None) -> None:
        if reason and self._policy.may_take_rounds:
            self._policy.may_take_rounds = False
            if self._everyone.rank == 0:
                explain_no_rounds(reason)

    def _compare_ranks(self) -> None:
        """After `register` or a load. Ranks that are not in the same setting would wait for each other for good."""
        policy, counter = self._policy, self._counter
        mine = policy.length, counter.step, policy.total_steps, policy.timings
        lengths, steps, totals, timings = zip(*self._everyone.all_gather_objects(mine), strict=True)
        if len(set(lengths)) > 1:
            raise ValueError(
                'The ranks have loaded different states of local_steps="auto", or only some have loaded one. '
                "Load the same checkpoint on all."
            )
        counter.skip(max(steps) - counter.step)
        policy.total_steps, self._unchecked = min(filter(None, totals), default=None), False
        self._steps = counter.step - (counter.stepping is not None)
        if policy.length > 1:
            policy.timings, policy.wants_probe = timings[0], True
        self._first_sample = self._sample() if policy.length == 1 and self._steps < SHORT_ROUND else None

    def _sample(self) -> Tensor:
        parts = [local_part(matrix).detach().flatten()[::_STRIDE].float() for matrix in self._matrices]
        return torch.cat(parts) if parts else torch.zeros(0)

    def _flatness_since(self, start: Tensor) -> int:
        now = self._sample()
        rows = self._everyone.all_gather_numbers([each.square().sum().item() for each in (now - start, now)])
        moved, size = (math.sqrt(sum(column)) for column in zip(*rows, strict=True))
        return flatness_of(moved, size)


def explain_no_rounds(reason: str) -> None:
    logger.warning('torch_acgd: local_steps="auto" will take no local steps, since %s', reason)
