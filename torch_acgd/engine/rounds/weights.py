"""This rank's own weights, and the copies of them that its optimizers keep, which must move along."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...optim.base import CompressedOptimizer
from ...utils.nested import tensors_in
from ...utils.shards import local_part
from ..optimizer_hooks import parameters_of

_ROWS_COMPARED = 32


def is_familiar(optimizer: Optimizer) -> bool:
    """Whether we know all that its step does. Any other may project the weights, or keep a copy of them."""
    if isinstance(optimizer, CompressedOptimizer):
        return optimizer.prox is None
    return type(optimizer).__module__.startswith("torch.optim.")


def is_linear(optimizer: Optimizer) -> bool:
    """Whether its step is linear in the gradients. Adam's is not, since it divides by their size."""
    if isinstance(optimizer, CompressedOptimizer):
        return not any(group.get("adaptive") for group in optimizer.param_groups)
    return isinstance(optimizer, torch.optim.SGD)


def is_schedule_free(optimizer: Optimizer) -> bool:
    """Such an optimizer (Defazio et al., 2024) keeps a second sequence of weights, `z`."""
    return "train_mode" in optimizer.param_groups[0]


def hides_weights(optimizer: Optimizer) -> bool:
    """Whether a copy of a parameter lies in the optimizer's other attributes, where `Weights` would not move it."""
    if is_familiar(optimizer):
        return False
    parameters, by_shape = parameters_of(optimizer), defaultdict(list)
    own = {local_part(parameter).data_ptr() for parameter in parameters}
    for tensor in tensors_in({**vars(optimizer), "state": None}):
        if not tensor.is_sparse and local_part(tensor).data_ptr() not in own:
            by_shape[tensor.shape].append(tensor)
    return any(_likeness(tensor, p) > 0 for p in parameters for tensor in by_shape[p.shape])


class Weights:
    """The trainable `parameters`. `moved` is called whenever they may have been written to."""

    def __init__(
        self, parameters: Sequence[Tensor], optimizers: Sequence[Optimizer], moved: Callable[[], None]
    ) -> None:
        self.parameters, self._moved = parameters, moved
        self._indices = {parameter: index for index, parameter in enumerate(parameters)}
        self._masters: WeakKeyDictionary[Optimizer, set[str]] = WeakKeyDictionary()
        self._replaced: WeakSet[Optimizer] = WeakSet()
        self._use(list(optimizers))

    def _use(self, optimizers: list[Optimizer]) -> None:
        self.optimizers = optimizers
        self.ours = [optimizer for optimizer in optimizers if isinstance(optimizer, CompressedOptimizer)]
        self.foreign = [each for each in optimizers if each not in self.ours and not is_familiar(each)]

    def follow(self, optimizer: Optimizer, is_nested: bool) -> None:
        """This optimizer is about to step, perhaps inside another's step.

        A new one takes the place of those whose parameters it all holds, unless they step again.
        """
        if optimizer in self.optimizers:
            return
        if optimizer in self._replaced:
            self._use([*self.optimizers, optimizer])
        elif not is_nested:
            held = set(self.stepped_by(optimizer))
            kept = [each for each in self.optimizers if not held.issuperset(self.stepped_by(each))]
            self._replaced.update(each for each in self.optimizers if each not in kept)
            self._use([*kept, optimizer])

    @property
    def shards(self) -> list[Tensor]:
        """What this rank holds of each parameter, which under DDP is all of it."""
        return [local_part(parameter) for parameter in self.parameters]

    def held(self, index: int) -> Tensor:
        return torch.atleast_1d(local_part(self.parameters[index]).detach())

    def indices_of(self, parameters: Iterable[Tensor]) -> tuple[int, ...]:
        """Of those that are trainable."""
        return tuple(index for index in map(self._indices.get, parameters) if index is not None)

    def dense_gradients(self, parameters: Iterable[Any]) -> dict[int, Tensor]:
        """This rank's shards of them, for those of these parameters that are trainable and have one."""
        found = (p for p in parameters if p.grad is not None and not p.grad.is_sparse and p in self._indices)
        return {self._indices[parameter]: local_part(parameter.grad) for parameter in found}

    def stepped_by(self, optimizer: Optimizer) -> tuple[int, ...]:
        return self.indices_of(parameters_of(optimizer))

    def optimizers_are_linear(self) -> bool:
        return all(map(is_linear, self.optimizers))

    def without_optimizer(self) -> set[int]:
        return set(self._indices.values()).difference(*map(self.stepped_by, self.optimizers))

    def projected(self) -> dict[int, Tensor]:
        """What the `prox` of our optimizers has last given, for each parameter that has one."""
        indices = (i for each in self.ours if each.prox is not None for i in self.stepped_by(each))
        return {index: self.copies(index).get("y", self.held(index)) for index in indices}

    def second_sequences(self) -> list[Tensor]:
        """Those of schedule-free optimizers, from which they derive the weights to evaluate."""
        indices = (i for each in self.foreign if is_schedule_free(each) for i in self.stepped_by(each))
        return [self.copies(index).get("z", self.held(index).clone()) for index in indices]

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Inside, the parameters hold the training weights, and none of the caller's modes of torch applies."""
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.enter_context(torch.autocast(self.parameters[0].device.type, enabled=False))
            for optimizer in self.ours:
                stack.enter_context(optimizer.moving_weights())
            try:
                yield
            finally:
                self._moved()
                self._masters = WeakKeyDictionary(
                    {key: names for key, names in self._masters.items() if names}
                )
                torch.clear_autocast_cache()  # an enclosing autocast would keep its casts of the old weights

    def copies(self, index: int) -> dict[str, Tensor]:
        """The optimizers' state that lies in a parameter's space. `x` is a master copy, and `y` is for evaluation."""
        parameter = self.parameters[index]
        found: dict[str, Tensor] = {}
        for optimizer in self.ours:
            found |= optimizer.points(parameter)
        for other in self.foreign:
            state = other.state.get(parameter, {})
            for name in self._find_masters(other) & state.keys():
                found["x"] = state[name]
            if is_schedule_free(other) and "z" in state:
                found["z"] = state["z"]
        return {name: torch.atleast_1d(local_part(copy)) for name, copy in found.items()}

    def _find_masters(self, optimizer: Optimizer) -> set[str]:
        """The names in its state of copies of the weights. An edit may hide them, so it looks until it finds some."""
        if optimizer not in self._masters:
            votes: Counter[str] = Counter()
            for parameter, state in optimizer.state.items():
                votes.update({name: _likeness(value, parameter) for name, value in state.items()})
            others = {"z"} if is_schedule_free(optimizer) else set()  # it starts as a copy
            self._masters[optimizer] = set(+votes) - others
        return self._masters[optimizer]

    def put(self, index: int, rows: slice, target: Tensor, *, shared: bool) -> None:
        """Move some rows of a parameter. A `shared` target is the evaluation weights and any master copy too."""
        held = self.held(index)[rows]
        for name, whole in self.copies(index).items():
            if shared and name in ("x", "y"):
                whole[rows].copy_(target)
            else:
                whole[rows].add_(difference(target.to(whole.dtype), held))
        held.copy_(target)

    def clear_spoiled_state(self) -> None:
        """Restart the optimizers' state of each parameter for which it is not finite."""
        for optimizer in self.optimizers:
            for parameter, state in optimizer.state.items():
                tensors = [
                    local_part(value)
                    for name, value in state.items()
                    if torch.is_tensor(value) and name != "step"
                ]
                if all(tensor.to_dense().isfinite().all() for tensor in tensors):
                    continue
                for tensor in tensors:
                    tensor.zero_()
                if optimizer in self.ours:
                    state["step"] = 0  # its points then start from the parameter
                elif (index := self._indices.get(parameter)) is not None:
                    for copy in self.copies(index).values():
                        copy.copy_(self.held(index))


def difference(first: Tensor, second: Tensor) -> Tensor:
    """It is zero where both are the same infinity, as in a bias that bans a class."""
    result = first - second
    if result.is_cpu and not result.sum().isnan():  # this is quicker, but a GPU would make the host wait
        return result
    return result.masked_fill_(first == second, 0)


def _likeness(value: object, parameter: Tensor) -> int:
    """Of the nonzero entries in the parameter's first rows, how many more equal the rounded `value` than do not."""
    if not isinstance(value, Tensor) or value.shape != parameter.shape or value.is_sparse:
        return 0
    copy, held = (torch.atleast_1d(local_part(each).detach())[:_ROWS_COMPARED] for each in (value, parameter))
    if not copy.is_floating_point() or copy.dtype.itemsize < held.dtype.itemsize:
        return 0
    return int(2 * ((copy.to(held.dtype) == held) & (held != 0)).sum() - held.count_nonzero())
