"""Checks a saved optimizer state against the optimizer that is about to load it.

In format 1, each parameter group has `format`, `method`, `form` ("practical", "exact" or "tuned"), `steps`, `seed` and
`training` beside its settings. Each parameter's state has `step` and, unless it is frozen, those of the following that
the method uses: `y`, `z`, `w`, `square`, `x` (the fp32 master of a 16-bit parameter), and `mean_shift` and
`worker_shifts` (compression within one process). While `training` is false, `y` holds x, unless there is a master.

`compressor` and `prox` are not saved. The state dict's optional attributes `traces_of_weights` and `edited_entries`
hold checksums of the weights that it goes with, and any edit since the last step. If such an edit has been applied to
the saved state, `points_before_edits` holds the state from before it.
"""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..utils.arguments import check_format, is_dense
from .keywords import HINTS
from .simulation import SHIFT_KEYS

FORMAT = 1
Dict = dict[str, Any]


def _refuse(problem: str) -> ValueError:
    return ValueError(
        f"Cannot load this optimizer state: {problem}. Nothing was changed. "
        "Load the state_dict() of the same kind of optimizer on the same model."
    )


def check_is_dict(state_dict: Any) -> None:
    if not isinstance(state_dict, Mapping):
        raise _refuse(f"it is a {type(state_dict).__name__}, not a dict")


def checked_state(
    optimizer: Optimizer, saved: Dict, check_values: Callable[..., None], new_state: Callable[..., Dict]
) -> dict[Tensor, Dict]:
    """Each parameter's saved state, copied into a `new_state`. `check_values` raises for a group with a bad setting."""
    groups, states = saved.get("param_groups"), saved.get("state")
    if not isinstance(groups, list | tuple) or not isinstance(states, Mapping):
        raise _refuse("it lacks 'state' or 'param_groups'")
    if len(groups) != len(optimizer.param_groups):
        raise _refuse(f"it has {len(groups)} parameter groups, not {len(optimizer.param_groups)}")
    result = {}
    for live, group in zip(optimizer.param_groups, groups, strict=True):
        _check_group(group, live, required=[*optimizer.defaults, "params"])
        try:
            check_values({**group, "params": []})
        except (TypeError, ValueError) as error:
            raise _refuse(str(error).rstrip(".")) from None
        for parameter, key in zip(live["params"], group["params"], strict=True):
            state: Any = states.get(key)
            step = state.get("step") if isinstance(state, Mapping) else None
            if state is None or (isinstance(state, Mapping) and not state):
                if parameter.requires_grad:
                    raise _refuse(f"it has nothing for parameter {key}")
            elif not isinstance(step, int) or step < 0:
                raise _refuse("a parameter's 'step' is damaged")
            elif step == 0 and len(state) == 1:  # it was frozen; its first step will make the rest
                result[parameter] = {"step": 0}
            else:
                result[parameter] = _fill(new_state(group, parameter), state, group["training"])
    return result


def _check_group(group: Any, live: Dict, required: list[str]) -> None:
    if not isinstance(group, Mapping) or not isinstance(group.get("format"), int):
        raise _refuse("no torch_acgd optimizer saved it")
    check_format("optimizer state", group["format"], FORMAT)
    for key in ("method", "form"):
        if not isinstance(group.get(key), str) or group[key] != live[key]:
            raise _refuse(f"its {key} is {group.get(key)!r}, not {live[key]!r}")
    if missing := [key for key in required if key not in group and key not in ("differentiable", *HINTS)]:
        raise _refuse(f"a group lacks {missing}")
    keys = group["params"]
    if not isinstance(keys, list | tuple) or not all(isinstance(key, int | str) for key in keys):
        raise _refuse("a group's 'params' is damaged")
    if len(keys) != len(live["params"]):
        raise _refuse(f"a group has {len(keys)} parameters, not {len(live['params'])}")
    if not all(isinstance(group[key], int) for key in ("steps", "seed", "training")) or group["steps"] < 0:
        raise _refuse("a group's 'steps', 'seed' or 'training' is damaged")


def _fill(state: Dict, saved: Mapping[str, Any], training: bool) -> Dict:
    if "x" in saved and "x" not in state and not training:
        raise _refuse("it was saved in evaluation mode for 16-bit parameters")
    names = [name for name in state if name != "step"]
    misfits = [name for name in names if not is_dense(saved.get(name), state[name].shape)]
    for name in misfits:
        if name not in SHIFT_KEYS:
            found = tuple(saved[name].shape) if isinstance(saved.get(name), Tensor) else "nothing"
            raise _refuse(f"it has {found} as a {name!r} that must have shape {tuple(state[name].shape)}")
    for name in names:
        # Take all of the shifts or none. With only some, the mean shift would not be the average of the others.
        if not (misfits and name in SHIFT_KEYS):
            state[name].copy_(saved[name].detach())
    return {**state, "step": saved["step"]}
