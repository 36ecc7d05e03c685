"""Each rank gets the average of one row of a tensor that has a row for each rank. FSDP2 needs no more than that."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.futures import Future

from ...kernels.hashing import derive
from ...utils.dtypes import working_dtype
from ..communicator import Communicator
from ..messages.layout import Layout, Segment, Segments, ShiftGroup, TensorSpec, group_by_owner
from ..messages.packing import Packing
from ..messages.shifts import Placement, ShiftSpec
from ..messages.stage import Stage
from ..streams import new_future
from .base import Exchange, Reduction, start_collective


class ReduceScatter(Exchange):
    name = "reduce_scatter"
    shifts = (ShiftSpec("own", Placement.PER_RANK), ShiftSpec("mean", Placement.SHARDED, average_of="own"))
    sharded = returns_shard = True

    @classmethod
    def layout(cls, specs: Sequence[TensorSpec], world_size: int) -> Layout:
        """The parts of each of `specs` describe one row."""
        layout = Layout([], {})
        for index, (numel, dtype, device, parts, shifted, _) in enumerate(specs):
            width = numel // world_size
            layout.segments.append([])
            for row in range(world_size):
                segment = Segment(width, derive(index, row), shift_group=index, shifted=shifted, parts=parts)
                segment = segment._replace(owner=row, offset=row * width, shift_offset=row * width)
                layout.segments[index].append(segment)
            if shifted:
                layout.groups[index] = ShiftGroup(device, working_dtype(dtype), numel, [width] * world_size)
        return layout

    def build_stages(self, segments: Segments, like: Tensor) -> list[Stage]:
        by_owner = group_by_owner(segments, self.world_size)
        mine = by_owner[self.rank]
        in_shard = [segment._replace(offset=segment.offset - mine[0].offset) for segment in mine]
        incoming = Packing([in_shard], like, sharded_shifts=True)
        return [Stage(Packing(by_owner, like), incoming, self.rank, self.world_size)]

    def send(self, reduction: Reduction, comm: Communicator) -> Future[Tensor]:
        stage, shifts, step = self.stages[0], reduction.shifts, reduction.step
        # No reply will tell this rank what each owner decided. So all owners get the same flags, and decide alike.
        stage.level_flags()
        with self.meter.timing("wire"):
            start_collective(stage, comm).wait()  # FSDP2 reads the result at once, on this stream
        with self.meter.timing("decode"):
            agreed = stage.decode(reduction.out, shifts.get("mean"), step)
            if repeated := [flags.repeat(self.world_size) for flags in stage.incoming.split(agreed)]:
                stage.move_own(shifts.get("own"), step, torch.cat(repeated))
        result = new_future(reduction.out.device)
        result.set_result(reduction.out)
        return result
