"""Changes to the weights from outside the optimizer: loading, pruning, clipping or averaging them.

The optimizer keeps a copy of what it last wrote to each parameter. Any difference from that copy is an edit. The
next step first adds the same difference to y, z and w, so that an edit keeps the momentum, as it does under SGD.
"""

from typing import Any

import torch
from torch import Tensor

from ..kernels.hashing import checksums
from ..utils.compat import foreach
from ..utils.shards import local_part
from .batches import Batch

POINTS = ("x", "y", "z", "w")  # the state tensors that are copies of the weights, and so follow edits
_NEARLY_ALL = 0.9
Trace = tuple[int, int | Tensor]
Originals = tuple[int, dict[str, Tensor]]


def entries(held: Tensor, written: Tensor) -> Tensor:
    """A mask of the edited entries. If nearly all differ, the tensor was replaced, so all count as edited."""
    edited = held != written
    return edited | (edited.count_nonzero() > _NEARLY_ALL * edited.numel())


def carry(batch: Batch) -> None:
    """Add to the batch's points whatever was added to its parameters since the optimizer last wrote them."""
    held, written = batch.get("parameter", batch["x"]), batch["written"]
    if held[0].is_cpu and all(map(_same_bits, held, written)):  # on a GPU, this check would block
        return
    if "parameter" in batch:  # a 16-bit parameter, whose fp32 master copy is x
        moves = [
            torch.where(now != then, now - x, 0)
            for now, then, x in zip(held, written, batch["x"], strict=True)
        ]
        foreach.add_(batch["x"], moves)
    else:
        moves = foreach.sub(held, written)
    for name in batch.keys() & {"y", "z", "w"}:
        foreach.add_(batch[name], moves)


def _same_bits(first: Tensor, second: Tensor) -> bool:
    if first.is_contiguous() and second.is_contiguous():
        # NumPy compares several times as fast as torch.equal.
        words = [each.detach().view(-1).view(torch.int16).numpy() for each in (first, second)]
        return bool((words[0] == words[1]).all())
    return torch.equal(first, second)


def moved_copies(points: dict[str, Tensor], move: Tensor) -> tuple[dict[str, Tensor], Originals]:
    """Copies of the points with `move` added to this rank's shard, and what `restore` needs to undo that."""
    copies = {name: point.clone() for name, point in points.items()}
    for copy in map(local_part, copies.values()):
        copy.add_(move.to(copy.device))
    return copies, (_checksum_of_all(copies), {name: local_part(point) for name, point in points.items()})


def restore(points: dict[str, Tensor], originals: Originals) -> None:
    """Undo `moved_copies` bit for bit, unless the points have changed since."""
    if originals[0] == _checksum_of_all(points):
        for name, original in originals[1].items():
            local_part(points[name]).copy_(original)


def _checksum_of_all(points: dict[str, Tensor]) -> int:
    return sum(map(_checksum, points.values()))


def _checksum(tensor: Tensor) -> int:
    return checksums([local_part(tensor).detach().contiguous().view(-1)])[0]


class Written:
    """This rank's shard of what an optimizer last wrote to each parameter.

    A checkpoint holds only a `Trace` of it, which is a checksum of the optimizer's state and a checksum of the copy.
    If an edit is pending, the copy itself replaces its checksum. The weights may be loaded before or after the
    optimizer's state, so they are compared with the trace only when they are first needed.
    """

    def __init__(self) -> None:
        self._copies: dict[Tensor, Tensor] = {}
        self._traces: dict[Tensor, Trace] = {}

    def of(self, parameter: Tensor, point: Tensor) -> Tensor:
        """The copy for `parameter`. Loaded weights that do not match the trace count as an edit of `point`."""
        held, copy = local_part(parameter), self._copies.get(parameter)
        if copy is not None and (copy.dtype, copy.device) == (held.dtype, held.device):
            return copy
        source = held
        if (trace := self._traces.pop(parameter, None)) and trace[0] == _checksum(point):
            if isinstance(trace[1], Tensor):
                source = trace[1]
            elif trace[1] != _checksum(held):
                source = local_part(point)
        with torch.inference_mode(False), torch.no_grad():
            copy = self._copies[parameter] = torch.empty_like(held).copy_(source)
        return copy

    def known(self, parameter: Tensor, point: Tensor) -> Tensor | None:
        """The copy, or None if finding it would need the weights, which may not have been loaded yet."""
        point_sum, copy = self._traces.get(parameter, (0, 0))
        if isinstance(copy, Tensor) and point_sum == _checksum(point):
            return copy
        return self._copies.get(parameter)

    def forget(self, parameter: Tensor) -> None:
        self._copies.pop(parameter, None)
        self._traces.pop(parameter, None)

    def trace(self, parameter: Tensor, point: Tensor) -> Trace | None:
        if (copy := self._copies.get(parameter)) is None:
            return self._traces.get(parameter)
        copy = copy.to(parameter.device)  # Lightning moves the model to the CPU after a fit
        edited = not torch.equal(copy, local_part(parameter))
        return _checksum(point), copy.clone() if edited else _checksum(copy)

    def load(self, traces: dict[Tensor, Any]) -> None:
        self._copies, self._traces = {}, traces
