"""The roll call that goes with each round: what a rank says of itself, and what all ranks conclude from that."""

from collections.abc import Sequence
from typing import NamedTuple

MODULUS = 2**30 - 35  # checksums are reduced by this prime, so that one of them and a flag fit 32 bits


class Call(NamedTuple):
    number: int  # of the round, which seeds the compressors
    length: int  # of a whole round, or 0 while "auto" has not chosen
    steps: int  # that this rank attempted
    ending: int  # whether it is in `synchronize`
    healthy: int  # whether its progress is finite
    spoiled_buffers: int  # how many are not finite
    step_time: int  # these three are in microseconds, for "auto"
    work_time: int
    wire_time: int
    anchors: list[int]  # for each parameter, twice its anchor's checksum, plus one if it was edited
    buffer_sizes: list[int]
    buffer_checksums: list[int]

    def numbers(self) -> list[int]:
        return [*self[:-3], *self.anchors, *self.buffer_sizes, *self.buffer_checksums]

    def read(self, numbers: list[int]) -> "Call":
        """Another rank's call, from its `numbers`."""
        anchors = len(self) - 3
        sizes = anchors + len(self.anchors)
        sums = sizes + len(self.buffer_sizes)
        return Call._make([*numbers[:anchors], numbers[anchors:sizes], numbers[sizes:sums], numbers[sums:]])


class Roll:
    """The calls of all ranks. Every rank draws the same conclusions from them."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self.calls = calls
        ranks = range(len(calls))
        # Rounds' numbers differ if only some ranks loaded a state. Those that are furthest then count.
        self.leader = max(ranks, key=lambda rank: calls[rank].number)
        self.readable = len({call.number for call in calls}) == 1
        self.anyone_stepped = any(call.steps for call in calls)
        self.all_ending = all(call.ending for call in calls)
        self.contributors = [call for call in calls if call.steps and call.healthy]
        self.buffer_source = max(
            ranks, key=lambda rank: (-calls[rank].spoiled_buffers, calls[rank].healthy, calls[rank].steps > 0)
        )

    def editors(self, parameter: int) -> list[int]:
        return [rank for rank, call in enumerate(self.calls) if call.anchors[parameter] % 2]

    def anchors_differ(self, parameter: int) -> bool:
        return len({call.anchors[parameter] // 2 for call in self.calls}) > 1

    def differing_buffers(self) -> list[int]:
        """A buffer whose size differs from rank to rank is a cache, and is left alone."""
        sizes = zip(*(call.buffer_sizes for call in self.calls), strict=True)
        sums = zip(*(call.buffer_checksums for call in self.calls), strict=True)
        pairs = enumerate(zip(sizes, sums, strict=True))
        return [i for i, (size, checksum) in pairs if len(set(size)) == 1 and len(set(checksum)) > 1]
