"""A stage: encode, one collective, decode, move the shifts. Every exchange is one or two stages."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from . import kernels
from .kernels.formats import round_up
from .kernels.hashing import derive
from .kernels.plan import Combining, Encoding, PackedSegment, Plan
from .layout import UNCOMPRESSED, Segments
from .shifts import ShiftRate
from .sources import NextGradient

# The first is the newer name of the second.
_all_gather: Any = getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor


class Step(NamedTuple):
    """What all workers must agree on to read each other's messages and move their shifts alike."""

    seed: int
    number: int
    gradient: NextGradient
    shift_rate: ShiftRate
    loss_scale: Tensor | None = None

    @property
    def message_seed(self) -> int:
        return derive(self.seed, self.number, self.gradient.purpose)

    @property
    def rate(self) -> float:
        return self.shift_rate.value if self.gradient.moves_shifts else 0.0


class Packing:
    """Messages laid end to end in bytes. A message is its segments' payloads, and then a flag for each.

    The messages carry values of `like`'s dtype. With `sharded_shifts`, they address the owner's shard of a shift.
    """

    def __init__(self, messages: Sequence[Segments], like: Tensor, sharded_shifts: bool = False) -> None:
        codecs: list[Any] = [UNCOMPRESSED]  # a list, since a user's compressor may be unhashable
        packed: defaultdict[int, list[PackedSegment]] = defaultdict(list)  # by index in `codecs`
        self.lengths: list[int] = []
        position = 0
        for segments in messages:
            sizes = [round_up(s.compressor.nbytes(s.numel, like.dtype), 8) for s in segments if s.compressor]
            first_flag = position + sum(sizes)
            for flag, (segment, size) in enumerate(zip(segments, sizes, strict=True), start=first_flag):
                if segment.compressor not in codecs:
                    codecs.append(segment.compressor)
                shift = segment.shard_offset if sharded_shifts else segment.shift_offset
                entry = PackedSegment(segment.numel, segment.offset, shift, position, flag, segment.salt)
                packed[codecs.index(segment.compressor)].append(entry)
                position += size
            position = round_up(first_flag + max(1, len(segments)), 8)  # a message is never empty
            self.lengths.append(position - sum(self.lengths))
        # The kernels take one plan at a call. Uncompressed segments have no shifts, and their flags are not read.
        self.uncompressed, *self.compressed = (Plan(c, like.dtype, packed[i]) for i, c in enumerate(codecs))
        positions = [plan.flag_positions(like.device) for plan in self.compressed]
        self.flag_positions = torch.cat(positions) if positions else like.new_empty(0, dtype=torch.long)
        self.device = like.device


class Stage:
    """One bucket's trip over the network. It keeps its buffers, so a step allocates nothing large.

    `outgoing` is one message for each rank, or a single one that all get. `incoming` is one message from each rank,
    or a single one if all send the same segments, which are then averaged. A stage that is `simulated` sends nothing:
    it decodes the very buffer that it encoded. `send_buffer` lends it memory that is free by then.
    """

    def __init__(
        self,
        outgoing: Packing,
        incoming: Packing,
        rank: int,
        world_size: int,
        *,
        simulated: bool = False,
        send_buffer: Tensor | None = None,
    ) -> None:
        self.outgoing, self.incoming = outgoing, incoming
        same_to_all, averages = len(outgoing.lengths) == 1, len(incoming.lengths) == 1
        self._send_sizes = outgoing.lengths * world_size if same_to_all else outgoing.lengths
        self._receive_sizes = incoming.lengths * world_size if averages else incoming.lengths
        self.bytes_sent = sum(self._send_sizes) - self._send_sizes[rank]
        # Messages that are averaged need random numbers of their own. The others differ in their salts already.
        self._seed_rank = rank if averages else 0
        # gloo's all-gather allocates its whole output at each call, so on a CPU an all-to-all takes its place.
        self._gathers = same_to_all and averages and outgoing.device.type != "cpu" and not simulated
        if send_buffer is None:
            size = self._send_sizes[0] if self._gathers else sum(self._send_sizes)
            send_buffer = torch.zeros(size, dtype=torch.uint8, device=outgoing.device)
        receive_buffer = send_buffer if simulated else send_buffer.new_zeros(sum(self._receive_sizes))
        self.sent = send_buffer.view(-1, sum(outgoing.lengths))
        self._written = self.sent if simulated else self.sent[:1]  # `send` fills any further rows
        self.received = receive_buffer.view(-1, sum(incoming.lengths))

    def encode(self, values: Tensor, shift: Tensor | None, step: Step) -> None:
        """Write C(values - shift) into `sent`. Both are flat, or have a row for each simulated worker."""
        values, shift = _as_rows(values), None if shift is None else _as_rows(shift)
        wire, damped_rate = self._written, step.rate if step.shift_rate.damps_spikes else 0.0
        for plan in self.outgoing.compressed:
            job = Encoding(plan, step.message_seed, self._seed_rank, values, wire, shift, step.loss_scale)
            kernels.encode(job, damped_rate)
        if self.outgoing.uncompressed.segments:
            kernels.encode(Encoding(self.outgoing.uncompressed, seed=0, rank=0, values=values, wire=wire))

    def send(self, group: dist.ProcessGroup | None) -> Any:
        """Start the collective, and return its Work."""
        received, sent = self.received.view(-1), self.sent.view(-1)
        if self._gathers:
            return _all_gather(received, sent, group=group, async_op=True)
        self.sent[1:] = self.sent[0]  # copies a message that all ranks get; otherwise there is only one row
        sizes = (self._receive_sizes, self._send_sizes)
        return dist.all_to_all_single(received, sent, *sizes, group=group, async_op=True)

    def decode(self, out: Tensor, mean: Tensor | None, step: Step, own: Tensor | None = None) -> Tensor:
        """Write `mean` plus the average message to `out`, and move `mean`. Returns the agreed flags.

        If this rank's whole message is among those received, the same pass can move its shift `own`.
        """
        flags = self.received.index_select(1, self.incoming.flag_positions).amax(0)
        own = None if own is None else _as_rows(own)
        for plan, plan_flags in _with_flags(self.incoming, flags):
            job = Combining(plan, step.message_seed, 0, self.received, out, mean, own, flags=plan_flags)
            kernels.combine(job._replace(own_row=self._seed_rank, rate=step.rate, scale=step.loss_scale))
        if self.incoming.uncompressed.segments:
            job = Combining(self.incoming.uncompressed, seed=0, rank=0, wire=self.received, out=out)
            kernels.combine(job)
        return flags

    def move_own(self, own: Tensor | None, step: Step, flags: Tensor) -> None:
        """Move this rank's shift by the messages that it sent, given the agreed flags of their segments."""
        if own is None:
            return
        for plan, plan_flags in _with_flags(self.outgoing, flags):
            # The average of one message is that message, so the kernel can treat `own` as a mean shift.
            job = Combining(plan, step.message_seed, self._seed_rank, self._written, out=None, mean=own)
            kernels.combine(job._replace(rate=step.rate, flags=plan_flags))


def _as_rows(tensor: Tensor) -> Tensor:
    return tensor.unsqueeze(0) if tensor.dim() == 1 else tensor


def _with_flags(packing: Packing, flags: Tensor) -> "zip[tuple[Plan, Tensor]]":
    if len(packing.compressed) == 1:  # the usual case, in which splitting would only cost time
        return zip(packing.compressed, [flags], strict=True)
    counts = [len(plan.segments) for plan in packing.compressed]
    return zip(packing.compressed, flags.split_with_sizes(counts), strict=True)
