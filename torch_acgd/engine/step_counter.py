"""Counts the steps that a script attempts, so that all ranks end a round at the same line of it.

An optimizer's own steps will not do, since a scaler may skip one on a single rank. Nor will backward passes, since
accumulation takes several a step. So an attempt begins with a backward pass that does not add to the gradients of
the pass before it, or else with the optimizer's step.
"""

import weakref

from torch import Tensor
from torch.optim import Optimizer

from ..utils.compat import after_backward, write_count
from ..utils.shards import is_sharded, local_part


def all_writes(gradient: Tensor) -> int:
    """Writes to a sharded tensor and writes to its shard are counted apart."""
    return write_count(gradient) + (write_count(local_part(gradient)) if is_sharded(gradient) else 0)


class StepCounter:
    """Its methods are to be called from hooks on the model, the parameters and the optimizers."""

    def __init__(self) -> None:
        self.begun = 0  # in this round
        self.total = 0  # in this process
        self.accumulates = False  # whether the script has been seen to do that
        self.in_optimizer = False
        self.reduces_gradients = False  # within a node or a replica, which writes to them after our hook
        self._open = False
        self._awaits_backward = False
        self._stepped: set[int] = set()  # the ids of the optimizers that have stepped in this attempt
        # One parameter of the latest backward pass, and its gradient as that pass left it. If that gradient is
        # unchanged at the next pass, the script is accumulating.
        self._watched: Tensor | None = None
        self._gradient: tuple[weakref.ref[Tensor], int] | None = None

    @property
    def finished(self) -> int:
        return self.begun - self._open

    def close(self) -> None:
        self._open = False

    def before_forward(self) -> None:
        """A script may zero its gradients only after the forward pass, so intact ones prove little by themselves."""
        if not self.in_optimizer:
            self._awaits_backward = True
            if not (self.accumulates and self._gradients_are_pending()):
                self.close()

    def after_gradient(self, parameter: Tensor) -> bool:
        """It tells whether this is the first gradient of a backward pass."""
        if first := self._awaits_backward:
            self._awaits_backward = False
            if self._gradients_are_pending(writes=parameter is self._watched):
                self.begun = self.begun if self._open else max(1, self.begun)
                self.accumulates = self._open = True
            else:
                self._begin()
            self._watched = parameter
            if self.reduces_gradients:
                after_backward(self.note_gradient)
        if parameter is self._watched:
            self.note_gradient()
        return first

    def note_gradient(self) -> None:
        """Take the gradients as they are now for those that the latest backward pass left."""
        if self._watched is not None and self._watched.grad is not None:
            self._gradient = weakref.ref(self._watched.grad), all_writes(self._watched.grad)

    def before_step(self, optimizer: Optimizer) -> None:
        if not self._open or id(optimizer) in self._stepped:
            self._begin()
        self._stepped.add(id(optimizer))
        self.in_optimizer, self._awaits_backward = True, False

    def after_step(self) -> None:
        self.in_optimizer = False

    def _begin(self) -> None:
        self.begun += 1
        self.total += 1
        self._open, self._stepped = True, set()

    def _gradients_are_pending(self, writes: int = 0) -> bool:
        """Whether nothing has used, cleared or changed the latest gradients, apart from so many `writes`."""
        if self._stepped or self._watched is None or self._watched.grad is None or self._gradient is None:
            return False
        reference, count = self._gradient
        return reference() is self._watched.grad and all_writes(self._watched.grad) == count + writes
