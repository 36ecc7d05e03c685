"""Where each segment lies in a message, and the plans by which the kernels read and write it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...kernels.formats import round_up
from ...kernels.plan import JoinedPlan, PackedSegment, Plan, Role, to_device
from .layout import UNCOMPRESSED, Segment, Segments, keeps_zeros, needs_shape

STAMP_BYTES = 2


class Packing:
    """Messages laid end to end in bytes.

    A message is its segments' payloads, then words of 8 bytes, then a flag for each compressed segment, and last a
    stamp of the step. A segment with shifts has a word for its peaks, by which `kernels.flags` tells a stale shift.
    A `balanced` one has a word for the checksum of `kernels.zeros`.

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
        self.checked: list[Segment] = []  # those that have a checksum
        checksums, position = [], 0
        for segments in messages:
            as_sent = [s._replace(compressor=s.reply) if reply and s.reply else s for s in segments]
            sizes = [round_up(segment.nbytes(like.dtype), 8) for segment in as_sent]
            compressed = [segment for segment in segments if segment.compressor != UNCOMPRESSED]
            word = (position + sum(sizes)) // 8
            flag = 8 * (word + sum(segment.shifted + keeps_zeros(segment) for segment in compressed))
            unread_flag = flag + len(compressed)  # the uncompressed segments share it
            for s, sent, size in zip(segments, as_sent, sizes, strict=True):
                if s.compressor not in chosen:
                    chosen.append(s.compressor)
                index = chosen.index(s.compressor)
                codecs[index], shift = sent.compressor, s.shard_offset if sharded_shifts else s.shift_offset
                segment = PackedSegment(s.numel, s.offset, shift, position, unread_flag, s.salt, s.width)
                position += size
                if s.compressor == UNCOMPRESSED:
                    packed[index, Role.UNCOMPRESSED].append(segment)
                    continue
                segment, flag = segment._replace(flag=flag), flag + 1
                if s.shifted:
                    segment, word = segment._replace(peaks=word), word + 1
                if keeps_zeros(s):
                    self.checked.append(s)
                    checksums.append(word)
                    segment, word = segment._replace(checksum=word, places=s.places_offset), word + 1
                packed[index, Role.SHIFTED if s.shifted else Role.UNSHIFTED].append(segment)
            position = round_up(unread_flag + 1 + STAMP_BYTES, 8)
            self.lengths.append(position - sum(self.lengths))
        self.checksums = to_device(torch.tensor(checksums, dtype=torch.int64, device="cpu"), like.device)
        # There is a plan for each compressor. The uncompressed segments, whose flags are not read, join the first.
        parts: defaultdict[int, dict[Role, Plan]] = defaultdict(dict)
        for (index, role), members in packed.items():
            parts[max(1, index)][role] = Plan(codecs[index], like.dtype, members)
        self.plans = [JoinedPlan(parts[index]) for index in sorted(parts)]
        # For each plan, whether its segments have checksums.
        self.checks = [index < len(chosen) and needs_shape(chosen[index]) for index in sorted(parts)]
        self.flagged = sum(plan.flagged for plan in self.plans)
        self.device = like.device

    def split(self, flags: Tensor) -> Sequence[Tensor]:
        """The flags of each plan."""
        if len(self.plans) == 1:  # splitting would only cost time
            return [flags]
        return flags.split_with_sizes([plan.flagged for plan in self.plans])
