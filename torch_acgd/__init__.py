"""Accelerated, compressed gradient descent for PyTorch.

In a DDP script::

    state = torch_acgd.register(model, optimizer, local_steps="auto")
    ...  # the training loop
    state.synchronize()
"""

from . import compressors, prox
from .engine.registration import ShiftState, register
from .engine.state import RankState, shift_hook
from .engine.stats import Stats
from .optim.acgd import ACGD
from .optim.adiana import ADIANA
from .optim.descent import CGD, DCGD, DIANA
from .optim.simulation import SimulatedWorkers
from .utils import migrations

migrations.install()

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
