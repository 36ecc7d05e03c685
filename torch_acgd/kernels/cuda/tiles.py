"""Cuts a plan into tiles, one for each program of a launch, and keeps their table on the device."""

from collections.abc import Callable

import numpy as np
import torch

from ..formats import BLOCK
from ..plan import FLAG, NUMEL, WIDTH, PackedSegment, Plan

TILE_BLOCKS = 2
TILE = TILE_BLOCKS * BLOCK
TILE_LINES = 32  # rows or columns, while `balanced` finds their scales
# A segment's row in the table is its row in the plan, and then the number of its first tile.
FIRST_TILE = len(PackedSegment._fields)


Cut = Callable[[np.ndarray], np.ndarray]  # from a plan's table to each segment's number of tiles


def by_values(table: np.ndarray) -> np.ndarray:
    return -(-table[:, NUMEL] // TILE)


def by_rows(table: np.ndarray) -> np.ndarray:
    return -(-table[:, NUMEL] // (table[:, WIDTH] * TILE_LINES))


def by_columns(table: np.ndarray) -> np.ndarray:
    return -(-table[:, WIDTH] // TILE_LINES)


class Tiles:
    def __init__(self, plan: Plan, device: torch.device, cut: Cut) -> None:
        counts = cut(plan.table)
        parts = [
            np.column_stack([plan.table, counts.cumsum() - counts]).ravel(),
            np.repeat(np.arange(len(counts)), counts),  # each tile's segment
            plan.table[:, FLAG],
        ]
        self._memory = torch.from_numpy(np.concatenate(parts, dtype=np.int64))
        self._uploaded: torch.cuda.Event | None = None
        self._streams: set[torch.cuda.Stream] = set()
        if device.type == "cuda":  # under Triton's interpreter it is the CPU
            self._memory = self._memory.pin_memory().to(device, non_blocking=True)
            self._uploaded = torch.cuda.current_stream(device).record_event()
        self.table, self.segments, self.flags = self._memory.split([len(part) for part in parts])
        self.count = len(self.segments)

    def share_with_current_stream(self) -> None:
        """Callbacks run on streams of their own. Each must see the upload, and hold the memory while it reads."""
        if self._uploaded is None:
            return
        stream = torch.cuda.current_stream(self._memory.device)
        if stream not in self._streams:
            stream.wait_event(self._uploaded)
            self._memory.record_stream(stream)
            self._streams.add(stream)


def tiles_of(plan: Plan, device: torch.device, cut: Cut = by_values) -> Tiles:
    """The plan's tiles, ready for use on the current stream."""
    key = (cut, device)
    tiles = plan.prepared.get(key) or plan.prepared.setdefault(key, Tiles(plan, device, cut))
    tiles.share_with_current_stream()
    return tiles
