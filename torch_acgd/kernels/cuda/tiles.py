"""Cuts a plan into tiles, one for each program of a launch, and keeps their table on the device."""

import numpy as np
import torch

from ..formats import BLOCK
from ..plan import NUMEL, PackedSegment, Plan, to_device

TILE_BLOCKS = 2
TILE = TILE_BLOCKS * BLOCK
# A segment's row in the table is its row in the plan, then its role, and then the number of its first tile.
ROLE, FIRST_TILE, COLUMNS = (len(PackedSegment._fields) + extra for extra in range(3))


class Tiles:
    def __init__(self, plan: Plan, device: torch.device) -> None:
        counts = -(-plan.table[:, NUMEL] // TILE)
        roles = [role for role, part in plan.parts.items() for _ in part.segments]
        parts = [
            np.column_stack([plan.table, roles, counts.cumsum() - counts]).ravel(),
            np.repeat(np.arange(len(counts)), counts),  # each tile's segment
        ]
        self._memory = to_device(torch.from_numpy(np.concatenate(parts, dtype=np.int64)), device)
        # Under Triton's interpreter the device is the CPU.
        self._uploaded = torch.cuda.current_stream(device).record_event() if device.type == "cuda" else None
        self._streams: set[torch.cuda.Stream] = set()
        self.table, self.segments = self._memory.split([len(part) for part in parts])
        self.count = len(self.segments)

    def share_with_current_stream(self) -> None:
        """Decoding runs on another stream. Each must see the upload, and hold the memory while it reads."""
        if self._uploaded is None:
            return
        stream = torch.cuda.current_stream(self._memory.device)
        if stream not in self._streams:
            stream.wait_event(self._uploaded)
            self._memory.record_stream(stream)
            self._streams.add(stream)


def tiles_of(plan: Plan, device: torch.device) -> Tiles:
    """The plan's tiles, ready for use on the current stream."""
    key = (Tiles, device)
    tiles = plan.prepared.get(key) or plan.prepared.setdefault(key, Tiles(plan, device))
    tiles.share_with_current_stream()
    return tiles
