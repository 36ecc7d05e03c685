"""A pickle names the module of each class and function in it. This keeps the names of earlier releases importable."""

import functools
import importlib
import sys
from types import ModuleType

# For each module that stored pickles name: each name in it, and where that is today.
_MOVED = {
    "shifts": {"Turn": "optim.gradient_source.NextGradient", "Message": "kernels.hashing.Purpose"},
    "trainers": {"Fit": "integrations.fit.Fit", "EvaluationWeights": "integrations.fit.EvaluationWeights"},
    "distributed": {},
    "distributed.ddp": {"shift_hook": "engine.state.shift_hook"},
    "distributed.hook": {"shift_hook": "engine.state.shift_hook"},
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
    "hooks.ddp": {"shift_hook": "engine.state.shift_hook"},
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


def _find(path: str, moved: dict[str, str], name: str) -> object:
    if name not in moved:
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    module, _, name = moved[name].rpartition(".")
    return getattr(importlib.import_module(f"torch_acgd.{module}"), name)
