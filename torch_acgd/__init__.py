"""Accelerated, compressed gradient descent for PyTorch.

In a DDP script::

    optimizer = ADIANA(model.parameters())
    torch_acgd.register(model, optimizer)
"""

from . import compressors, prox
from .distributed.ddp import ShiftState, shift_hook
from .distributed.registration import register
from .distributed.state import RankState
from .distributed.stats import Stats
from .optim.acgd import ACGD
from .optim.adiana import ADIANA
from .optim.descent import CGD, DCGD, DIANA
from .simulation import SimulatedWorkers

__version__ = "0.1.0"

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
