"""The one count of steps. It counts those that a script attempts, so that it is the same on all ranks.

An optimizer's own steps will not do, since a scaler may skip one on a single rank. Nor will backward passes, since
accumulation takes several a step. So a step begins with a backward pass that does not add to the gradients of the pass
before it, or else with the optimizer's step.
"""

import weakref
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..comm.meter import Meter
from ..utils.compat import after_backward, write_count
from ..utils.shards import is_sharded, local_part
from .optimizer_hooks import parameters_of


def _all_writes(gradient: Tensor) -> int:
    """Writes to a sharded tensor and writes to its shard are counted apart."""
    return write_count(gradient) + (write_count(local_part(gradient)) if is_sharded(gradient) else 0)


def _share_bucket(first: Tensor | None, second: Tensor) -> bool:
    """Under DDP's `gradient_as_bucket_view`, a write to one gradient counts for all in its bucket."""
    if first is None or any(is_sharded(each) or each.is_sparse for each in (first, second)):
        return False
    return first.untyped_storage().data_ptr() == second.untyped_storage().data_ptr()


class StepCounter:
    """The state calls its methods from hooks on the model, the parameters and the optimizers."""

    def __init__(self, meter: Meter) -> None:
        self.step = 0  # the steps of the whole run that have begun
        self.has_begun = False  # whether this state has counted any step itself
        self.skipped = 0  # those of them that it has jumped over, since others took them
        self.round_start = 0  # what `step` was when this round began
        self.accumulates = False  # whether the script has been seen to do that
        self.stepping: Optimizer | None = None  # the optimizer whose step is under way
        self.awaits_closure = False  # whether that step has yet to compute its gradients
        # While DDP exchanges gradients, a pass under ``no_sync()`` that leads to no exchange and no step is no step.
        self.needs_confirmation, self.is_confirmed = False, True
        self._meter, self._open, self._awaits_backward = meter, False, False
        self._were_pending = False  # the gradients, when the latest forward pass began
        # The groups of the optimizers that have taken this step, by the optimizer's id.
        self._stepped: dict[int, list[dict[str, Any]]] = {}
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

    def go_to(self, step: int, begun: int = 0) -> None:
        """Go on from a checkpoint, which was taken after `begun` steps of a round."""
        self.step, self.round_start, self._open = step, step - begun, False
        self._stepped, self._gradient, self.stepping, self.is_confirmed = {}, None, None, True

    def begin_round(self) -> None:
        """A step that is under way belongs to it."""
        self.round_start = self.step - (self.stepping is not None)
        self.needs_confirmation = False

    def skip(self, steps: int) -> None:
        """Other ranks have taken so many more steps."""
        self.step, self.round_start = self.step + steps, self.round_start + steps
        self.skipped += steps

    def give_up_round(self) -> None:
        """The steps of this round no longer count."""
        self.skipped -= self.begun
        self.go_to(self.round_start)

    def close(self) -> None:
        self._open = False

    def before_forward(self) -> None:
        """End the step, unless the script is known to accumulate. It may yet zero its gradients after this pass."""
        self._awaits_backward, self._were_pending = True, self._gradients_are_pending()
        if not (self.accumulates and self._were_pending):
            self.close()

    def after_forward(self) -> None:
        """Within a forward pass, DDP may replace the gradients by views of its new buckets."""
        were_pending, self._were_pending = self._were_pending, False
        if were_pending:
            self.note_gradient()

    def after_gradient(self, parameter: Tensor) -> bool:
        """It tells whether this is the first gradient since a forward pass."""
        first, self._awaits_backward, self.awaits_closure = self._awaits_backward, False, False
        if first:
            if self._gradients_are_pending(written=parameter):
                # If a round has ended at the forward pass, this step belongs to the next.
                self.round_start -= not self._open and self.begun == 0
                self.accumulates = self._open = True
            else:
                self._begin()
            self._watched = parameter
        if parameter is self._watched:
            after_backward(self.note_gradient)  # DDP writes to the gradients at the end of the pass
        return first

    def note_gradient(self) -> None:
        """Take the gradients as they are now for those that the latest backward pass left."""
        if self._watched is not None and self._watched.grad is not None:
            self._gradient = weakref.ref(self._watched.grad), _all_writes(self._watched.grad)

    def note_new_optimizer(self, optimizer: Optimizer) -> None:
        """If it replaces one that has taken this step, it takes the next. With a closure, no forward pass says so."""
        stepped = {p for groups in self._stepped.values() for group in groups for p in group["params"]}
        if self.stepping is None and not stepped.isdisjoint(parameters_of(optimizer)):
            self.close()

    def expects_step(self, optimizer: Optimizer) -> bool:
        """Whether a step has begun that this optimizer has yet to take."""
        return self._open and id(optimizer) not in self._stepped

    def before_step(self, optimizer: Optimizer) -> None:
        self.awaits_closure = not self.expects_step(optimizer)
        if self.awaits_closure:
            self._begin()
        self._stepped[id(optimizer)] = optimizer.param_groups
        self.stepping, self._awaits_backward = optimizer, False
        self.is_confirmed = True

    def _begin(self) -> None:
        if self.is_confirmed:
            self.step, self.has_begun = self.step + 1, True
            self._meter.begin_step()
        self._open, self._stepped, self.is_confirmed = True, {}, not self.needs_confirmation

    def _gradients_are_pending(self, written: Tensor | None = None) -> bool:
        """Whether nothing has used, cleared or changed the latest gradients, apart from adding to that of `written`."""
        if self._stepped or self._watched is None or self._watched.grad is None or self._gradient is None:
            return False
        reference, count = self._gradient
        writes = written is not None and (
            written is self._watched or _share_bucket(written.grad, self._watched.grad)
        )
        return reference() is self._watched.grad and _all_writes(self._watched.grad) == count + writes
