"""This rank's own weights: moving them with all that the optimizers tie to them, and noticing edits from outside."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..compat import write_count
from ..optim.base import CompressedOptimizer
from ..utils.shards import is_sharded, local_part


def all_writes(tensor: Tensor) -> int:
    """Writes to a sharded tensor and writes to its shard are counted apart."""
    return write_count(tensor) + (write_count(local_part(tensor)) if is_sharded(tensor) else 0)


class Weights:
    """Every write that comes neither from one of the `optimizers` nor from within `writing` is an edit."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        optimizers: Sequence[Optimizer],
        moved: Callable[[], None] = lambda: None,
    ) -> None:
        self.parameters, self.optimizers, self._moved = parameters, optimizers, moved
        self.edited: set[int] = set()  # the indices of parameters whose edits have not been dealt with
        self.ours = [optimizer for optimizer in optimizers if isinstance(optimizer, CompressedOptimizer)]
        self.accept_writes()

    @property
    def shards(self) -> list[Tensor]:
        """What this rank holds of each parameter, which under DDP is all of it."""
        return [local_part(parameter) for parameter in self.parameters]

    def accept_writes(self) -> None:
        self._write_counts = [all_writes(parameter) for parameter in self.parameters]

    def notice_edits(self) -> None:
        """It reads no values, so it never waits for a device."""
        before = self._write_counts
        self.accept_writes()
        if before != self._write_counts:
            self.edited.update(i for i, count in enumerate(before) if count != self._write_counts[i])

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Inside, the parameters hold the training weights, and none of the caller's modes of torch applies."""
        self.notice_edits()
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.enter_context(torch.autocast(self.parameters[0].device.type, enabled=False))
            for optimizer in self.ours:
                stack.enter_context(optimizer.moving_weights())
            try:
                yield
            finally:
                self.accept_writes()
                self._moved()
                torch.clear_autocast_cache()  # an enclosing autocast would keep its casts of the old weights

    def put(self, index: int, rows: slice, target: Tensor, *, shared: bool) -> None:
        """Move some rows of a parameter. A `shared` target is the evaluation weights and any master copy too."""
        parameter = self.parameters[index]
        held = torch.atleast_1d(local_part(parameter))[rows]
        for optimizer in self.ours:
            for name, whole in optimizer.points(parameter).items():
                point = torch.atleast_1d(local_part(whole))[rows]
                if shared and name in ("x", "y"):
                    point.copy_(target)
                else:
                    point.add_(target.to(point.dtype) - held)
        held.copy_(target)

    def clear_spoiled_state(self) -> None:
        """Restart the optimizers' state of each parameter for which it is not finite."""
        for optimizer in self.optimizers:
            for state in optimizer.state.values():
                tensors = [
                    local_part(value)
                    for name, value in state.items()
                    if torch.is_tensor(value) and name != "step"
                ]
                if all(tensor.to_dense().isfinite().all() for tensor in tensors):
                    continue
                for tensor in tensors:
                    tensor.zero_()
                if optimizer in self.ours:
                    state["step"] = 0  # its points then start from the parameter
