"""An earlier import path, which pickled DDP models also refer to."""

from .ddp import ShiftState as ShiftState
from .ddp import shift_hook as shift_hook
