"""Each rank gets the average of one row of a tensor that has a row for each rank. FSDP2 needs no more than that."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.futures import Future

from ...kernels.formats import working_dtype
from ...kernels.hashing import derive
from ...layout import Contents, Layout, Segment, Segments, ShiftGroup, group_by_owner
from ...packing import Packing
from ...shifts import Placement, ShiftSpec
from ...stage import Stage
from ..collectives import Group, new_future
from .base import Exchange, Reduction


class ReduceScatter(Exchange):
    name = "reduce_scatter"
    shifts = (ShiftSpec("own", Placement.PER_RANK), ShiftSpec("mean", Placement.SHARDED, average_of="own"))
    sharded = returns_shard = True

    @classmethod
    def layout(cls, tensors: Sequence[Tensor], contents: Sequence[Contents], world_size: int) -> Layout:
        """The parts of `contents` describe one row."""
        layout = Layout([], {})
        for index, (tensor, (parts, shifted)) in enumerate(zip(tensors, contents, strict=True)):
            width = tensor.shape[1]
            layout.segments.append([])
            for row in range(world_size):
                segment = Segment(width, derive(index, row), shift_group=index, shifted=shifted, parts=parts)
                segment = segment._replace(owner=row, offset=row * width, shift_offset=row * width)
                layout.segments[index].append(segment)
            if shifted:
                dtype = working_dtype(tensor.dtype)
                layout.groups[index] = ShiftGroup(tensor.device, dtype, tensor.numel(), [width] * world_size)
        return layout

    def build_stages(self, segments: Segments, like: Tensor) -> list[Stage]:
        by_owner = group_by_owner(segments, self.world_size)
        mine = by_owner[self.rank]
        in_shard = [segment._replace(offset=segment.offset - mine[0].offset) for segment in mine]
        incoming = Packing([in_shard], like, sharded_shifts=True)
        return [Stage(Packing(by_owner, like), incoming, self.rank, self.world_size)]

    def send(self, reduction: Reduction, group: Group) -> Future[Tensor]:
        stage, shifts, step = self.stages[0], reduction.shifts, reduction.step
        # No reply will tell this rank what each owner decided. So all owners get the same flags, and decide alike.
        stage.level_flags()
        with self.meter.timing("wire"):
            stage.send(group).wait()  # FSDP2 reads the result at once, on this stream
        with self.meter.timing("decode"):
            agreed = stage.decode(reduction.out, shifts.get("mean"), step)
            if repeated := [flags.repeat(self.world_size) for flags in stage.incoming.split(agreed)]:
                stage.move_own(shifts.get("own"), step, torch.cat(repeated))
        result = new_future(reduction.out.device)
        result.set_result(reduction.out)
        return result
