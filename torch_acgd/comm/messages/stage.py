"""A stage: encode, then decode and move the shifts. One collective lies between. An exchange has one or two stages.

A message is what one rank sends another. `Packing` says what it holds.
"""

import itertools
from collections.abc import Set
from typing import NamedTuple

import torch
from torch import Tensor

from ... import kernels
from ...kernels import zeros
from ...kernels.flags import largest_peaks
from ...kernels.formats import ceil_div
from ...kernels.hashing import Purpose, derive
from ...kernels.plan import FLAG, PEAKS, Combining, Encoding, Role, to_device
from .packing import STAMP_BYTES, Packing
from .shifts import ShiftRate


class Step(NamedTuple):
    """What all workers must agree on to read each other's messages and move their shifts alike."""

    seed: int
    number: int
    shift_rate: ShiftRate = ShiftRate(0.0, practical=True)
    purpose: Purpose = Purpose.GRADIENT_AT_X  # gives each message of one step random numbers of its own
    moves_shifts: bool = True
    loss_scale: Tensor | None = None
    stamped: bool = False  # the messages carry `number`, since nothing else checks that the ranks agree on it
    reads_stamps: bool = True  # on a GPU, that makes the host wait

    @property
    def message_seed(self) -> int:
        return derive(self.seed, self.number, self.purpose)

    @property
    def guards_shifts(self) -> bool:
        return self.shift_rate.practical and self.rate > 0

    @property
    def rate(self) -> float:
        return self.shift_rate.value if self.moves_shifts else 0.0


class Stage:
    """One bucket's trip over the network. It keeps its buffers, so a step allocates nothing large.

    `outgoing` describes one message for each rank, or a single message that all ranks get. `incoming` describes one
    message from each rank. If it describes only one, all ranks send the same segments, and those are averaged.
    A `simulated` stage sends nothing, and decodes the buffer that it encoded. A stage that `answers` an earlier one is
    the reply of a two-stage exchange, and reuses that one's buffers where it can.
    """

    def __init__(
        self,
        outgoing: Packing,
        incoming: Packing,
        rank: int,
        world_size: int,
        *,
        simulated: bool = False,
        answers: "Stage | None" = None,
    ) -> None:
        self.outgoing, self.incoming, self._answers = outgoing, incoming, answers
        same_to_all, averages = len(outgoing.lengths) == 1, len(incoming.lengths) == 1
        self.send_sizes = outgoing.lengths * world_size if same_to_all else outgoing.lengths
        self.receive_sizes = incoming.lengths * world_size if averages else incoming.lengths
        self.bytes_sent = sum(self.send_sizes) - self.send_sizes[rank]
        # Messages that are averaged need random numbers of their own. The others differ in their salts already.
        self._seed_rank = rank if averages else 0
        self._own_stamps = _stamp_positions(outgoing.lengths, outgoing.device)
        self._received_stamps = _stamp_positions(self.receive_sizes, outgoing.device)

        def buffer(sizes: list[int], free: Tensor | None = None) -> Tensor:
            if free is not None and free.numel() == sum(sizes):
                return free.view(-1)
            return torch.zeros(sum(sizes), dtype=torch.uint8, device=outgoing.device)

        still_needed = answers is None or any(Role.SHIFTED in plan.parts for plan in answers.outgoing.plans)
        self._arriving = buffer(self.receive_sizes, answers.sent if answers and not still_needed else None)
        self.received = self._arriving.view(-1, sum(incoming.lengths))
        # gloo's all-gather allocates its whole output at each call, so on a CPU an all-to-all takes its place.
        self.gathers = same_to_all and averages and outgoing.device.type != "cpu"
        if simulated:
            sent = self._arriving
        elif self.gathers:
            sent = buffer(outgoing.lengths)
        elif same_to_all and averages and world_size == 2:  # a rank's own message is written where it is read
            sent, self._arriving = self.received[rank], self.received[1 - rank]
            self.send_sizes[rank] = self.receive_sizes[rank] = 0
        else:
            sent = buffer(self.send_sizes, answers.received if answers else None)
        self.sent: Tensor = sent.view(-1, sum(outgoing.lengths))
        self._written = self.sent if simulated else self.sent[:1]  # `to_send` fills any further rows
        words = sum(ceil_div(segment.numel, zeros.WORD) for segment in outgoing.checked)
        self.places: Tensor = (
            answers.places if answers else self.sent.new_empty((len(self._written), words), dtype=torch.int64)
        )
        self._to_relay: list[Tensor | None] = [None] * len(incoming.plans)  # each plan's agreed checksums
        if answers:
            pairs = zip(outgoing.plans, outgoing.checks, strict=True)
            answers._to_relay = [
                self.places.new_empty(plan.flagged) if checks else None for plan, checks in pairs
            ]

    def encode(self, values: Tensor, shift: Tensor | None, step: Step, relayed: Tensor | None = None) -> None:
        """Write C(values - shift) into `sent`. Both are flat, or have a row for each simulated worker.

        An answer passes on what the earlier stage agreed on: its checksums, and its flags, which are `relayed`.
        """
        values, shift = _as_rows(values), None if shift is None else _as_rows(shift)
        plans, rate = self.outgoing.plans, step.rate if step.guards_shifts and relayed is None else 0.0
        passed_on = [None] * len(plans) if relayed is None else self.outgoing.split(relayed)
        for index, (plan, flags) in enumerate(zip(plans, passed_on, strict=True)):
            job = Encoding(plan, step.message_seed, self._seed_rank, values, self._written, shift)
            if self._answers:
                job = job._replace(checksums=self._answers._to_relay[index])
            elif self.outgoing.checks[index]:
                job = job._replace(places=self.places)
            kernels.encode(job._replace(scale=step.loss_scale, guarded_rate=rate, relayed=flags))
        if self._is_stamped(step):
            self._written.view(torch.int16).index_fill_(1, self._own_stamps, step.number % 2**16 - 2**15)

    def offer_places(self, parameters: Set[int]) -> bool:
        """After `encode`, offer the places of these parameters' zeros. It tells whether they are in this stage."""
        offers = [segment.parts[0].parameter in parameters for segment in self.outgoing.checked]
        if any(offers):
            words, checksums = self._written[0].view(torch.int64), self.outgoing.checksums
            bits = to_device(torch.tensor(offers, device="cpu"), words.device) & (words[checksums] != 0)
            words.index_add_(0, checksums, bits * zeros.OFFER)
        return any(offers)

    def agreed_checksums(self) -> Tensor:
        """For each of `incoming.checked`, what the received messages agree on."""
        return zeros.agreed(self.received.view(torch.int64).index_select(1, self.incoming.checksums))

    def _is_stamped(self, step: Step) -> bool:
        return step.stamped and not self._answers

    def _check_stamps(self) -> None:
        if len(set(self.received.view(torch.int16).take(self._received_stamps).tolist())) > 1:
            raise RuntimeError(
                "The ranks are at different steps, so they cannot read each other's gradients. Once training has "
                "begun, load the same compression state on all ranks, or on none."
            )

    def to_send(self) -> tuple[Tensor, Tensor]:
        """After `encode`, the flat buffers that the collective fills and reads."""
        self.sent[1:] = self.sent[0]  # copies a message that all ranks get; otherwise there is only one row
        return self._arriving, self.sent.view(-1)

    def decode(self, out: Tensor, mean: Tensor | None, step: Step, own: Tensor | None = None) -> Tensor:
        """Write `mean` plus the average message to `out`, and move `mean`. Returns the agreed flags.

        If this rank's whole message is among those received, the same pass can move its shift `own`.
        """
        wire, packing = self.received, self.incoming
        if self._is_stamped(step) and step.reads_stamps:
            self._check_stamps()
        flags = wire.new_empty(packing.flagged)
        for index, (plan, agreed) in enumerate(zip(packing.plans, packing.split(flags), strict=True)):
            job = Combining(
                plan, step.message_seed, 0, wire, out, scale=step.loss_scale, flags=agreed, agrees=True
            )
            if packing.checks[index]:
                job = job._replace(places=self.places[0], checksums=self._to_relay[index])
            if mean is not None:
                # An answer obeys the flags that it relays, and so must not look for stale shifts itself.
                job = job._replace(
                    mean=mean, rate=step.rate, guarded=step.guards_shifts and not self._answers
                )
                job = job._replace(own=None if own is None else _as_rows(own), own_row=self._seed_rank)
            kernels.combine(job)
        return flags

    def decode_own(self, out: Tensor, step: Step) -> None:
        """After `encode`, write this rank's messages to `out`, as their receivers will decode them."""
        for plan in self.outgoing.plans:
            kernels.combine(Combining(plan, step.message_seed, self._seed_rank, self._written, out))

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


def _stamp_positions(sizes: list[int], device: torch.device) -> Tensor:
    """A stamp is the last int16 of its message."""
    ends = torch.tensor(list(itertools.accumulate(sizes)), device="cpu")
    return to_device(ends // STAMP_BYTES - 1, device)


def _as_rows(tensor: Tensor) -> Tensor:
    return tensor.unsqueeze(0) if tensor.dim() == 1 else tensor
