"""The state that a replica which is behind takes from a peer. Call both functions inside ``weights.writing()``."""

from typing import Any

from ...utils.nested import copy_to_cpu
from . import saved_optimizers
from .anchor import Anchor
from .frozen import Frozen
from .weights import Weights


def state_to_give(weights: Weights, anchor: Anchor, frozen: Frozen, with_frozen: bool) -> dict[str, Any]:
    live = {
        "anchor": anchor.points,
        "velocity": anchor.velocity,
        # An optimizer's own copy of the weights makes sense only beside the weights that it was taken from.
        "weights": weights.shards if weights.ours or weights.foreign else [],
        "frozen": frozen.shards if with_frozen else [],
    }
    return {**copy_to_cpu(live), "optimizers": saved_optimizers.save(weights)}


def take_state(weights: Weights, anchor: Anchor, frozen: Frozen, state: dict[str, Any]) -> None:
    """This replica's own progress is given up, since it started from another anchor."""
    anchor.points.copy_(state["anchor"])
    anchor.velocity.copy_(state["velocity"])
    for live, given in ((weights.shards, state["weights"]), (frozen.shards, state["frozen"])):
        for tensor, values in zip(live, given, strict=False):
            tensor.copy_(values)
    saved_optimizers.restore(weights, state["optimizers"])
    anchor.recover()
