"""When each part of a round happens. The outer step is one more optimizer step, so it lands inside `step()`.

A scaler may skip a step on one rank, which may then wait in one of the script's own collectives. So whatever other
ranks need of this one is done before a forward pass, which all ranks reach, and a step waits only for what is already
under way. A round without a delay is the exception. It is sent in its last step, or before that step by a rank whose
gradients have overflowed. All ranks then finish that round at the next forward pass.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from ...comm.peers.fixed_group import Intent, explaining_errors
from ...utils import compat
from ...utils.shards import local_part
from ...utils.tensors import all_finite
from .anchor import Landing
from .closing import Closing, Freshness
from .rounds import Rounds
from .weights import is_familiar


class Schedule:
    """Its methods are to be called from hooks on the model, the parameters and the optimizers."""

    def __init__(self, rounds: Rounds) -> None:
        self._rounds, self._counter, self._length = rounds, rounds.counter, rounds.length
        self._weights, self._watch = rounds.weights, rounds.watch
        self._stepping: Optimizer | None = None
        self._clock = rounds.clock

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._clock.working(), self._weights.writing():
            yield

    def advance(self) -> None:
        """Do what is due after the steps that have finished. Repeating it changes nothing."""
        rounds, counter, length = self._rounds, self._counter, self._length
        rounds.catch_up()
        rounds.at_anchor = rounds.idle = False
        if counter.finished >= length.delay:
            self._finish_for_later()
        if counter.finished >= length.current:
            if length.delay:
                self._send(counter.finished)
            else:
                self._exchange(counter.finished, Landing.LATER)
        if counter.finished >= length.delay // 2:
            self.reply()

    def reply(self) -> None:
        """Do all that other ranks need of this one for the round in flight."""
        if (pending := self._rounds.pending) and not pending.replied:
            with self._weights.writing(), self._clock.waiting():
                pending.reply()

    def _finish_for_later(self) -> None:
        if pending := self._rounds.pending:
            with self._working():
                self._rounds.finish(pending)

    def _send(self, steps: int) -> None:
        """End a round whose exchange runs behind the next steps."""
        times = self._clock.lap(steps)
        with self._working():
            pending = self._rounds.send(steps, times)
            if self._length.is_timed:
                with self._clock.waiting(whole_exchange=True):
                    pending.wait()

    def _exchange(self, steps: int, landing: Landing) -> None:
        """A whole round without a delay."""
        times = self._clock.lap(steps)
        with self._working():
            pending = self._rounds.send(steps, times)
            with self._clock.waiting(whole_exchange=True):
                if landing is not Landing.LATER and any(rank.overflowed for rank in pending.status.ranks):
                    return
                pending.wait()
            self._rounds.finish(pending, landing)
        # Our optimizers' evaluation weights still differ from rank to rank.
        self._rounds.at_anchor = landing is Landing.AT_ANCHOR and not self._weights.ours

    # Within a step.

    def _ends_in_this_step(self) -> bool:
        """With several optimizers, nothing tells which step is the last. The next forward pass then ends the round."""
        optimizers, due = self._weights.optimizers, self._counter.begun >= self._length.current
        return due and self._length.delay == 0 and len(optimizers) == 1 and is_familiar(optimizers[0])

    def after_gradient(self, parameter: Tensor) -> bool:
        """It tells whether this is the first gradient of a backward pass."""
        if (first := self._counter.after_gradient(parameter)) and self._ends_in_this_step():
            compat.after_backward(self._send_if_overflowed)
        return first

    def _send_if_overflowed(self) -> None:
        with self._weights.writing():
            gradients = [p.grad for p in self._weights.parameters if p.grad is not None]
            finite = torch.tensor(int(all_finite(gradients)), device=self._rounds.anchor.points.device)
            if shards := self._rounds.topology.shards:
                shards.all_reduce(finite, dist.ReduceOp.MIN)
            if finite:
                return
            self._rounds.send(self._counter.begun, overflowed=True)
            if self._rounds.outgoing and not self._rounds.outgoing.status.healthy:
                for each in gradients:  # they come from spoiled weights, and would spoil the recovered ones
                    compat.stored_values(local_part(each)).zero_()
                self._counter.note_gradient()

    def before_step(self, optimizer: Optimizer) -> None:
        if self._counter.in_optimizer:  # one step calls another
            return
        self._counter.before_step(optimizer)
        self._stepping = optimizer
        self.advance()
        with self._clock.watching():
            self._watch.observe(self._weights.stepped_by(optimizer))
        if not is_familiar(optimizer):  # it may project the weights, which must come after the outer step
            with self._watch.expecting_no_undo():
                self._land_in_step(optimizer)

    def after_step(self, optimizer: Optimizer) -> None:
        indices = self._weights.stepped_by(optimizer)
        if optimizer is not self._stepping:
            self._watch.accept(indices)
            return
        self._counter.after_step()
        with self._clock.watching():
            self._stepping, move = None, self._watch.stepped(indices)
        if self._watch.was_undone(move):
            raise RuntimeError(
                f"{type(optimizer).__name__} undid the outer step of local steps, so it seems to keep a copy of the "
                "weights that torch_acgd cannot find. Use another optimizer, or leave local_steps out."
            )
        if is_familiar(optimizer):
            self._land_in_step(optimizer)
        if self._ends_in_this_step():
            self._exchange(self._counter.begun, Landing.AT_ANCHOR)

    def _land_in_step(self, optimizer: Optimizer) -> None:
        rounds = self._rounds
        is_due = rounds.pending and self._counter.begun >= max(1, self._length.delay)
        if not (is_due or rounds.owed):
            return
        indices = {*self._weights.stepped_by(optimizer), *self._weights.without_optimizer()}
        if rounds.pending and is_due:
            with self._working():
                rounds.finish(rounds.pending, Landing.KEEPING_STEPS, indices)
        elif rounds.owed & indices:
            with self._working():
                rounds.land(indices)

    # Outside the training loop.

    def before_saving(self) -> None:
        """If this rank skipped the step in which the others took the outer step, take it now. That sends nothing."""
        if 0 < self._length.delay <= self._counter.begun:
            self._finish_for_later()

    def before_leaving(self) -> None:
        """Complete the collectives of a round in flight, whose result a load has made useless."""
        self._rounds.abandon_sync()
        self._rounds.catch_up()

    def agree_to_gather(self) -> None:
        self._rounds.channel.reply_for_all_models()
        with explaining_errors():
            self._rounds.channel.announce(Intent.SAVE).wait()

    def attend(self) -> None:
        """Take part in a round of ranks that still train."""
        self._counter.close()
        self._rounds.catch_up()
        with self._weights.writing():
            self._end_round(Landing.AT_ANCHOR)
        self._rounds.idle = True

    def synchronize(self) -> None:
        rounds = self._rounds
        self._counter.close()
        rounds.catch_up()
        rounds.channel.attend_until_all_synchronize()
        active = Freshness.AT_ANCHOR if rounds.at_anchor else Freshness.TRAINED
        with self._working():
            self._watch.observe(self._watch.everything)
            with explaining_errors():
                closing = Closing(
                    self._weights,
                    rounds.frozen,
                    self._watch.constrained(),
                    Freshness.IDLE if rounds.idle else active,
                    rounds.topology.receivers,
                    rounds.meter,
                )
            self._end_round(Landing.FINAL, closing)
            closing.equalize_the_rest()
        rounds.at_anchor, rounds.idle = True, False
        self._clock.restart()

    def _end_round(self, landing: Landing, closing: Closing | None = None) -> None:
        """All ranks know of this round already, so it is not announced."""
        rounds = self._rounds
        if rounds.pending:
            rounds.finish(rounds.pending, Landing.KEEPING_STEPS)
        rounds.finish(rounds.send(self._counter.finished, announce=False), landing, closing=closing)
