"""The one count of steps. It counts those that a script attempts, so that it is the same on all ranks.

An optimizer's own steps will not do, since a scaler may skip one on a single rank. Nor will backward passes, since
accumulation takes several a step. So a step begins with a backward pass that does not add to the gradients of the pass
before it, or else with the optimizer's step.
"""

import weakref

from torch import Tensor
from torch.optim import Optimizer

from ..comm.meter import Meter
from ..utils.compat import after_backward, write_count
from ..utils.shards import is_sharded, local_part


def _all_writes(gradient: Tensor) -> int:
    """Writes to a sharded tensor and writes to its shard are counted apart."""
    return write_count(gradient) + (write_count(local_part(gradient)) if is_sharded(gradient) else 0)


class StepCounter:
    """The state calls its methods from hooks on the model, the parameters and the optimizers."""

    def __init__(self, meter: Meter) -> None:
        self.step = 0  # the steps of the whole run that have begun
        self.round_start = 0  # what `step` was when this round began
        self.accumulates = False  # whether the script has been seen to do that
        self.stepping: Optimizer | None = None  # the optimizer whose step is under way
        self.awaits_closure = False  # whether that step has yet to compute its gradients
        self._meter, self._open, self._awaits_backward = meter, False, False
        self._stepped: set[int] = set()  # the ids of the optimizers that have taken this step
        # One parameter of the latest backward pass, and its gradient as that pass left it. If that gradient is
        # unchanged at the next pass, the script is accumulating.
        self._watched: Tensor | None = None
        self._gradient: tuple[weakref.ref[Tensor], int] | None = None

    @property
    def begun(self) -> int:
        """The steps of this round that have begun."""
        return self.step - self.round_start

    @property
    def finished(self) -> int:
        return self.begun - self._open

    @property
    def has_stepped(self) -> bool:
        """Whether an optimizer has taken the latest step."""
        return bool(self._stepped)

    def go_to(self, step: int, begun: int = 0) -> None:
        """Go on from a checkpoint, which was taken after `begun` steps of a round."""
        self.step, self.round_start, self._open = step, step - begun, False
        self._stepped, self._gradient, self.stepping = set(), None, None

    def begin_round(self) -> None:
        """A step that is under way belongs to it."""
        self.round_start = self.step - (self.stepping is not None)

    def skip(self, steps: int) -> None:
        """Other ranks have taken so many more steps."""
        self.step, self.round_start = self.step + steps, self.round_start + steps

    def close(self) -> None:
        self._open = False

    def before_forward(self) -> None:
        """A script may zero its gradients only after the forward pass, so intact ones prove little by themselves."""
        self._awaits_backward = True
        if not (self.accumulates and self._gradients_are_pending()):
            self.close()

    def after_gradient(self, parameter: Tensor) -> bool:
        """It tells whether this is the first gradient of a backward pass."""
        self.awaits_closure = False
        if first := self._awaits_backward:
            self._awaits_backward = False
            if self._gradients_are_pending(writes=parameter is self._watched):
                if (
                    not self._open and self.begun == 0
                ):  # the round ended too early, so the step belongs to the next
                    self.round_start -= 1
                self.accumulates = self._open = True
            else:
                self._begin()
            self._watched = parameter
            after_backward(self.note_gradient)  # DDP writes to the gradients at the end of the pass
        return first

    def note_gradient(self) -> None:
        """Take the gradients as they are now for those that the latest backward pass left."""
        if self._watched is not None and self._watched.grad is not None:
            self._gradient = weakref.ref(self._watched.grad), _all_writes(self._watched.grad)

    def expects_step(self, optimizer: Optimizer) -> bool:
        """Whether a step has begun that this optimizer has yet to take."""
        return self._open and id(optimizer) not in self._stepped

    def before_step(self, optimizer: Optimizer) -> None:
        self.awaits_closure = not self.expects_step(optimizer)
        if self.awaits_closure:
            self._begin()
        self._stepped.add(id(optimizer))
        self.stepping, self._awaits_backward = optimizer, False

    def _begin(self) -> None:
        self.step, self._open, self._stepped = self.step + 1, True, set()
        self._meter.begin_step()

    def _gradients_are_pending(self, writes: int = 0) -> bool:
        """Whether nothing has used, cleared or changed the latest gradients, apart from so many `writes`."""
        if self._stepped or self._watched is None or self._watched.grad is None or self._gradient is None:
            return False
        reference, count = self._gradient
        return reference() is self._watched.grad and _all_writes(self._watched.grad) == count + writes
