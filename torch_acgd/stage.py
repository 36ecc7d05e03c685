"""A stage: encode, one collective, decode, move the shifts. Every exchange is one or two stages.

A message is what one rank sends another. For each segment it holds a payload of compressed bytes, a flag, and two
peaks: the largest entries of the gradient and of its difference from the shift. From the peaks, all ranks can tell
a stale shift.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from . import kernels
from .kernels.flags import largest_peaks
from .kernels.formats import round_up
from .kernels.hashing import derive
from .kernels.plan import FLAG, PEAKS, Combining, Encoding, JoinedPlan, PackedSegment, Plan, Role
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
    def guards_shifts(self) -> bool:
        return self.shift_rate.practical and self.rate > 0

    @property
    def rate(self) -> float:
        return self.shift_rate.value if self.gradient.moves_shifts else 0.0


class Packing:
    """Messages laid end to end in bytes.

    A message is its segments' payloads, then two fp32 peaks for each that is compressed, and then a flag for each.
    The peaks are the largest magnitudes of the gradient and of its difference from the shift.

    The messages carry values of `like`'s dtype. With `sharded_shifts`, they address the owner's shard of a shift.
    A `reply` has the same plans and flags as the message that it answers, but may have other compressors.
    """

    def __init__(
        self, messages: Sequence[Segments], like: Tensor, sharded_shifts: bool = False, reply: bool = False
    ) -> None:
        codecs: dict[int, Any] = {}
        chosen: list[Any] = [UNCOMPRESSED]  # a list, since a user's compressor may be unhashable
        packed: defaultdict[tuple[int, Role], list[PackedSegment]] = defaultdict(list)  # by index in `chosen`
        self.lengths: list[int] = []
        position = 0
        for segments in messages:
            as_sent = [s._replace(compressor=s.reply) if reply and s.reply else s for s in segments]
            sizes = [round_up(segment.nbytes(like.dtype), 8) for segment in as_sent]
            peaks = (position + sum(sizes)) // 8
            first_flag = 8 * (peaks + sum(segment.compressor != UNCOMPRESSED for segment in segments))
            for flag, (s, sent, size) in enumerate(
                zip(segments, as_sent, sizes, strict=True), start=first_flag
            ):
                if s.compressor not in chosen:
                    chosen.append(s.compressor)
                index = chosen.index(s.compressor)
                codecs[index], shift = sent.compressor, s.shard_offset if sharded_shifts else s.shift_offset
                segment = PackedSegment(s.numel, s.offset, shift, position, flag, s.salt, s.width)
                position += size
                if s.compressor == UNCOMPRESSED:
                    packed[index, Role.UNCOMPRESSED].append(segment)
                else:
                    role = Role.SHIFTED if s.shifted else Role.UNSHIFTED
                    packed[index, role].append(segment._replace(peaks=peaks))
                    peaks += 1
            position = round_up(first_flag + max(1, len(segments)), 8)  # a message is never empty
            self.lengths.append(position - sum(self.lengths))
        # There is a plan for each compressor. The uncompressed segments, whose flags are not read, join the first.
        parts: defaultdict[int, dict[Role, Plan]] = defaultdict(dict)
        for (index, role), members in packed.items():
            parts[max(1, index)][role] = Plan(codecs[index], like.dtype, members)
        self.plans = [JoinedPlan(parts[index]) for index in sorted(parts)]
        self.flagged = sum(plan.flagged for plan in self.plans)
        self.device = like.device

    def split(self, flags: Tensor) -> Sequence[Tensor]:
        """The flags of each plan."""
        if len(self.plans) == 1:  # splitting would only cost time
            return [flags]
        return flags.split_with_sizes([plan.flagged for plan in self.plans])


class Stage:
    """One bucket's trip over the network. It keeps its buffers, so a step allocates nothing large.

    `outgoing` is one message for each rank, or a single one that all get. `incoming` is one message from each rank,
    or a single one if all send the same segments, which are then averaged. A stage that is `simulated` sends nothing:
    it decodes the very buffer that it encoded. `send_buffer` lends it memory that is free by then, if it fits.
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
        size = self._send_sizes[0] if self._gathers else sum(self._send_sizes)
        if send_buffer is None or send_buffer.numel() != size:
            send_buffer = torch.zeros(size, dtype=torch.uint8, device=outgoing.device)
        receive_buffer = send_buffer if simulated else send_buffer.new_zeros(sum(self._receive_sizes))
        self.sent = send_buffer.view(-1, sum(outgoing.lengths))
        self._written = self.sent if simulated else self.sent[:1]  # `send` fills any further rows
        self.received = receive_buffer.view(-1, sum(incoming.lengths))

    def encode(self, values: Tensor, shift: Tensor | None, step: Step, relayed: Tensor | None = None) -> None:
        """Write C(values - shift) into `sent`. Both are flat, or have a row for each simulated worker.

        The message can pass on the `relayed` flags that an earlier stage agreed on, in place of its own.
        """
        values, shift = _as_rows(values), None if shift is None else _as_rows(shift)
        plans, rate = self.outgoing.plans, step.rate if step.guards_shifts and relayed is None else 0.0
        passed_on = [None] * len(plans) if relayed is None else self.outgoing.split(relayed)
        for plan, flags in zip(plans, passed_on, strict=True):
            job = Encoding(plan, step.message_seed, self._seed_rank, values, self._written, shift)
            kernels.encode(job._replace(scale=step.loss_scale, guarded_rate=rate, relayed=flags))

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
        wire, packing = self.received, self.incoming
        flags = wire.new_empty(packing.flagged)
        for plan, agreed in zip(packing.plans, packing.split(flags), strict=True):
            job = Combining(
                plan, step.message_seed, 0, wire, out, scale=step.loss_scale, flags=agreed, agrees=True
            )
            if mean is not None:
                job = job._replace(mean=mean, rate=step.rate, guarded=step.guards_shifts)
                job = job._replace(own=None if own is None else _as_rows(own), own_row=self._seed_rank)
            kernels.combine(job)
        return flags

    def move_own(self, own: Tensor | None, step: Step, flags: Tensor) -> None:
        """Move this rank's shift by the messages that it sent, given the agreed flags of their segments.

        If the flags were relayed, it does not matter whether the message that brought them overflowed.
        """
        for plan, agreed in zip(self.outgoing.plans, self.outgoing.split(flags), strict=True):
            # The average of one message is that message, so the kernel can treat `own` as a mean shift.
            if own is not None and Role.SHIFTED in plan.parts:
                job = Combining(plan, step.message_seed, self._seed_rank, self._written, out=None, mean=own)
                kernels.combine(job._replace(rate=step.rate, flags=agreed, as_relayed=True))

    def level_flags(self) -> None:
        """Give all messages the largest of their flags and peaks. They must have segments of the same sizes."""
        messages = self.sent.view(len(self.outgoing.lengths), -1)
        for plan in self.incoming.plans:
            positions = plan.column(FLAG, messages.device)
            messages.index_copy_(
                1, positions, messages.index_select(1, positions).amax(0).expand(len(messages), -1)
            )
            if shifted := plan.parts.get(Role.SHIFTED):
                pairs = largest_peaks(shifted, messages).view(torch.int64).expand(len(messages), -1)
                messages.view(torch.int64).index_copy_(1, shifted.column(PEAKS, messages.device), pairs)


def _as_rows(tensor: Tensor) -> Tensor:
    return tensor.unsqueeze(0) if tensor.dim() == 1 else tensor
