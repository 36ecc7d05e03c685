"""The state that a replica which is behind takes from a peer, and what becomes of a checkpoint that is loaded after it.

Call all of it inside ``weights.writing()``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels.hashing import checksums
from ...utils.nested import copy_to_cpu, tensors_in
from ..optimizer_hooks import parameters_of
from . import saved_optimizers
from .anchor import Anchor
from .buffers import Buffers, as_bytes
from .frozen import Frozen
from .weights import Weights

State = dict[str, Any]


def state_to_give(weights: Weights, anchor: Anchor) -> State:
    """The peers add the `frozen` parameters that the receiver lacks, by index. The buffers come with the round."""
    live = {
        "anchor": anchor.points,
        "velocity": anchor.velocity,
        # An optimizer's own copy of the weights makes sense only beside the weights that it was taken from.
        "weights": weights.shards if weights.ours or weights.foreign else [],
    }
    return {**live, **_of_optimizers(weights)}


def take_state(weights: Weights, anchor: Anchor, frozen: Frozen, state: State) -> None:
    """This replica's own progress is given up, since it started from another anchor."""
    anchor.points.copy_(state["anchor"])
    anchor.velocity.copy_(state["velocity"])
    _write(weights.shards, dict(enumerate(state["weights"])))
    frozen.write(state["frozen"])
    _restore_optimizers(weights, state)
    anchor.recover()


def _write(live: Sequence[Tensor], by_index: dict[int, Tensor]) -> None:
    for index, values in by_index.items():
        live[index].copy_(values)


def _of_optimizers(weights: Weights) -> State:
    """Some optimizers, such as Prodigy, keep what they learn in their groups."""
    groups = [
        {name: value for name, value in group.items() if type(value) in (int, float, Tensor)}
        for optimizer in weights.optimizers
        for group in optimizer.param_groups
    ]
    return {"optimizers": saved_optimizers.save(weights), "groups": copy_to_cpu(groups)}


def _restore_optimizers(weights: Weights, state: State) -> None:
    """A rate that one of torch's schedulers sets stays, since those compute each rate from the one before."""
    saved_optimizers.restore(weights, state["optimizers"])
    groups = [(group, each) for each in weights.optimizers for group in each.param_groups]
    for (group, optimizer), given in zip(groups, state["groups"], strict=False):
        for name, value in given.items():
            if name == "lr" and "initial_lr" in (*group, *given):
                continue
            if torch.is_tensor(value):
                like = (
                    group[name] if torch.is_tensor(group.get(name)) else next(iter(parameters_of(optimizer)))
                )
                value = value.to(like.device, copy=True)
            group[name] = value


class _Snapshot(NamedTuple):
    weights: dict[int, Tensor]
    buffers: dict[int, Tensor]
    optimizers: State


class Arrival:
    """`register` takes the run's state before the script has loaded its checkpoint, or has set `state.step`.

    So until its first round, a replica keeps on the CPU both what it had and what it took. The one with more steps is
    then put back. Build it before a state is taken, which holds the frozen parameters at the `indices`.
    """

    def __init__(self, weights: Weights, frozen: Frozen, buffers: Buffers, indices: Sequence[int]) -> None:
        self._weights, self._frozen, self._buffers = weights, frozen, buffers
        shards = frozen.shards
        self._own_frozen = copy_to_cpu({index: shards[index] for index in indices})
        self._own = self._snapshot()

    def _snapshot(self) -> _Snapshot:
        weights, buffers = copy_to_cpu(self._weights.shards), self._buffers.snapshot()
        return _Snapshot(dict(enumerate(weights)), dict(enumerate(buffers)), _of_optimizers(self._weights))

    def _frozen_checksums(self) -> dict[int, int]:
        shards = self._frozen.shards
        sums = checksums(shards[index].flatten() for index in self._own_frozen)
        return dict(zip(self._own_frozen, sums, strict=True))

    def note_taken(self, steps: int) -> None:
        """The state is in place, and the run has so many steps."""
        self.steps, self._taken_frozen = steps, self._frozen_checksums()
        self._taken = self._snapshot()

    def restore_own(self) -> None:
        """For a checkpoint that is ahead of the run. What the script has loaded since `register` stays."""
        same = (index for index, now in self._frozen_checksums().items() if now == self._taken_frozen[index])
        self._frozen.write({index: self._own_frozen[index] for index in same})
        own, taken, now = self._own, self._taken, self._snapshot()
        _write(self._weights.shards, _where_unchanged(own.weights, taken.weights, now.weights))
        self._buffers.write(_where_unchanged(own.buffers, taken.buffers, now.buffers))
        if _are_same(now.optimizers["optimizers"], taken.optimizers["optimizers"]):
            _restore_optimizers(self._weights, own.optimizers)

    def restore_again(self) -> None:
        """For a checkpoint that is behind the run. Call it before training goes on, to undo all that was loaded."""
        with self._weights.writing():
            _write(self._weights.shards, self._taken.weights)
            self._buffers.write(self._taken.buffers)
            _restore_optimizers(self._weights, self._taken.optimizers)


def _where_unchanged(
    own: dict[int, Tensor], taken: dict[int, Tensor], now: dict[int, Tensor]
) -> dict[int, Tensor]:
    return {index: values for index, values in own.items() if _are_same(now[index], taken[index])}


def _are_same(first: Any, second: Any) -> bool:
    ours, theirs = (list(tensors_in(each)) for each in (first, second))
    pairs = ((as_bytes(a.to_dense()), as_bytes(b.to_dense())) for a, b in zip(ours, theirs, strict=True))
    return len(ours) == len(theirs) and all(torch.equal(*pair) for pair in pairs)
