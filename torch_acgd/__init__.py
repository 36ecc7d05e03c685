"""Accelerated, compressed gradient descent for PyTorch.

In a DDP script::

    state = torch_acgd.register(model, optimizer, local_steps="auto")
    ...  # the training loop
    state.synchronize()
"""

from . import compressors, migrations, prox
from .diagnostics.stats import Stats
from .hooks.ddp import shift_hook
from .optim.acgd import ACGD
from .optim.adiana import ADIANA
from .optim.descent import CGD, DCGD, DIANA
from .optim.simulation import SimulatedWorkers
from .registration import register
from .shift_state import ShiftState
from .state import RankState

migrations.install()

__version__ = "0.2.0"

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
