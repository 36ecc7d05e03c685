"""Notices edits, which are changes to the weights that neither an optimizer's step nor an outer step made.

A copy of the weights would take too much memory. So the watch keeps a *sketch* of each tensor: a few sums of its
entries with random signs. The same bits give the same sketch, and the distance between two sketches estimates the
distance between the tensors. Only `edited`, `constrained` and `was_undone` make the host wait for a device.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ...utils.compat import foreach
from ...utils.shards import local_part
from ...utils.tensors import true_indices

_WIDTH = 256
# A projection moves the weights no further than the step before it did. The factor allows for the sketch's error.
_LONGEST_PROJECTION = 3.0
_FEWEST_TELLING_ENTRIES = 32  # with fewer, a step may lead back by chance


class Edited(NamedTuple):
    """Parameters by their index. A projection, such as a clamp after every step, is part of that step and no edit."""

    changed: set[int]
    replaced: set[int]  # those that were changed by more than a step, as by loading other weights


class EditWatch:
    """Call `observe` before the weights are moved, and afterwards `stepped` or `accept`."""

    def __init__(self, parameters: Sequence[Tensor], dtype: torch.dtype) -> None:
        self._parameters, self.everything = parameters, tuple(range(len(parameters)))
        shards = [local_part(parameter) for parameter in parameters]
        rows = max(shard.numel() for shard in shards) // _WIDTH
        signs = torch.randint(2, (rows,), generator=torch.Generator("cpu").manual_seed(0), device="cpu")
        self._signs = (2 * signs - 1).to(shards[0].device, dtype)
        self._now = self._signs.new_zeros(len(parameters), _WIDTH)
        self._views: dict[int, tuple[int, Tensor, Tensor, Tensor, Tensor, Tensor]] = {}
        self._masks: dict[tuple[int, ...], Tensor] = {}
        self._jump: Tensor | None = None  # what an outer step has moved at the start of the step under way
        self._keeps_jump = False
        no = self._now.new_zeros(len(parameters), dtype=torch.bool)
        self._before = self._sketch(self.everything).clone()
        self.state = {  # with one value for each parameter
            "step": self._now.new_zeros(len(parameters)),  # the length of the latest step
            "followed": ~no,  # whether an edit has followed that step
            "streak": no.long(),  # how many steps in a row were followed by one
            "constrained": no.clone(),  # whether a projection or a small edit was ever seen
            **{name: no.clone() for name in ("changed", "replaced", "missed")},  # since `reset`
        }

    def observe(self, indices: tuple[int, ...]) -> None:
        state, length = self.state, self._move(indices).norm(dim=1)
        changed, replaced = length > 0, length > _LONGEST_PROJECTION * state["step"]
        state["streak"] += changed & ~state["followed"]
        state["constrained"] |= changed & ~replaced
        state["replaced"] |= replaced
        state["changed"] |= changed
        state["followed"] |= changed

    def stepped(self, indices: tuple[int, ...]) -> Tensor:
        """An optimizer has stepped these parameters. The result is the sketch of its move."""
        state, mine, move = self.state, self._mask(indices), self._move(indices)
        missed = mine & ~state["followed"]
        state["missed"] |= missed
        state["streak"].masked_fill_(missed, 0)
        state["followed"] &= ~mine
        length = move.norm(dim=1) if self._jump is None else move.norm(dim=1) + self._jump.norm(dim=1)
        state["step"] = torch.where(mine, length, state["step"])
        return move

    def accept(self, indices: tuple[int, ...]) -> None:
        """An outer step has moved these parameters."""
        jump = self._move(indices)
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
        """Whether this `move` took the parameters back to about where they were before the outer step."""
        jump, self._jump = self._jump, None
        if jump is None:
            return False
        taken_back = -(move * jump).sum() / jump.square().sum()
        telling = jump.count_nonzero() >= _FEWEST_TELLING_ENTRIES
        return bool(telling & (taken_back > 0.6) & ((move + jump).norm() < 0.6 * move.norm()))

    def edited(self, projections_too: bool = False) -> Edited:
        state = self.state
        projected = ~state["replaced"] & ~state["missed"] & (state["streak"] > 1)
        changed = state["changed"] if projections_too else state["changed"] & ~projected
        return Edited(set(true_indices(changed)), set(true_indices(state["replaced"])))

    def constrained(self) -> set[int]:
        """The parameters that the script seems to hold within some set, such as a box or a ball."""
        return set(true_indices(self.state["constrained"]))

    def reset(self) -> None:
        for name in ("changed", "replaced", "missed"):
            self.state[name].zero_()

    def saved(self) -> dict[str, Tensor]:
        """The state, with any edits up to now. It has no sketches, whose rounding depends on the processor."""
        state, before = self.state, self._before.clone()
        self.state = {name: value.clone() for name, value in state.items()}
        self.observe(self.everything)
        found, self.state, self._before = self.state, state, before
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

    def _move(self, indices: tuple[int, ...]) -> Tensor:
        """How the sketches of these parameters have changed since they were last taken. The other rows are zero."""
        before = self._before
        self._now.copy_(before)
        move = self._sketch(indices) - before
        before.copy_(self._now)
        return move

    @torch.no_grad()
    def _sketch(self, indices: tuple[int, ...]) -> Tensor:
        """The weights may be on another device by now, since Lightning moves them to the CPU after a fit."""
        ends, remainders = [], []
        for index in indices:
            matrix, signs, row, end, remainder = self._views_of(index)
            if len(signs):
                torch.mv(matrix.to(signs), signs, out=row)
            else:
                row.zero_()
            if len(remainder):
                ends.append(end)
                remainders.append(remainder.to(end.device))
        if ends:
            foreach.add_(ends, remainders)
        return self._now.nan_to_num_(0.0, 0.0, 0.0)  # a constant infinity must not look like a change

    def _views_of(self, index: int) -> tuple[Tensor, ...]:
        """The tensor as a matrix and a remainder, in the order of its memory. A script may replace its ``.data``."""
        shard = local_part(self._parameters[index])
        if (known := self._views.get(index)) and known[0] == shard.data_ptr():
            return known[1:]
        order = sorted(range(shard.dim()), key=shard.stride, reverse=True)
        flat, rows, row = shard.detach().permute(order).reshape(-1), shard.numel() // _WIDTH, self._now[index]
        whole, remainder = flat[: rows * _WIDTH].view(_WIDTH, rows), flat[rows * _WIDTH :]
        views = whole, self._signs[:rows], row, row[: len(remainder)], remainder
        if flat.data_ptr() == shard.data_ptr():  # or else it is a copy
            self._views[index] = shard.data_ptr(), *views
        return views
