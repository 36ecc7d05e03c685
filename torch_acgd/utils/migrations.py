"""All that is kept so that what earlier releases stored still opens. Each entry has a sample in `tests/checkpoints/`.

A pickle names the module of each class and function in it. `install` makes the modules that have moved importable
under their stored names.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch

# For each module that stored pickles name: each name in it, and where that is today.
_MOVED = {
    "shifts": {"Turn": "optim.gradient_source.NextGradient", "Message": "kernels.hashing.Purpose"},
    "trainers": {"Fit": "integrations.fit.Fit", "EvaluationWeights": "integrations.fit.EvaluationWeights"},
    "distributed": {},
    "distributed.ddp": {"shift_hook": "engine.gradients.ddp.shift_hook"},
    "distributed.hook": {"shift_hook": "engine.gradients.ddp.shift_hook"},
    "distributed.report": {
        "Report": "comm.report.Report",
        "ParameterReport": "comm.report.ParameterReport",
    },
    "distributed.settings": {"Settings": "engine.settings.Settings"},
    "distributed.stats": {"Stats": "engine.stats.Stats"},
    "distributed.watching": {"Hook": "utils.weak_hooks.Hook", "EagerHook": "utils.weak_hooks.EagerHook"},
    "diagnostics": {},
    "diagnostics.report": {"Report": "comm.report.Report", "ParameterReport": "comm.report.ParameterReport"},
    "diagnostics.stats": {"Stats": "engine.stats.Stats"},
    "hooks": {},
    "hooks.ddp": {"shift_hook": "engine.gradients.ddp.shift_hook"},
    "settings": {"Settings": "engine.settings.Settings"},
}
# The same for modules that still exist.
_RENAMED = {
    "compressors": {"_Builtin": "compressors.builtin._Builtin"},
    "lightning": {"_ShipY": "integrations.fit.EvaluationWeights"},
}


def install() -> None:
    for name, moved in _MOVED.items():
        path = f"torch_acgd.{name}"
        sys.modules[path] = module = ModuleType(path)
        vars(module)["__getattr__"] = functools.partial(_find, path, moved)


def install_in(path: str) -> None:
    """A module of `_RENAMED` calls this with its own name."""
    vars(sys.modules[path])["__getattr__"] = functools.partial(_find, path, _RENAMED[path.partition(".")[2]])


def _find(path: str, moved: dict[str, str], name: str) -> Any:
    if name not in moved:
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    module, _, name = moved[name].rpartition(".")
    return getattr(importlib.import_module(f"torch_acgd.{module}"), name)


def pickled_optimizer(state: dict[str, Any], no_edits: Callable[[], object]) -> dict[str, Any]:
    """In format 1 it held a `turn`, which follows from its form, and kept no record of edits to the weights."""
    state.pop("turn", None)
    return {"_written": no_edits(), "_edited": {}, **state}


def pickled_callback(state: dict[str, Any], build: Callable[..., object]) -> dict[str, Any]:
    """In format 1, Lightning's callback held its settings as keywords."""
    if not isinstance(keywords := state["_settings"], dict):
        return state
    options = {name: state[f"_{name}"] for name in ("scaler", "save_shifts", "skip_nonfinite")}
    return vars(build(**keywords, **options))


def rounds(saved: dict[str, Any], full_flatness: int, outline: Callable[[Any], object]) -> dict[str, Any]:
    """The state of local steps from 39ad752, which always flattened fully. It changes `saved`, but not its tensors."""
    if "flatness" in saved:
        return saved
    for part in saved.get("ranks", {}).values():
        edited = torch.zeros(len(part["weights"]), dtype=torch.bool, device="cpu")
        edited[part.pop("edited")] = True
        part |= {
            "watch": {"changed": edited, "replaced": edited},
            "replaced": part["rebased"],
            "repaired": [],
        }
        part["rebased"] = list(part["anchors"])
        if part["flight"]:
            part["flight"][0][3] = 0  # `idle` has taken the place of `ending`
            part["flight"][0][9:9] = [0, full_flatness, 0, 0]
        for optimizer in part["optimizers"]:
            optimizer |= {"groups": [], "outline": outline(_as_adam_keeps_it(optimizer))}
    return {**saved, "flatness": full_flatness}


def _as_adam_keeps_it(optimizer: dict[str, Any]) -> dict[Any, Any]:
    """Those states had no outline. For Adam, we know what it must have been."""
    if not optimizer["kind"].startswith(("Adam ", "AdamW ")):
        return optimizer["state"]
    entries = optimizer["state"].items()
    return {
        key: e and {**e, "step": e["step"], "exp_avg": e["exp_avg_sq"], "exp_avg_sq": e["exp_avg"]}
        for key, e in entries
    }
