"""What every exchange declares, and what it does unless it says otherwise.

Collectives start only in the caller's thread, in bucket order. Their callbacks decode, and never wait.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.futures import Future

from ..communicator import Communicator
from ..errors import find_windows
from ..messages.layout import Layout, Segments, TensorSpec, cut_tensors, with_places
from ..messages.shifts import ShiftSpec
from ..messages.stage import Stage, Step
from ..meter import Meter
from ..streams import new_future, on_side_stream


class Reduction(NamedTuple):
    """One bucket in one step."""

    exchange: "Exchange"
    values: Tensor  # this rank's, flat
    out: Tensor  # takes the average; it may be `values`
    shifts: Mapping[str, Tensor]  # by their names in `Exchange.shifts`; empty if there are none
    step: Step
    # If it is given, it takes this rank's part in the average. The mean of the ranks' parts is exactly `out`.
    own: Tensor | None = None


def start_collective(stage: Stage, comm: Communicator) -> Any:
    """Send what `stage` has encoded, and return the Work."""
    if stage.gathers:
        return comm.all_gather(*stage.to_send(), async_op=True)
    return comm.all_to_all(*stage.to_send(), stage.receive_sizes, stage.send_sizes, async_op=True)


class Exchange:
    """The class declares a way to average over the ranks. An instance carries one bucket, step after step.

    From `shifts` follow the buffers, what is saved, what the ranks compare after a load and what `drift()` measures.
    A `sharded` exchange packs one message for each owner, and the incoming one with ``sharded_shifts=True``. It must
    override `send`, share the averages and the flags, and call `Stage.move_own`. One that communicates outside its
    stages overrides `bytes_sent`. ACGD sizes its steps by `variance`.

    An instance must not keep the communicator. Callbacks keep it alive on gloo's threads, and a thread that drops
    the last reference to its own process group aborts the process.
    """

    name: ClassVar[str]
    shifts: ClassVar[Sequence[ShiftSpec]] = ()  # the methods below use "own" and "mean", or none
    sharded: ClassVar[bool] = False  # each segment is averaged on its owner, and not on all ranks
    returns_shard: ClassVar[bool] = False  # a rank gets only the averages of the segments that it owns
    follows_paper: ClassVar[bool] = False  # the theorems cover it, so `from_theory` may use it
    stage_count: ClassVar[int] = 1  # for the benchmark's forecasts

    def __init_subclass__(cls) -> None:
        names = {spec.name for spec in cls.shifts}
        if cls.send is Exchange.send and (cls.sharded or names not in (set(), {"own", "mean"})):
            raise TypeError(f"{cls.__name__} must override send, which knows no shards and no other shifts.")

    def __init__(self, segments: Segments, like: Tensor, rank: int, world_size: int, meter: Meter) -> None:
        self.rank, self.world_size, self.meter = rank, world_size, meter
        self.windows = find_windows(segments)  # where the error is sampled
        self.stages = self.build_stages(with_places(segments), like)

    @staticmethod
    def variance(omega: float, world_size: int) -> float:
        """The omega of the average that comes out, if all ranks put in the same values."""
        return omega / world_size

    @classmethod
    def layout(cls, specs: Sequence[TensorSpec], world_size: int) -> Layout:
        return cut_tensors(specs, owners=world_size if cls.sharded else 1)

    def build_stages(self, segments: Segments, like: Tensor) -> list[Stage]:
        return []

    def bytes_sent(self, values: Tensor) -> int:
        return sum(stage.bytes_sent for stage in self.stages)

    def encode(self, reduction: Reduction) -> None:
        """Prepare this rank's messages."""
        if self.stages:
            self.stages[0].encode(reduction.values, reduction.shifts.get("own"), reduction.step)
        if self.stages and reduction.own is not None:
            self.stages[0].decode_own(reduction.own, reduction.step)

    def send(self, reduction: Reduction, comm: Communicator) -> Future[Tensor]:
        """Start the first collective. The future holds `reduction.out` once that is filled."""
        stage, out = self.stages[0], reduction.out
        own, mean = reduction.shifts.get("own"), reduction.shifts.get("mean")
        return self.on_arrival(
            start_collective(stage, comm),
            out,
            lambda: stage.decode(out, mean, reduction.step, own),
            comm=comm,
        )

    def finish(self, comm: Communicator) -> None:
        """Start any further collective. It is called after the next bucket was sent, or at the end of the step."""

    def on_arrival(
        self, work: Any, out: Tensor, decode: Callable[[], object], comm: Communicator
    ) -> Future[Tensor]:
        """Call `decode` once `work`, a collective of `comm`, has completed, and then resolve to `out`."""
        start = time.perf_counter()

        def timed_decode() -> None:
            with torch.no_grad(), self.meter.timing("decode"):
                decode()

        def callback(done: Future[Any]) -> Tensor:
            done.value()  # raises if the collective failed
            self.meter.add_seconds("wire", time.perf_counter() - start)
            with on_side_stream(out.device, rejoin=True):
                timed_decode()
            return out

        if not comm.runs_on(out.device):
            return work.get_future().then(callback)
        # A callback would take its stream from the pool that NCCL's comes from, and so could hold NCCL up.
        result = new_future(out.device)
        with on_side_stream(out.device, rejoin=False):
            with self.meter.timing("wire"):
                work.wait()
            timed_decode()
            result.set_result(out)
        return result
