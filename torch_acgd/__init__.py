"""Accelerated, compressed gradient descent for PyTorch.

In a DDP script::

    optimizer = ADIANA(model.parameters())
    torch_acgd.register(model, optimizer)
"""

from . import compressors, prox
from .distributed.hook import ShiftState, shift_hook
from .distributed.registration import register
from .distributed.stats import Stats
from .optim.acgd import ACGD
from .optim.adiana import ADIANA
from .optim.descent import CGD, DCGD, DIANA
from .optim.local import SimulatedWorkers

__version__ = "0.1.0"

__all__ = [
    "ACGD",
    "ADIANA",
    "CGD",
    "DCGD",
    "DIANA",
    "ShiftState",
    "SimulatedWorkers",
    "Stats",
    "compressors",
    "prox",
    "register",
    "shift_hook",
]
