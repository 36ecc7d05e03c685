"""Checks a saved optimizer state against the optimizer that is about to load it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..arguments import is_dense
from ..kernels.formats import working_dtype
from .local import LocalChannel

if TYPE_CHECKING:
    from .base import CompressedOptimizer

FORMAT = 1


def _refuse(problem: str) -> ValueError:
    return ValueError(
        f"Cannot load this optimizer state: {problem}. Nothing was changed. "
        "Load the state_dict() of the same kind of optimizer on the same model."
    )


def check_outline(state_dict: Any) -> None:
    if not isinstance(state_dict, Mapping):
        raise _refuse(f"it is a {type(state_dict).__name__}, not a dict")


def checked_state(
    optimizer: "CompressedOptimizer", state_dict: dict[str, Any]
) -> dict[Tensor, dict[str, Any]]:
    """Each parameter's state, copied to its device."""
    groups, states = state_dict.get("param_groups"), state_dict.get("state")
    if not isinstance(groups, list | tuple) or not isinstance(states, Mapping):
        raise _refuse("it lacks 'state' or 'param_groups'")
    if len(groups) != len(optimizer.param_groups):
        raise _refuse(f"it has {len(groups)} parameter groups, not {len(optimizer.param_groups)}")
    result = {}
    for live, group in zip(optimizer.param_groups, groups, strict=True):
        _check_group(optimizer, live, group)
        for parameter, key in zip(live["params"], group["params"], strict=True):
            if states.get(key) is not None and not _is_empty(states[key]):
                result[parameter] = _copy(optimizer, group, parameter, states[key])
            elif parameter.requires_grad:
                raise _refuse(f"it has nothing for parameter {key}")
    return result


def _is_empty(state: Any) -> bool:
    return isinstance(state, Mapping) and not state


def _check_group(optimizer: "CompressedOptimizer", live: dict[str, Any], group: Any) -> None:
    if not isinstance(group, Mapping) or not isinstance(group.get("format"), int):
        raise _refuse("no torch_acgd optimizer saved it")
    if group["format"] > FORMAT:
        raise ValueError(
            f"This optimizer state has format {group['format']}, newer than {FORMAT}. Upgrade torch-acgd."
        )
    for key in ("method", "form"):
        if not isinstance(group.get(key), str) or group[key] != live[key]:
            raise _refuse(f"its {key} is {group.get(key)!r}, not {live[key]!r}")
    if missing := [
        key for key in (*optimizer.defaults, "params") if key not in group and key != "differentiable"
    ]:
        raise _refuse(f"a group lacks {missing}")
    keys = group["params"]
    if not isinstance(keys, list | tuple) or not all(isinstance(key, int | str) for key in keys):
        raise _refuse("a group's 'params' is damaged")
    if len(keys) != len(live["params"]):
        raise _refuse(f"a group has {len(keys)} parameters, not {len(live['params'])}")
    if not all(isinstance(group[key], int) for key in ("steps", "seed", "training")) or group["steps"] < 0:
        raise _refuse("a group's 'steps', 'seed' or 'training' is damaged")
    try:
        optimizer._check_group({**group, "params": []})
    except (TypeError, ValueError) as error:
        raise _refuse(str(error).rstrip(".")) from None


def _copy(
    optimizer: "CompressedOptimizer", group: dict[str, Any], parameter: Tensor, state: Any
) -> dict[str, Any]:
    if not isinstance(state, Mapping) or not isinstance(state.get("step"), int) or state["step"] < 0:
        raise _refuse("a parameter's 'step' is damaged")
    if state["step"] == 0 and len(state) == 1:  # it was frozen; the first step will allocate
        return {"step": 0}
    real = working_dtype(parameter.dtype)
    copies: dict[str, Any] = {"step": state["step"]}
    for name in optimizer._names(group, parameter):
        value: Any = state.get(name)
        if not is_dense(value, parameter.shape):
            found = tuple(value.shape) if isinstance(value, Tensor) else "nothing"
            raise _refuse(f"it has {found} as the {name!r} of a parameter of shape {tuple(parameter.shape)}")
        copies[name] = torch.empty_like(parameter, dtype=real).copy_(value.detach())
    if "x" in state and "x" not in copies and not group["training"]:
        raise _refuse("it was saved in evaluation mode for 16-bit parameters")
    channel = optimizer._channel
    if isinstance(channel, LocalChannel):
        shapes = channel.shift_shapes(parameter)
        channel.allocate(parameter, copies)
        # All of the shifts or none: zeros are a consistent start, but a part of them would be a bias.
        if all(is_dense(state.get(name), shape) for name, shape in shapes.items()):
            for name in shapes:
                copies[name].copy_(state[name])
    return copies
