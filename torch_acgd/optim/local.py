"""An earlier import path."""

from ..simulation import SimulatedWorkers as SimulatedWorkers
