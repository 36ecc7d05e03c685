"""Each rank gets the average of one row of a tensor that has a row for each rank. FSDP2 needs no more than that."""

from collections.abc import Sequence

from torch import Tensor
from torch.futures import Future

from ...kernels.formats import working_dtype
from ...kernels.hashing import derive
from ...layout import UNCOMPRESSED, Choices, Layout, Segment, Segments, ShiftGroup
from ...shifts import Placement, ShiftSpec
from ...stage import Packing, Stage
from ..collectives import Group, new_future
from .base import Exchange, Reduction


class ReduceScatter(Exchange):
    name = "reduce_scatter"
    shifts = (ShiftSpec("own", Placement.PER_RANK), ShiftSpec("mean", Placement.SHARDED, average_of="own"))
    sharded = returns_shard = True

    @classmethod
    def layout(cls, tensors: Sequence[Tensor], choices: Choices, world_size: int) -> Layout:
        layout = Layout([], {})
        for index, (tensor, compressor) in enumerate(zip(tensors, choices, strict=True)):
            width = tensor.shape[1]
            layout.segments.append([])
            for row in range(world_size):
                segment = Segment(width, derive(index, row), compressor, shift_group=index, owner=row)
                layout.segments[index].append(segment._replace(offset=row * width, shift_offset=row * width))
            if compressor != UNCOMPRESSED:
                dtype = working_dtype(tensor.dtype)
                layout.groups[index] = ShiftGroup(tensor.device, dtype, tensor.numel(), [width] * world_size)
        return layout

    def build_stages(self, segments: Segments, like: Tensor) -> list[Stage]:
        outgoing = Packing([[segment] for segment in segments], like)
        incoming = Packing([[segments[self.rank]._replace(offset=0)]], like, sharded_shifts=True)
        return [Stage(outgoing, incoming, self.rank, self.world_size)]

    def send(self, reduction: Reduction, group: Group) -> Future[Tensor]:
        stage, shifts, step = self.stages[0], reduction.shifts, reduction.step
        # No reply will tell this rank what each owner decided. So all owners get its largest flag, and decide alike.
        if len(positions := stage.outgoing.flag_positions):
            stage.sent[0, positions] = stage.sent[0, positions].max()
        with self.meter.timing("wire"):
            stage.send(group).wait()  # FSDP2 reads the result at once, on this stream
        with self.meter.timing("decode"):
            agreed = stage.decode(reduction.out, shifts.get("mean"), step)
            stage.move_own(shifts.get("own"), step, agreed.repeat(self.world_size))
        result = new_future(reduction.out.device)
        result.set_result(reduction.out)
        return result
