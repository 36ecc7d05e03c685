"""The paper's shifts in rounds, which keep a rank from drifting toward its own data.

As under the hook, h_i follows rank i's gradient, and h is the mean of the h_i. In rounds only c_i = h_i - h is kept,
and the optimizer gets g - c_i. That is SCAFFOLD's correction, learned by DIANA's update:

    q_i  = C(the round's mean of g - c_i)
    c_i += rate (q_i - mean of q)

The c_i must add up to zero, since their sum is a bias of the gradient. So all ranks move an entry, or none does.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...comm.communicator import Communicator
from ...comm.meter import Meter
from ...utils import compat
from ...utils.arguments import is_dense
from ...utils.tensors import all_finite
from .anchor import Anchor
from .unmoved import Unmoved, describe
from .weights import Weights

_SAMPLE = 4096
_MOST_SUM = 1e-3  # relative to the shifts' size. Rounding leaves far less.


class Shifts:
    """They hold nothing until `start`. Then `own` has c_i for each parameter, and `sent` any message in flight.

    A parameter is *skipped* if a step of its optimizer finds no dense gradient for it. It cannot take its shift
    then, so it has none on any rank until a round passes in which no rank skips it.
    """

    def __init__(self, weights: Weights, anchor: Anchor, meter: Meter) -> None:
        self._weights, self._anchor, self._meter = weights, anchor, meter
        self.own: list[Tensor] = []
        self.sent: Tensor | None = None
        # The sum of this round's gradients, and the count of their steps. A clipped step counts as a part of one.
        self._sums: list[Tensor] = []
        self._counts, self._one = anchor.points.new_zeros(len(weights.parameters)), anchor.points.new_ones(())
        self._skipped: set[int] = set()
        self._step: int | None = None  # in which the following holds
        self._corrected: dict[int, Tensor] = {}  # each with the factor by which it has been clipped since
        self._spares_zeros = False

    @torch.inference_mode(False)
    def start(self) -> None:
        if not self.own:
            self.own = [torch.zeros_like(shard, dtype=self._counts.dtype) for shard in self._weights.shards]
            self._sums = list(map(torch.zeros_like, self.own))

    # In each step.

    @torch.no_grad()
    def correct(self, parameters: Iterable[Tensor], loss_scale: Tensor | None = None) -> None:
        """Subtract the shifts from the gradients, once in a step."""
        corrected = self._corrected_in_this_step()
        for index, gradient in self._weights.dense_gradients(parameters).items():
            if index not in corrected:
                corrected[index] = self._one
                gradient.addcmul_(self.own[index], self._where_due(gradient, loss_scale), value=-1)

    def note_clipping(self, parameters: Iterable[Tensor], factor: Tensor) -> None:
        """The corrected gradients are multiplied by this `factor`. So a spike counts for little."""
        self._corrected.update(dict.fromkeys(self._weights.dense_gradients(parameters), factor.to(self._one)))

    def before_update(self, parameters: Sequence[Tensor], loss_scale: Tensor | None) -> None:
        """An optimizer is about to use the gradients of its `parameters`. A fused one divides by `loss_scale`."""
        if not (found := self._weights.dense_gradients(parameters)):
            return
        self._skipped.update(set(self._weights.indices_of(parameters)).difference(found))
        corrected, counts = self._corrected_in_this_step(), self._counts.unbind()
        gradients = list(found.values())
        gradients = gradients if loss_scale is None else compat.foreach.div(gradients, loss_scale)
        compat.foreach.add_([self._sums[index] for index in found], gradients)
        compat.foreach.add_([counts[i] for i in found], [corrected.get(i, self._one) for i in found])
        for index in corrected.keys() & found.keys():  # the sums are of the gradients as they were before
            self._sums[index].addcmul_(self.own[index], self._where_due(found[index], corrected[index]))
        self.correct(parameters, loss_scale)

    def _corrected_in_this_step(self) -> dict[int, Tensor]:
        if self._step != self._meter["steps"]:
            self._step, self._corrected = self._meter["steps"], {}
            self._spares_zeros = not self._weights.optimizers_are_linear()
        return self._corrected

    def _where_due(self, gradient: Tensor, factor: Tensor | None) -> Tensor:
        """The `factor` for each entry that takes its shift, and 0 for any other.

        Adam and its like would blow a small shift up to a whole step where the gradient is zero, as in the rows of an
        embedding that a batch did not touch. Under linear optimizers, the ranks' shifts cancel there.
        """
        if not self._spares_zeros:
            return self._one if factor is None else factor
        mask = torch.ne(gradient, 0, out=torch.empty_like(gradient))
        return mask if factor is None else mask * factor

    # At the end of a round.

    def write_message(self, healthy: bool) -> Tensor:
        """It returns the notes: a byte for each parameter that tells whether it was skipped, and the places of zeros.

        Without steps, the gradient counts as zero, as under DDP's `join`. An entry that has overflowed sends zero,
        and so do all unless this rank's weights are `healthy`.
        """
        self.sent = torch.zeros_like(self._anchor.message)
        parts = zip(self._anchor.views(self.sent), self.own, self._sums, self._counts.tolist(), strict=True)
        for view, own, total, count in parts:
            if healthy:
                view.copy_(total.div_(count or 1).sub_(own).nan_to_num_(0, 0, 0))
            total.zero_()
        self._counts.zero_()
        skipped, self._skipped = [index in self._skipped for index in range(len(self.own))], set()
        flags = torch.tensor(skipped, dtype=torch.uint8, device="cpu")
        return torch.cat([flags, describe(self.sent, self._anchor.velocity)])

    def to_send(self) -> Tensor:
        """A copy for the exchange to overwrite, with the precision that the sum needs. It is zero if there is none."""
        points = self._anchor.points
        return torch.zeros_like(points) if self.sent is None else self.sent.to(points.dtype, copy=True)

    def sketch(self, number: int) -> tuple[float, float]:
        """A random projection of a sample, which differs with the round's `number`, and that sample's norm."""
        if not self.own:
            return 0.0, 0.0
        stride = len(self._anchor.points) // _SAMPLE | 1
        parts = [own.take(torch.arange(0, own.numel(), stride, device=own.device)) for own in self.own]
        sample, generator = torch.cat(parts).cpu().double(), torch.Generator("cpu").manual_seed(number)
        signs = 2.0 * torch.randint(2, sample.shape, generator=generator, device="cpu") - 1
        return (sample * signs).sum().item(), sample.norm().item()

    def move(self, deviation: Tensor, notes: Sequence[Tensor], rate: float) -> None:
        """By `deviation`, which is q_i less the mean of q. The `notes` are those of the ranks that took steps.

        An entry whose message is zero on all of them stays as it is, since its gradient may be masked.
        """
        count, velocity = len(self.own), self._anchor.velocity
        skipped = torch.stack([each[:count] for each in notes]).any(0).tolist()
        zeros = Unmoved([each[count:] for each in notes], velocity)
        changes = self._anchor.views(deviation.to(velocity.device).nan_to_num_(0, 0, 0))
        for index, change in enumerate(changes):
            if (mask := zeros.by_all(self._anchor.velocity_views[index])) is not None:
                change.masked_fill_(mask, 0)
            own = self.own[index]
            own.add_(change.view(own.shape), alpha=rate).mul_(not skipped[index])

    def restart(self) -> None:
        for own in self.own:
            own.zero_()

    def drift(self, comm: Communicator) -> float:
        """All ranks of `comm` must call it."""
        flat = torch.zeros_like(self._anchor.points, dtype=torch.float64, device=comm.device)
        for view, own in zip(self._anchor.views(flat), self.own, strict=False):
            view.copy_(own)
        comm.all_reduce(sums := torch.cat([flat, flat.square().sum(0, keepdim=True)]))
        return (sums[:-1].norm() / (comm.size * sums[-1]).sqrt()).nan_to_num().item()

    # Checkpoints.

    def saved(self) -> dict[str, Any]:
        if not self.own:
            return {}
        of_this_round = {"sums": self._sums, "counts": self._counts, "skipped": sorted(self._skipped)}
        return {"own": self.own, "sent": self.sent, **of_this_round}

    def fits(self, saved: dict[str, Any]) -> bool:
        """Whether `load` can take it. The sums and the counts may have overflowed."""
        if not saved:
            return True
        shards, sent = self._weights.shards, [] if saved["sent"] is None else [saved["sent"]]
        pairs = [
            *zip([*saved["own"], *saved["sums"]], 2 * shards, strict=True),
            (saved["counts"], self._counts),
        ]
        checks = [is_dense(tensor, like.shape) for tensor, like in pairs]
        checks += [is_dense(message, self._anchor.message.shape) for message in sent]
        checks += [index in range(len(shards)) for index in saved["skipped"]]
        return all(checks) and all_finite([*saved["own"], *sent])

    def load(self, saved: dict[str, Any]) -> None:
        self.own, self._sums, self.sent, self._step = [], [], None, None
        self._skipped = set(saved.get("skipped", ()))
        self._counts.zero_()
        if saved:
            self.start()
            for live, values in zip([*self.own, *self._sums], [*saved["own"], *saved["sums"]], strict=True):
                live.copy_(values)
            self._counts.copy_(saved["counts"])
            self.sent = None if saved["sent"] is None else saved["sent"].to(self._anchor.message, copy=True)


def add_up_to_zero(sketches: Sequence[tuple[float, float]]) -> bool:
    """From each rank's `sketch`. They do not if a replica has left, or if the ranks have loaded different states."""
    projections, norms = zip(*sketches, strict=True)
    return abs(sum(projections)) <= _MOST_SUM * math.hypot(*norms)
