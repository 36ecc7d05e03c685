"""Accelerated, compressed gradient descent for PyTorch.

In a DDP script::

    state = torch_acgd.register(model, optimizer, local_steps="auto")

Or leave the script as it is, and start it with ``torch-acgd run``.
"""

import importlib
from typing import TYPE_CHECKING

from .utils import moved

if TYPE_CHECKING:
    from . import compressors, prox
    from .engine.registration import ShiftState, register
    from .engine.state import RankState, shift_hook
    from .engine.stats import Stats
    from .optim.acgd import ACGD
    from .optim.adiana import ADIANA
    from .optim.descent import CGD, DCGD, DIANA
    from .optim.simulation import SimulatedWorkers

moved.install()

__version__ = "0.3.0.dev0"

__all__ = [
    "ACGD",
    "ADIANA",
    "CGD",
    "DCGD",
    "DIANA",
    "RankState",
    "ShiftState",
    "SimulatedWorkers",
    "Stats",
    "compressors",
    "prox",
    "register",
    "shift_hook",
]
_HOMES = {
    "engine.registration": ("ShiftState", "register"),
    "engine.state": ("RankState", "shift_hook"),
    "engine.stats": ("Stats",),
    "optim.acgd": ("ACGD",),
    "optim.adiana": ("ADIANA",),
    "optim.descent": ("CGD", "DCGD", "DIANA"),
    "optim.simulation": ("SimulatedWorkers",),
}


def _import_on_first_use(name: str) -> object:
    """The launcher is part of this package, and must start without importing torch."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"{__name__}.{home or name}")
    return globals().setdefault(name, getattr(module, name) if home else module)


globals().update(__getattr__=_import_on_first_use, __dir__=lambda: sorted({*globals(), *__all__}))
