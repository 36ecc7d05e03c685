"""An optimizer's part of a saved state. Under local steps, each rank's optimizer has a state of its own."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ...optim.base import CompressedOptimizer
from ...utils.nested import copy_to_cpu, holds_nan, outline
from ...utils.shards import is_sharded, local_part, sharded_like
from ..optimizer_hooks import parameters_of
from .weights import Weights

Saved = dict[str, Any]


def save(weights: Weights) -> list[Saved]:
    return [_save(each) | {"parameters": list(weights.stepped_by(each))} for each in weights.optimizers]


def restore(weights: Weights, saved: Sequence[Saved], all_ranks: Sequence[Sequence[Saved]] = ()) -> None:
    """An optimizer takes the state of the one that was of its kind and held its parameters."""
    for position, optimizer in enumerate(weights.optimizers):
        identity = kind(optimizer), list(weights.stepped_by(optimizer))
        same = [
            index for index, each in enumerate(saved) if (each["kind"], each.get("parameters")) == identity
        ]
        index = position if position in same or not same else same[0]  # format 1 has only the positions
        if same or (
            index < len(saved) and "parameters" not in saved[index] and saved[index]["kind"] == identity[0]
        ):
            _restore(optimizer, saved[index], [each[index] for each in all_ranks if index < len(each)])


def _save(optimizer: Optimizer) -> Saved:
    """Some optimizers keep numbers that they learn in their `groups`. The `outline` shows damage before a load."""
    state = copy_to_cpu(_convert(optimizer, optimizer.state_dict()["state"], _to_shard))
    groups = [
        {name: value for name, value in group.items() if type(value) in (int, float)}
        for group in optimizer.param_groups
    ]
    return {"kind": kind(optimizer), "state": state, "groups": groups, "outline": outline(state)}


def fits(saved: Saved) -> bool:
    numbers = [value for group in saved["groups"] for value in group.values()]
    groups_fit = all(type(value) in (int, float) and not math.isnan(value) for value in numbers)
    is_whole = isinstance(saved["kind"], str) and outline(saved["state"]) == saved["outline"]
    return groups_fit and is_whole and not holds_nan(saved["state"])


def _restore(optimizer: Optimizer, saved: Saved, all_ranks: Sequence[Saved]) -> None:
    """A number in a group is restored only where it is another rank's. So a learning rate that the script set stays."""
    state = _convert(optimizer, copy_to_cpu(saved["state"]), _from_shard)
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    if not isinstance(optimizer, CompressedOptimizer):
        _restore_precision(optimizer, state)
    for index, (group, own) in enumerate(zip(optimizer.param_groups, saved["groups"], strict=False)):
        versions = [each["groups"][index] for each in all_ranks if len(each["groups"]) > index]
        for name, value in own.items():
            if type(group.get(name)) in (int, float) and any(
                group[name] == each.get(name) for each in versions
            ):
                group[name] = value


def _restore_precision(optimizer: Optimizer, state: Saved) -> None:
    """torch rounds a loaded state to its parameter's dtype, which would spoil a master copy."""
    for index, parameter in enumerate(parameters_of(optimizer)):
        live = optimizer.state.get(parameter, {})
        for name, value in state.get(index, {}).items():  # type: ignore[call-overload]
            if (
                isinstance(value, Tensor)
                and isinstance(live.get(name), Tensor)
                and live[name].dtype != value.dtype
            ):
                live[name] = value.to(live[name].device)


def _convert(optimizer: Optimizer, state: Mapping[Any, Any], convert: Callable[[Tensor, Any], Any]) -> Saved:
    """Apply ``convert(parameter, value)`` to the state of sharded parameters. A replica's state is its own."""
    sharded = {index: p for index, p in enumerate(parameters_of(optimizer)) if is_sharded(p)}
    return {
        key: {name: convert(sharded[key], value) for name, value in entry.items()}
        if key in sharded
        else entry
        for key, entry in state.items()
    }


def _to_shard(parameter: Tensor, value: Any) -> Any:
    return {"shard": local_part(value)} if is_sharded(value) and value.shape == parameter.shape else value


def _from_shard(parameter: Tensor, value: Any) -> Any:
    """A new DTensor lies on its mesh's device, even if the parameter is offloaded."""
    return (
        sharded_like(parameter, value["shard"]).to(parameter.device) if isinstance(value, Mapping) else value
    )


def kind(optimizer: Optimizer) -> str:
    return f"{type(optimizer).__name__} {[len(group['params']) for group in optimizer.param_groups]}"
