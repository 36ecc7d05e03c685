"""Each rank averages the segments that it owns, and then sends a compressed reply with those averages to all.

A rank's traffic and decoding stay flat as ranks are added, but the gradient is compressed twice. No theorem
covers that.
"""

from typing import Any

from torch import Tensor
from torch.futures import Future

from ...kernels.hashing import Purpose
from ..communicator import Communicator
from ..messages.layout import Segments, group_by_owner
from ..messages.packing import Packing
from ..messages.shifts import Placement, ShiftSpec
from ..messages.stage import Stage
from ..streams import new_future, on_side_stream
from .base import Exchange, Reduction, start_collective


class TwoStage(Exchange):
    name = "two_stage"
    shifts = (
        ShiftSpec("own", Placement.PER_RANK),
        ShiftSpec("mean", Placement.SHARDED, average_of="own"),
        ShiftSpec("downlink", Placement.REPLICATED),  # the shift of the replies
    )
    sharded = True
    stage_count = 2
    _under_way: Any = None  # the reduction, the first stage's Work and the result, until `finish`

    @staticmethod
    def variance(omega: float, world_size: int) -> float:
        return omega / world_size + omega * (1 + omega / world_size)

    def build_stages(self, segments: Segments, like: Tensor) -> list[Stage]:
        rank, world_size = self.rank, self.world_size
        by_owner = group_by_owner(segments, world_size)
        all_shards, my_shard = Packing(by_owner, like), [by_owner[rank]]
        self._owned = [slice(segment.offset, segment.offset + segment.numel) for segment in by_owner[rank]]
        to_owners = Stage(all_shards, Packing(my_shard, like, sharded_shifts=True), rank, world_size)
        my_reply, all_replies = (Packing(messages, like, reply=True) for messages in (my_shard, by_owner))
        return [to_owners, Stage(my_reply, all_replies, rank, world_size, answers=to_owners)]

    def send(self, reduction: Reduction, comm: Communicator) -> Future[Tensor]:
        result = new_future(reduction.out.device)
        self._under_way = reduction, start_collective(self.stages[0], comm), result
        if comm.runs_on(reduction.out.device):  # see `on_arrival` for why a callback is avoided
            return result
        return result.then(lambda done: done.value())  # DDP would garble an exception set on `result` itself

    def finish(self, comm: Communicator) -> None:
        to_owners, reply = self.stages
        (reduction, work, result), self._under_way = self._under_way, None
        out, shifts, step = reduction.out, reduction.shifts, reduction.step
        # The reply relays the first stage's agreed flags, so that every rank moves its own shift as the owner moved
        # the mean.
        reply_step = step._replace(purpose=Purpose.REPLY)

        def decode() -> None:
            flags = reply.decode(out, shifts.get("downlink"), reply_step)
            to_owners.move_own(shifts.get("own"), step, flags)
            self._add_to_own(reduction, self.world_size)

        def resolve(done: Future[Tensor]) -> None:
            try:
                result.set_result(done.value())
            except Exception as error:
                result.set_exception(error)

        with on_side_stream(out.device, rejoin=False):  # whoever waits for `result` waits for this stream
            with self.meter.timing("wire"):
                work.wait()
            with self.meter.timing("decode"):
                agreed = to_owners.decode(out, shifts.get("mean"), step)
                self._add_to_own(reduction, -self.world_size)
            with self.meter.timing("encode"):
                reply.encode(out, shifts.get("downlink"), reply_step, relayed=agreed)
            arrived = self.on_arrival(start_collective(reply, comm), out, decode, comm=comm)
            if comm.runs_on(out.device):
                result.set_result(arrived.wait())
            else:
                arrived.add_done_callback(resolve)

    def _add_to_own(self, reduction: Reduction, times: int) -> None:
        """Only the owner knows the error of its reply, so that error counts as its own part in the average."""
        if reduction.own is not None:
            for stretch in self._owned:
                reduction.own[stretch].add_(reduction.out[stretch], alpha=times)
