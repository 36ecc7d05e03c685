"""Notices edits, which are changes to the weights that neither an optimizer's step nor an outer step made.

Reading every weight at every step would be slow, so the watch has two cheaper means:

- A load or a swap changes nearly all entries. A fixed sample of each tensor, which is read around every step, finds it.
- A constraint, such as a mask or a clamp, acts after every step. Checksums find it, around one step in each round.

An edit that is too small for both counts as progress. The samples never make the host wait for a device.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.hashing import checksums
from ...utils.compat import foreach
from ...utils.shards import local_part
from ...utils.tensors import true_indices

_SAMPLE = 256  # the most entries of a tensor
# A projection moves the weights no further than the step before it did. The factor allows for the sample's error.
_LONGEST_PROJECTION = 3.0
# The length of a move says little about a whole tensor if fewer entries of its sample have moved.
_FEWEST_EDITED = 8
_FEWEST_UNDONE = 32  # where fewer entries have moved, a step may lead back by chance


class Edited(NamedTuple):
    """Parameters by their index. A projection, such as a clamp after every step, is part of that step and no edit."""

    changed: set[int]
    replaced: set[int]  # those that were changed by more than a step, as by loading other weights


class EditWatch:
    """Call `observe` before the weights are moved, and afterwards `stepped` or `accept`."""

    def __init__(self, parameters: Sequence[Tensor], dtype: torch.dtype) -> None:
        self._parameters, self.everything = parameters, tuple(range(len(parameters)))
        self._now = local_part(parameters[0]).new_zeros(len(parameters), _SAMPLE, dtype=dtype)
        self._views: dict[
            int, tuple[int, Tensor, Tensor]
        ] = {}  # a tensor's address, its sample, and a row of `_now`
        self._masks: dict[tuple[int, ...], Tensor] = {}
        self._checksums: dict[int, int] = {}  # of the parameters that are watched closely
        self._jump: Tensor | None = None  # what an outer step has moved at the start of the step under way
        self._keeps_jump = False
        self._before = self._sample(self.everything).clone()
        sizes = [
            (len(self._sample_of(index)[0]), local_part(p).numel()) for index, p in enumerate(parameters)
        ]
        self._half = self._now.new_tensor([sampled / 2 for sampled, _ in sizes])
        self._fewest = self._now.new_tensor(
            [1 if sampled == numel else _FEWEST_EDITED for sampled, numel in sizes]
        )
        no = self._now.new_zeros(len(parameters), dtype=torch.bool)
        self.state = {  # with one value for each parameter
            "step": self._now.new_zeros(len(parameters)),  # the length of the latest step, in the sample
            "followed": ~no,  # whether any change has followed that step
            "streak": no.long(),  # how many steps in a row were followed by one
            "constrained": no.clone(),  # whether a projection or a small edit was ever seen
            # The rest are since `reset`.
            "touched": no.clone(),  # whether any entry has changed
            "changed": no.clone(),  # whether most entries have, or they were replaced
            "replaced": no.clone(),  # whether they have moved much further than the latest step did
            "missed": no.clone(),  # whether some step was followed by no change
        }

    def look_closely(self, indices: Sequence[int]) -> None:
        """Notice a change of even one entry of these parameters, until they are next moved."""
        self._checksums |= zip(indices, checksums(map(self._flat, indices)), strict=True)

    def observe(self, indices: tuple[int, ...]) -> None:
        now = self._sample(indices)
        if (
            now.is_cpu and not self._checksums and torch.equal(now, self._before)
        ):  # a GPU would make the host wait
            return
        state, move = self.state, self._move(())
        entries = move.count_nonzero(dim=1)
        touched = entries > 0
        if before := {index: self._checksums[index] for index in indices if index in self._checksums}:
            self.look_closely(list(before))
            touched[[index for index, then in before.items() if self._checksums[index] != then]] = True
        replaced = (move.norm(dim=1) > _LONGEST_PROJECTION * state["step"]) & (entries >= self._fewest)
        state["streak"] += touched & ~state["followed"]
        state["constrained"] |= touched & ~replaced
        state["replaced"] |= replaced
        state["changed"] |= replaced | (entries > self._half)
        state["touched"] |= touched
        state["followed"] |= touched

    def stepped(self, indices: tuple[int, ...]) -> Tensor:
        """An optimizer has stepped these parameters. The result is the move of their samples."""
        state, mine, move = self.state, self._mask(indices), self._intended_move(indices)
        missed = mine & ~state["followed"]
        state["missed"] |= missed
        state["streak"].masked_fill_(missed, 0)
        state["followed"] &= ~mine
        length = move.norm(dim=1) if self._jump is None else move.norm(dim=1) + self._jump.norm(dim=1)
        state["step"] = torch.where(mine, length, state["step"])
        return move

    def accept(self, indices: tuple[int, ...]) -> None:
        """An outer step has moved these parameters."""
        jump = self._intended_move(indices)
        self.state["step"] += jump.norm(dim=1)
        if self._keeps_jump:
            self._jump = jump

    @contextmanager
    def expecting_no_undo(self) -> Iterator[None]:
        """If an outer step lands inside, `was_undone` checks the optimizer's step that follows it."""
        self._keeps_jump = True
        try:
            yield
        finally:
            self._keeps_jump = False

    def was_undone(self, move: Tensor) -> bool:
        """Whether this `move` took the parameters back to where they were before the outer step, and not by chance."""
        jump, self._jump = self._jump, None
        if jump is None:
            return False
        taken_back = -(move * jump).sum() / jump.square().sum()
        telling = jump.count_nonzero() >= _FEWEST_UNDONE
        return bool(telling & (taken_back > 0.6) & ((move + jump).norm() < 0.6 * move.norm()))

    def edited(self, however_small: bool = False) -> Edited:
        state = self.state
        projected = ~state["replaced"] & ~state["missed"] & (state["streak"] > 1)
        changed = state["changed"] | state["touched"] if however_small else state["changed"] & ~projected
        return Edited(set(true_indices(changed)), set(true_indices(state["replaced"])))

    def constrained(self) -> set[int]:
        """The parameters that the script seems to hold within some set, such as a box or a ball."""
        return set(true_indices(self.state["constrained"]))

    def reset(self) -> None:
        self._checksums = {}
        for name in ("touched", "changed", "replaced", "missed"):
            self.state[name].zero_()

    def saved(self) -> dict[str, Tensor]:
        """The state, with any edits up to now. The watch itself stays as it is."""
        live = self.state, self._before.clone(), dict(self._checksums)
        self.state = {name: value.clone() for name, value in self.state.items()}
        self.observe(self.everything)
        found, (self.state, self._before, self._checksums) = self.state, live
        return found

    def load(self, saved: dict[str, Tensor]) -> None:
        """The weights as they are now count as those that were `saved`."""
        self._move(self.everything)
        self.reset()
        for name, value in saved.items():
            self.state[name].copy_(value)

    def _mask(self, indices: tuple[int, ...]) -> Tensor:
        if indices not in self._masks:  # one for each optimizer
            mask = torch.zeros(len(self._parameters), dtype=torch.bool, device="cpu")
            mask[list(indices)] = True
            self._masks[indices] = mask.to(self._now.device)
        return self._masks[indices]

    def _intended_move(self, indices: tuple[int, ...]) -> Tensor:
        for index in indices if self._checksums else ():
            self._checksums.pop(index, None)
        return self._move(indices)

    def _move(self, indices: tuple[int, ...]) -> Tensor:
        """How the samples of these parameters have changed since they were last taken. The other rows are zero."""
        move = self._sample(indices) - self._before
        self._before.copy_(self._now)
        return move

    @torch.no_grad()
    def _sample(self, indices: tuple[int, ...]) -> Tensor:
        if pairs := list(map(self._sample_of, indices)):
            foreach.copy_([row for _, row in pairs], [sample for sample, _ in pairs])
        return self._now.nan_to_num_(0.0, 0.0, 0.0)  # a constant infinity must not look like a change

    def _sample_of(self, index: int) -> tuple[Tensor, Tensor]:
        """A view of evenly spaced entries, and the row of `_now` that takes them. A script may replace ``.data``."""
        address = local_part(self._parameters[index]).data_ptr()
        if (known := self._views.get(index)) and known[0] == address:
            return known[1:]
        flat = self._flat(index)
        stride = max(1, math.ceil(len(flat) / _SAMPLE))
        while math.gcd(stride, len(flat)) > 1:  # or the sample would keep to a few columns
            stride += 1
        views = (sample := flat[::stride]), self._now[index, : len(sample)]
        if flat.data_ptr() == address:  # or else it is a copy
            self._views[index] = address, *views
        return views

    def _flat(self, index: int) -> Tensor:
        """A parameter's entries, in the order of its memory."""
        shard = local_part(self._parameters[index]).detach()
        return shard.permute(sorted(range(shard.dim()), key=shard.stride, reverse=True)).reshape(-1)
