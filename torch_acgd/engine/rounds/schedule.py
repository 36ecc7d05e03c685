"""When each part of a round happens. The outer step is one more optimizer step, so it lands inside `step()`.

A scaler may skip a step on one rank, which may then wait in one of the script's own collectives. So whatever other
ranks need of this one is done before a forward pass, which all ranks reach, and a step waits only for what is already
under way. A round without a delay is the exception. It is sent in its last step, or before that step by a rank whose
gradients have overflowed. All ranks then finish that round at the next forward pass.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from ...kernels.capture import refuse_capture
from ...utils import compat
from ...utils.shards import local_part
from ...utils.tensors import all_finite
from ..optimizer_hooks import Arguments, once_gradients_are_final, parameters_of
from ..savings import RoundSavings, measure_link
from ..wrappers import Wrapper
from . import checkpoint, checks, clipping
from .anchor import Landing
from .closing import Closing, Freshness, copies_of_constrained
from .healing import Arrival
from .rounds import Rounds
from .weights import is_familiar


class Schedule:
    """The constructor begins the `rounds`. The state calls the methods from its hooks."""

    def __init__(self, rounds: Rounds, wrapper: Wrapper) -> None:
        self.rounds, self._wrapper, self._counter = rounds, wrapper, rounds.counter
        self._weights, self._watch, self._clock = rounds.weights, rounds.watch, rounds.clock
        self._sizes = {parameter: local_part(parameter).nbytes for parameter in wrapper.trainable}
        self._savings = RoundSavings(rounds.meter, sum(self._sizes.values()))
        self._closed_at = self._counter.step  # the last step synchronizes only if it comes after this one
        self._loaded: checkpoint.Loaded | Arrival | None = None
        self._counter.begin_round()
        rounds.follow_policy()
        rounds.peers.start(self)
        wrapper.begin_rounds()
        clipping.serve_torchs_function()

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self.rounds.peers.working(), self._clock.working(), self._weights.writing():
            yield

    # Between steps.

    def before_forward(self, may_train: bool, may_probe: bool) -> None:
        """If it `may_probe` the link, all ranks must have come to this forward pass."""
        self._wrapper.before_forward()
        # One rank may validate alone, and must not start a collective then.
        if trains := may_train and self._wrapper.model.training:
            self._prepare_to_train()
            self._finish_if_due()
        # The pass may belong to the last step, which a rank may have announced to miss. Nothing else must come first.
        if self._counter.step == self.rounds.policy.total_steps:
            return
        if may_probe and self.rounds.policy.wants_probe and not self.rounds.flight:
            self.rounds.peers.agree_to_probe()
            self._probe()
        if trains:
            self._send_if_due()

    def _probe(self) -> None:
        measure_link(self.rounds.transport, self.rounds.policy)
        self._clock.restart()

    def _prepare_to_train(self) -> None:
        refuse_capture("local steps", "a step without counting it, and so never end the round")
        self._finish_loading()
        self.rounds.frozen.before_step()
        self.rounds.peers.note_step()

    def _finish_if_due(self) -> None:
        """This and `_send_if_due` go by the steps that have finished. Repeating them changes nothing."""
        rounds = self.rounds
        rounds.catch_up()
        rounds.at_anchor = rounds.idle = False
        if rounds.flight and not rounds.flight.has_arrived():
            self._clock.note_under_way()
        if self._counter.finished >= rounds.delay:
            self._finish_for_later()

    def _send_if_due(self) -> None:
        rounds, counter = self.rounds, self._counter
        if counter.finished >= rounds.length:
            if rounds.delay:
                self._send(counter.finished)
            else:
                self._exchange(counter.finished, Landing.LATER)
        if counter.finished >= rounds.delay // 2:
            self.reply()

    def reply(self) -> None:
        """Do all that other ranks need of this one for the round in flight."""
        if (flight := self.rounds.flight) and not flight.replied:
            with self._weights.writing(), self._clock.waiting():
                flight.reply()
            if (stages := self.rounds.transport.reducer.exchange_class.stage_count) > 1:
                self._clock.begin_stage(stages)

    def _finish_for_later(self) -> None:
        if self.rounds.flight:
            with self._working():
                self.rounds.finish()

    def _send(self, steps: int) -> None:
        """End a round whose exchange runs behind the next steps."""
        times = self._clock.lap(steps)
        with self._working():
            self.rounds.send(steps, times)

    def _exchange(self, steps: int, landing: Landing) -> None:
        """A whole round without a delay."""
        times = self._clock.lap(steps)
        with self._working():
            flight = self.rounds.send(steps, times)
            with self._clock.waiting():
                if landing is not Landing.LATER and any(rank.overflowed for rank in flight.status.ranks):
                    return
            self.rounds.finish(landing)
            # Our optimizers' evaluation weights still differ from rank to rank.
            if landing is Landing.AT_ANCHOR and not self._weights.ours:
                self.rounds.rest_at_anchor()

    # Within a step.

    def _ends_in_this_step(self) -> bool:
        """With several optimizers, nothing tells which step is the last. The next forward pass then ends the round."""
        optimizers, due = self._weights.optimizers, self._counter.begun >= self.rounds.length
        return due and self.rounds.delay == 0 and len(optimizers) == 1 and is_familiar(optimizers[0])

    def _is_last_step(self) -> bool:
        total = self.rounds.policy.total_steps
        return total is not None and self._closed_at < total <= self._counter.step

    def _restart_savings(self) -> None:
        workers, node = self.rounds.peers.workers, self.rounds.topology.nodes
        self._savings.begin_backward(factor=2 * (workers - 1) / workers / (node.size if node else 1))

    def begin_backward(self) -> None:
        self._restart_savings()
        if self._ends_in_this_step() or self._is_last_step():
            compat.after_backward(self._act_if_overflowed)

    def after_gradient(self, parameter: Tensor) -> None:
        self._savings.add_gradient(self._sizes[parameter])

    def _act_if_overflowed(self) -> None:
        """A scaler may skip the step in which the other ranks would wait for this one."""
        with self._weights.writing():
            gradients = [p.grad for p in self._weights.parameters if p.grad is not None]
            finite = torch.tensor(int(all_finite(gradients)), device=self.rounds.anchor.points.device)
            if shards := self.rounds.topology.shards:
                shards.all_reduce(finite, dist.ReduceOp.MIN)
            if finite:
                return
            if self._ends_in_this_step():
                self.rounds.send(self._counter.begun, overflowed=True)
                if self.rounds.outgoing and not self.rounds.outgoing.status.healthy:
                    # They come from spoiled weights, and would spoil the recovered ones.
                    for each in gradients:
                        compat.stored_values(local_part(each)).zero_()
                    self._counter.note_gradient()
        if self._is_last_step():
            self._closed_at = self._counter.step
            self.rounds.peers.miss_last_step()

    def prepare_for(self, optimizer: Optimizer, is_nested: bool) -> None:
        """Call it before the step is counted, which it may yet refuse."""
        if optimizer not in self._weights.optimizers:
            checks.check_optimizers([optimizer])
            self._weights.follow(optimizer, is_nested)
        self._prepare_to_train()

    def before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments | None:
        """It returns any new arguments for the step."""
        self._savings.end_step()
        self._restart_savings()  # for the backward pass of a closure
        self._finish_if_due()
        self._send_if_due()
        with self._clock.watching():
            self._watch.observe(self._weights.stepped_by(optimizer))
        if not is_familiar(optimizer):  # it may project the weights, which must come after the outer step
            with self._watch.expecting_no_undo():
                self._land_in_step(optimizer)
        if self.rounds.shifts.own or self.rounds.parting.wants_sample(self.rounds.plan):
            return once_gradients_are_final(lambda: self._before_update(optimizer), args, kwargs)
        return None

    @torch.compiler.disable
    def _before_update(self, optimizer: Optimizer) -> None:
        """A GradScaler leaves it to a fused optimizer to unscale the gradients, and tells it the scale."""
        rounds = self.rounds
        use = rounds.shifts.before_update if rounds.shifts.own else rounds.parting.sample
        with self._clock.watching(), torch.no_grad():
            use(parameters_of(optimizer), getattr(optimizer, "grad_scale", None))

    def after_step(self, optimizer: Optimizer, is_counted: bool) -> None:
        """A step is not counted if it runs inside another optimizer's."""
        indices = self._weights.stepped_by(optimizer)
        if not is_counted:
            self._watch.accept(indices)
            return
        with self._clock.watching():
            move = self._watch.stepped(indices)
        if self._watch.was_undone(move):
            raise RuntimeError(
                f"{type(optimizer).__name__} undid the outer step of local steps, so it seems to keep a copy of the "
                "weights that torch_acgd cannot find. Use another optimizer, or leave local_steps out."
            )
        if is_familiar(optimizer):
            self._land_in_step(optimizer)
        if self._ends_in_this_step():
            self._exchange(self._counter.begun, Landing.AT_ANCHOR)
        elif self._counter.begun == 1:
            with self._clock.watching():
                self._watch.look_closely(indices)
        if self._is_last_step() and not any(map(self._counter.expects_step, self._weights.optimizers)):
            self._closed_at = self._counter.step
            self._leave_loop()
            if self.rounds.peers.wait_for_all(in_last_step=True):
                self._close(together=True)

    def _land_in_step(self, optimizer: Optimizer) -> None:
        rounds = self.rounds
        is_due = rounds.flight and self._counter.begun >= max(1, rounds.delay)
        if not (is_due or rounds.owed or rounds.estimate.pending):
            return
        indices = {*self._weights.stepped_by(optimizer), *self._weights.without_optimizer()}
        if is_due:
            with self._working():
                rounds.finish(Landing.KEEPING_STEPS, indices)
        elif rounds.owed & indices:
            with self._working():
                rounds.land(indices)
        elif rounds.estimate.pending.keys() & indices:
            with self._working():
                rounds.land_estimate(indices)

    # Checkpoints.

    def before_saving(self, whole: bool) -> None:
        self._finish_loading()
        if whole:
            # If this rank skipped the step in which the others took the outer step, take it now. That sends nothing.
            if 0 < self.rounds.delay <= self._counter.begun:
                self._finish_for_later()
            checkpoint.recover_if_spoiled(self.rounds)

    def keeps_state_of_run(self, steps: int) -> bool:
        """Whether this replica has just joined a run that is ahead of a checkpoint of so many steps."""
        arrival = self.rounds.arrival
        if arrival is None or steps >= arrival.steps or self._counter.has_begun:
            return False
        self._loaded = arrival
        return True

    def load(self, entry: dict[str, Any], steps: int) -> None:
        rounds = self.rounds
        if rounds.arrival and not self._counter.has_begun:
            with self._weights.writing():
                rounds.arrival.restore_own()
                rounds.anchor.velocity.zero_()
        rounds.arrival, self._loaded = None, checkpoint.load(entry, steps, rounds)
        self._closed_at = self._counter.step
        rounds.peers.note_load(self._counter.round_start)

    def _finish_loading(self) -> None:
        loaded, self._loaded = self._loaded, None
        if loaded:
            loaded.restore_again()

    # Outside the training loop.

    def _leave_loop(self) -> None:
        self._finish_loading()
        self._counter.close()
        self.rounds.catch_up()

    def attend(self) -> None:
        """Take part in a round of ranks that still train."""
        self._leave_loop()
        with self._weights.writing():
            self._end_round(Landing.AT_ANCHOR)
        self.rounds.idle = True

    def attend_probe(self) -> None:
        """Those ranks have taken the outer step of every round that they have sent."""
        self._leave_loop()
        self._finish_for_later()
        self._probe()

    def attend_closing(self) -> None:
        """Those ranks are in the run's last step."""
        self._leave_loop()
        self._close(together=True)

    def join(self) -> None:
        """Attend a round of replicas, with any steps that a loaded state holds, and so take the state of the run."""
        self._leave_loop()
        self.rounds.peers.note_step()
        with self._working():
            self._end_round(Landing.FINAL)
            self.rounds.rest_at_anchor()
        self._clock.restart()

    def synchronize(self) -> None:
        self._leave_loop()
        self._close(together=self.rounds.peers.wait_for_all())

    def _close(self, together: bool) -> None:
        with self._working():
            self._watch.observe(self._watch.everything)
            if together:
                self._close_together()
            else:
                self._close_alone()
            self.rounds.rest_at_anchor()
        self.rounds.idle, self._closed_at = False, self._counter.step
        self._clock.restart()

    def _close_together(self) -> None:
        rounds, everyone = self.rounds, self.rounds.topology.receivers
        active = Freshness.AT_ANCHOR if rounds.at_anchor else Freshness.TRAINED
        freshness = Freshness.IDLE if rounds.idle else active
        closing = Closing(
            self._weights, rounds.frozen, self._watch.constrained(), freshness, everyone, rounds.meter
        )
        self._end_round(Landing.FINAL, closing)
        closing.equalize_the_rest()

    def _close_alone(self) -> None:
        """Replicas do not synchronize together. Before one may leave, the others must know of its last round."""
        rounds = self.rounds
        constrained = (
            {} if rounds.at_anchor else copies_of_constrained(self._weights, self._watch.constrained())
        )
        if rounds.flight:
            rounds.finish(Landing.KEEPING_STEPS)
        if (ending := rounds.ending) and self._peers_have_ended(ending.delay):
            # Discard the steps that were taken during their final exchange, so that all end with the same model.
            rounds.anchor.recover()
            rounds.buffers.write(ending.buffers)
            rounds.frozen.write(ending.frozen)
            rounds.owed, rounds.ending, is_due = set(), None, False
            self._counter.give_up_round()
        else:
            is_due = not rounds.at_anchor or (
                self._closed_at < self._counter.step and bool(rounds.frozen.changed())
            )
        while rounds.peers.needs_closing_round(is_due):
            rounds.idle, rounds.constrained = True, constrained if is_due else {}
            self._end_round(Landing.FINAL)
            rounds.constrained, is_due = {}, False
        self._watch.accept(self._watch.everything)

    def _peers_have_ended(self, delay: int) -> bool:
        """Whether the latest round was their last. They may also have synchronized only to validate."""
        steps, total = self._counter.finished, self.rounds.policy.total_steps or math.inf
        if not steps or self._counter.round_start >= total:
            return True
        return steps <= max(1, delay) and not self.rounds.peers.closers_go_on()

    def _end_round(self, landing: Landing, closing: Closing | None = None) -> None:
        """All ranks know of this round already, so it is not announced."""
        rounds = self.rounds
        if rounds.flight:
            rounds.finish(Landing.KEEPING_STEPS)
        rounds.send(self._counter.finished, announce=False)
        rounds.finish(landing, closing=closing)
