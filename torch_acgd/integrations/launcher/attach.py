"""Registers each DDP or FSDP2 model of a script before its first training pass, with the optimizers that train it."""

import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from ...engine.optimizer_hooks import parameters_of
from ...engine.registration import register
from ...engine.state import RankState
from ...optim.gradient_source import hook_on
from ...utils import compat
from ...utils.shards import reshard
from . import keywords, notices

_STEPS_BEFORE_NOTICE = 10


class Attacher:
    """It keeps none of the script's objects alive."""

    def __init__(self) -> None:
        # Both are in the order in which they were made, which is the same on all ranks.
        self._built: list[weakref.ref[Any]] = []
        self._states: list[tuple[weakref.ref[RankState], weakref.ref[nn.Module]]] = []
        self._settled: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._steps: weakref.WeakKeyDictionary[Optimizer, int] = weakref.WeakKeyDictionary()
        self._stepping: Optimizer | None = None
        self._called_in_step: list[nn.Module] = []  # by a closure; these are registered after that step
        register_optimizer_step_pre_hook(torch.compiler.disable(self._before_step))
        register_optimizer_step_post_hook(torch.compiler.disable(self._after_step))

    def note(self, built: Optimizer | torch.amp.GradScaler) -> None:
        self._built = [*(each for each in self._built if each() is not None), weakref.ref(built)]

    def _alive(self, kind: type) -> list[Any]:
        return [found for each in self._built if isinstance(found := each(), kind)]

    def _before_step(self, optimizer: Optimizer, *_: object) -> None:
        self._stepping = self._stepping or optimizer

    def _after_step(self, optimizer: Optimizer, *_: object) -> None:
        if optimizer is not self._stepping:  # its step has run inside another's
            return
        self._steps[optimizer] = steps = self._steps.get(optimizer, 0) + 1
        models, self._called_in_step, self._stepping = self._called_in_step, [], None
        for model in models:
            self._attach(model)
        if steps == 1 and not (notices.has_decided or any(map(hook_on, parameters_of(optimizer)))):
            _refuse_lighthouse(keywords())  # a replica may be a plain module, which nothing else would notice
        if steps == _STEPS_BEFORE_NOTICE and not notices.has_decided:
            if any(map(hook_on, parameters_of(optimizer))):
                notices.leaving_alone("The script has registered it.")
            else:
                notices.leaving_alone(
                    "There is nothing to attach to, since it is not called through DDP or FSDP2."
                )

    @torch.compiler.disable
    def before_call(self, model: nn.Module) -> None:
        if model in self._settled or model in notices.served_by_trainers or not torch.is_grad_enabled():
            return
        optimizers = self._optimizers_of(model)
        # One rank may validate alone. But a script that has taken a step in eval mode trains in it.
        if optimizers and (model.training or any(each in self._steps for each in optimizers)):
            self._settled.update(model.modules())
            if self._stepping:
                self._called_in_step.append(model)
                return
            if isinstance(model, DistributedDataParallel):  # another rank may be validating alone
                compat.broadcast_buffers_if_due(model)
            self._attach(model)

    def _optimizers_of(self, model: nn.Module) -> list[Optimizer]:
        """One that another holds, as ZeRO does, is stepped by that one."""
        reshard(model)
        trainable = {parameter for parameter in model.parameters() if parameter.requires_grad}
        found = [each for each in self._alive(Optimizer) if not trainable.isdisjoint(parameters_of(each))]
        held = [value for each in found for value in vars(each).values() if isinstance(value, Optimizer)]
        return [each for each in found if each not in held]

    def _attach(self, model: nn.Module) -> None:
        if reason := notices.reason_to_leave_alone(model):
            return notices.leaving_alone(reason)
        _refuse_lighthouse(given := keywords())
        if dist.get_world_size() == 1:
            return notices.leaving_alone("There is one process, so there are no gradients to send.")
        scalers = [scaler for scaler in self._alive(torch.amp.GradScaler) if scaler.is_enabled()]
        optimizers = self._optimizers_of(model)
        notices.attaching()
        try:
            state = register(model, optimizers, scaler=scalers[0] if len(scalers) == 1 else None, **given)
        except (TypeError, ValueError) as error:  # all ranks raise these alike, and nothing has changed
            return notices.leaving_alone(str(error))
        state.expect_no_synchronize()
        # Without `total_steps`, nothing shows that a loaded optimizer belongs to this run and not to an earlier one.
        loaded = max(map(_steps_taken, optimizers))
        seen = max(self._steps.get(each, 0) for each in optimizers)
        state.step = max(seen, loaded if loaded < given.get("total_steps", 0) else 0)
        self._states.append((weakref.ref(state), weakref.ref(model)))
        return None

    def finish(self) -> None:
        """A model that has been wrapped anew belongs to its later state."""
        states, self._states = self._states, []
        for state, model in ((first(), second()) for first, second in states):
            if state and model is not None:
                reshard(model)
                if state in map(hook_on, model.parameters()):
                    state.finish()


def _refuse_lighthouse(given: dict[str, Any]) -> None:
    if address := given.get("lighthouse"):
        notices.note_decision()
        raise ValueError(
            "With a Lighthouse, a loop of your own must go by state.step, so the launcher cannot serve it. Add state = "
            f"torch_acgd.register(model, optimizer, local_steps={given['local_steps']!r}, lighthouse={address!r}) "
            "before the loop, and state.finish() after it. Let the loop and the learning rate go by state.step, and "
            "give each replica its own batches."
        )


def _steps_taken(optimizer: Optimizer) -> int:
    """As Adam and its like count them. It is 0 for a new optimizer, and for one that does not count."""
    return max((int(state.get("step", 0)) for state in optimizer.state.values()), default=0)
