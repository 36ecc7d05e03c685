"""Every rank decodes every rank's message. This is the paper's algorithm, and its traffic grows with the ranks."""

from torch import Tensor

from ..messages.layout import Segments
from ..messages.packing import Packing
from ..messages.shifts import Placement, ShiftSpec
from ..messages.stage import Stage
from .base import Exchange


class AllGather(Exchange):
    name = "all_gather"
    shifts = (ShiftSpec("own", Placement.PER_RANK), ShiftSpec("mean", Placement.REPLICATED, average_of="own"))
    follows_paper = True

    def build_stages(self, segments: Segments, like: Tensor) -> list[Stage]:
        message = Packing([segments], like)
        return [Stage(message, message, self.rank, self.world_size)]
