"""The keywords of torch's optimizers. Each is honoured, or the user is told by name that it is not."""

import warnings
from collections.abc import Mapping
from typing import Any

from ..utils.arguments import check_range

Group = dict[str, Any]
HINTS = ("fused", "foreach")  # they choose between two ways to compute the same step
_ONLY_OFF = {
    "dampening": "the momentum is not damped",
    "amsgrad": "no running maximum is kept",
    "capturable": "a CUDA graph cannot capture the step",
    "differentiable": "the step is taken without autograd",
}
NAMES = frozenset({*HINTS, *_ONLY_OFF, "betas", "eps", "nesterov", "maximize", "decoupled_weight_decay"})


def _objection(name: str, value: Any, group: Group) -> str | None:
    """Why a group with these settings cannot honour the keyword, if it cannot."""
    adaptive = bool(group.get("adaptive"))
    if name in _ONLY_OFF and value:
        return f"{_ONLY_OFF[name]}. Leave it out"
    if name == "nesterov" and not value and group.get("momentum") != 0:
        return "the momentum is always of Nesterov's kind. Leave it out"
    if name == "decoupled_weight_decay" and bool(value) != adaptive and group.get("weight_decay"):
        return "the weight decay is decoupled under ADIANA(adaptive=True), and only there. Leave it out"
    if name == "maximize" and value and group.get("form", "practical") != "practical":
        return "the theorems are about minimizing. Negate the loss"
    if (name == "betas" and not adaptive) or (name == "eps" and "adaptive" not in group):
        return "no running square of the gradient is kept. Use ADIANA(adaptive=True), or leave it out"
    return None


def _from_betas(betas: Any) -> Group:
    if not isinstance(betas, tuple | list) or len(betas) != 2:
        raise TypeError(f"betas cannot be {betas!r}. Pass two numbers, such as (0.9, 0.99).")
    for index, beta in enumerate(betas):
        check_range(f"betas[{index}]", beta, high=1)
    return {"momentum": float(betas[0]), "beta2": float(betas[1])}


def with_keywords(defaults: Group, keywords: Mapping[str, Any], usual: Mapping[str, Any]) -> Group:
    """Merge torch's `keywords` into a constructor's `defaults`. `usual` has the default of each argument."""
    for name, value in keywords.items():
        if name not in NAMES:
            raise TypeError(
                f"There is no keyword {name!r}. Those of torch that are understood are {sorted(NAMES)}."
            )
        if objection := _objection(name, value, defaults):
            raise ValueError(f"{name}={value!r} cannot be honoured: {objection}.")
    translated = _from_betas(keywords["betas"]) if "betas" in keywords else {}
    if clashes := [name for name, value in translated.items() if defaults[name] not in (value, usual[name])]:
        raise ValueError(f"betas={keywords['betas']!r} contradicts {clashes[0]}. Pass only one of them.")
    kept = {name: keywords[name] for name in HINTS if keywords.get(name) is not None}
    return defaults | translated | kept | ({"maximize": True} if keywords.get("maximize") else {})


def found_in(group: Group) -> Group:
    return {name: group[name] for name in NAMES.intersection(group)}


def follow(group: Group, seen: Group) -> Group:
    """Apply the group's keywords that differ from those last `seen`, and return its current ones.

    torch lets a group hold any key, so one that cannot be honoured here gives a warning, and not an error.
    """
    for name, value in found_in(group).items():
        if name in seen and seen[name] is value:
            continue
        if name == "betas":
            group.update({key: beta for key, beta in _from_betas(value).items() if key in group})
        if objection := _objection(name, value, group):
            what = "betas[1]" if name == "betas" and "momentum" in group else f"{name}={value!r}"
            warnings.warn(f"torch_acgd ignores {what} in a parameter group: {objection}.", stacklevel=4)
    if "betas" in group and group.get("adaptive"):  # a scheduler may have written the momentum
        group["betas"] = (group["momentum"], group["beta2"])
    return found_in(group)


def allows_kernel(group: Group) -> bool:
    """Whether the step may be one kernel on a GPU. Asking for foreach, or for no fusing, gives torch's operations."""
    return not group.get("foreach") if group.get("fused") is None else bool(group["fused"])
