"""The status that a rank sends with each round, and what all ranks conclude from the statuses."""

from collections.abc import Sequence
from typing import NamedTuple

MODULUS = 2**30 - 35  # checksums are reduced by this prime, so that one of them and a flag fit 32 bits
FULL_FLATNESS = 255


class RankStatus(NamedTuple):
    number: int  # of the round, which seeds the compressors
    step: int  # of the whole run, at the end of this round
    steps: int  # that this rank attempted in this round
    idle: int  # whether it has run out of data and only attends rounds, or is a replica inside `synchronize`
    healthy: int  # whether its progress is finite
    spoiled_buffers: int  # how many are not finite
    step_time: int  # these three are for "auto"; see `RoundClock.lap`
    work_time: int
    wire_time: int
    overflowed: int  # whether it sends before its last step, which a scaler may skip
    flatness: int  # with which it has flattened its progress, up to FULL_FLATNESS
    hidden_norm: int  # of its message for the hidden matrices, as the bits of a float
    linear: int  # whether its optimizers' steps are linear in the gradients, as SGD's are
    unmoved_bytes: int  # the length of its description of the entries that it did not move
    note_bytes: int  # the length of its notes; see `engine/rounds/offer.py`
    shifted: int  # whether it has shifts
    shift_projection: int  # these two are the bits of floats; see `Shifts.sketch`
    shift_norm: int
    anchors: list[int]  # for each parameter, twice its anchor's checksum, plus one if it was replaced
    buffer_sizes: list[int]
    buffer_checksums: list[int]

    def numbers(self) -> list[int]:
        return [*self[:-3], *self.anchors, *self.buffer_sizes, *self.buffer_checksums]

    def read(self, numbers: list[int]) -> "RankStatus":
        """Another rank's status, from its `numbers`."""
        anchors = len(self) - 3
        sizes = anchors + len(self.anchors)
        sums = sizes + len(self.buffer_sizes)
        return RankStatus._make(
            [*numbers[:anchors], numbers[anchors:sizes], numbers[sizes:sums], numbers[sums:]]
        )


class GroupStatus:
    """The statuses of all ranks. Every rank draws the same conclusions from them."""

    def __init__(self, statuses: Sequence[RankStatus]) -> None:
        self.ranks = statuses
        ranks = range(len(statuses))
        # Rounds' numbers differ if only some ranks loaded a state. Those that are furthest then count.
        self.leader = max(ranks, key=lambda rank: statuses[rank].number)
        self.same_round = len({status.number for status in statuses}) == 1
        self.anyone_stepped = any(status.steps for status in statuses)
        self.has_shifts = any(status.shifted for status in statuses)
        self.contributors = [rank for rank in ranks if statuses[rank].steps and statuses[rank].healthy]
        # Each step counts alike, whichever rank took it. The average over all ranks, times `weight`, is the progress
        # of as many `steps` as the busiest contributor took.
        steps = [statuses[rank].steps for rank in self.contributors]
        self.steps = max(steps, default=0)
        self.weight = len(statuses) * self.steps / max(1, sum(steps))
        self.step = max(status.step for status in statuses if status.number == statuses[self.leader].number)
        fitness = [(-status.spoiled_buffers, status.healthy, status.steps > 0) for status in statuses]
        self.buffer_source = fitness.index(max(fitness))

    def replacers(self, parameter: int) -> list[int]:
        return [rank for rank, status in enumerate(self.ranks) if status.anchors[parameter] % 2]

    def differing_anchors(self) -> list[int]:
        """The parameters whose anchors differ, or that only some ranks have replaced."""
        columns = enumerate(zip(*(status.anchors for status in self.ranks), strict=True))
        return [index for index, column in columns if len(set(column)) > 1]

    def is_lopsided(self, parameter: int) -> bool:
        """Whether only some ranks have loaded a state, or replaced this parameter."""
        return not self.same_round or 0 < len(self.replacers(parameter)) < len(self.ranks)

    def sources(self, parameter: int) -> list[int]:
        """The ranks whose weights are averaged, for a parameter whose anchors differ."""
        if replacers := self.replacers(parameter):
            return replacers
        active = [rank for rank, status in enumerate(self.ranks) if not status.idle]
        return (self.contributors or active) if self.same_round else [self.leader]

    def differing_buffers(self) -> list[int]:
        """A buffer whose size differs from rank to rank is a cache, and is left alone."""
        sizes = zip(*(status.buffer_sizes for status in self.ranks), strict=True)
        sums = zip(*(status.buffer_checksums for status in self.ranks), strict=True)
        pairs = enumerate(zip(sizes, sums, strict=True))
        return [i for i, (size, checksum) in pairs if len(set(size)) == 1 and len(set(checksum)) > 1]
