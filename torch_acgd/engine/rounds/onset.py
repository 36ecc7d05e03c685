"""Under ``local_steps="auto"``, finds the forward pass before which all ranks begin their rounds."""

import logging
from typing import Any

import torch

from ..policy.auto import Auto
from ..policy.timetable import Timetable
from ..step_counter import StepCounter
from ..wrappers import Wrapper
from . import checks
from .first_steps import FirstSteps
from .flattening import measured_matrices, seconds_to_flatten
from .weights import Weights

logger = logging.getLogger("torch_acgd")


class Onset:
    """It also follows the `first_steps`. It times the flattening if the rounds are to `flatten`."""

    def __init__(
        self, wrapper: Wrapper, weights: Weights, policy: Auto, counter: StepCounter, flatten: bool
    ) -> None:
        self._wrapper, self._weights, self._policy, self._counter = wrapper, weights, policy, counter
        self._everyone, self._flatten = wrapper.topology.everyone, flatten
        self._latest_in_eval: bool | None = None  # the mode of the latest forward pass with gradients
        self._trains_in_eval = False
        self.first_steps = FirstSteps(wrapper.model, wrapper.topology)
        # It goes by the optimizers' own steps, which are surely the same on all ranks, since the gradients are.
        self._steps = 0
        self.load({})
        policy.may_take_rounds = policy.length == 1  # replicas have begun theirs
        self._give_up_if(checks.reason_to_avoid(wrapper.model, weights.optimizers))

    def saved(self) -> dict[str, Any]:
        flatness = self.first_steps.flatness
        return {"start": {"flatness": flatness} if flatness else {}}

    def load(self, saved: dict[str, Any]) -> None:
        self.first_steps.load(saved.get("start", {}).get("flatness", 0))
        self._unchecked, self._has_stepped = True, False

    def after_step(self, has_exchanged: bool) -> None:
        self._trains_in_eval = bool(self._latest_in_eval)
        if self._latest_in_eval is None and has_exchanged and self._policy.length == 1:
            self._give_up_if("the script never calls the module that it registered.")
        self._has_stepped = True
        self.first_steps.after_step(self._counter.step if self._policy.length > 1 else self._steps + 1)

    def is_training_pass(self) -> bool:
        """One rank may validate alone. But some scripts train in eval mode, which their first step shows."""
        if not torch.is_grad_enabled():
            return False
        self._latest_in_eval = not self._wrapper.model.training
        return self._trains_in_eval or not self._latest_in_eval

    def first_timetable(self) -> Timetable | None:
        """Call it before each training pass. If rounds should begin now, it returns their length and delay."""
        if self._unchecked:
            self._compare_ranks()
        # An optimizer that takes a closure makes its forward pass inside a step that has already been counted.
        counter, in_step = self._counter, self._counter.stepping is not None
        if self._policy.length > 1 or not self._has_stepped or (in_step and not counter.awaits_closure):
            return None
        self._steps, self._has_stepped = self._steps + 1, False
        if not self._policy.first_timetable(self._steps):
            return None
        self._give_up_if(checks.reason_to_avoid(self._wrapper.model, self._weights.optimizers))
        self._agree_to_begin()
        return self._policy.first_timetable(self._steps)

    def _agree_to_begin(self) -> None:
        """The time to flatten may show that rounds do not pay yet."""
        policy, counter, trainable = self._policy, self._counter, self._wrapper.trainable
        if (seconds := policy.flattening_seconds) is None:
            hidden = measured_matrices(self._wrapper.model) if self._flatten else []
            seconds = seconds_to_flatten([matrix for matrix in hidden if matrix.requires_grad])
            seconds /= within.size if (within := self._wrapper.topology.within) else 1
        rows = self._everyone.all_gather_numbers([counter.step, checks.lacks_memory(trainable), seconds])
        step, lacks_memory, seconds = map(max, zip(*rows, strict=True))
        policy.record_flattening(seconds)
        counter.skip(int(step) - counter.step)
        if lacks_memory:
            self._give_up_if("a GPU lacks the memory for them.")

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
        self.first_steps.begin(self._steps)


def explain_no_rounds(reason: str) -> None:
    logger.warning('torch_acgd: local_steps="auto" will take no local steps, since %s', reason)
