"""An earlier import path."""

from .fsdp import ShardedShiftState as ShardedShiftState
