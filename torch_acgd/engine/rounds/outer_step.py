"""The outer step's rule: how far to flatten a round's progress, and how far to move along its average."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from ...comm.peers.status import FULL_FLATNESS, GroupStatus, RankStatus
from ...comm.topology import Topology
from ...utils.shards import local_part
from ...utils.tensors import inner_product
from ..policy.fixed import Plan
from ..settings import MOST_MOMENTUM, Settings
from .flattening import measured_matrices, tables
from .unmoved import Unmoved

# How far one round has moved the hidden matrices, relative to their size. Fine-tunes stay below the first, and
# training from scratch soon passes the second. In between, the flatness rises from 0 to 1.
_GENTLE_ROUND, _STRONG_ROUND = 0.1, 0.4
# A row of a table is moved seldom, so it takes more of its step at once and less by momentum.
_TABLE_RATE, _MOST_TABLE_MOMENTUM, _ROW_GAIN_POWER = 1.5, 0.3, 0.4
_FEW_WORKERS = 4  # with no more than these, fully flattened progress gains nothing from a longer step
_EARLY_STEPS = 200  # after so many steps of a run, the default momentum falls
_MOMENTUM_A_WORKER = 0.15  # it falls to so much for each worker, or to 0 with linear optimizers
# With shifts and a delay of less than a quarter of the round, it first rises so many times, and falls so much later.
_SHIFTED_MOMENTUM, _SHIFTED_PATIENCE = 1.6, 3
_GAIN_STEPS = 32  # gains are rounded, so that different processors find the same


class OuterStep(NamedTuple):
    """For the average progress d: ``anchor += of_progress d + of_velocity v``, and then ``v = decay v + d``."""

    weight: float | Tensor  # turns the reducer's average over all ranks into d; a table has one for each row
    of_progress: float
    of_velocity: float
    decay: float
    unmoved: Tensor | None = None  # entries that no rank moved keep their bits and lose their momentum

    @classmethod
    def nesterov(cls, lr: float, momentum: float, share: float, weight: float | Tensor) -> Self:
        """Nesterov's step, for this `share` of a whole round.

        Momentum acts in proportion to the share. So short rounds do not speed a run up, and an empty one is no step.
        """
        decay = momentum**share
        return cls(weight, lr * (1 + momentum), lr * momentum**2 * (1 - decay) / (1 - momentum), decay)


class Fit(NamedTuple):
    """What the latest round says of the next one's outer step."""

    common: float  # the factor that takes one rank's message closest to the average, by least squares
    gain: float


FIRST_FIT = Fit(common=1.0, gain=1.0)
NO_STEP = OuterStep(weight=0.0, of_progress=0.0, of_velocity=0.0, decay=1.0)


class OuterRule:
    """Its methods take one tensor for each of the trainable `parameters`. Under HSDP, all shards must call them."""

    def __init__(
        self, model: nn.Module, parameters: Sequence[Tensor], settings: Settings, topology: Topology
    ) -> None:
        self._matrices, found = (measured_matrices(model), tables(model)) if settings.flatten else ([], {})
        hidden = set(self._matrices)
        self.hidden = [index for index, parameter in enumerate(parameters) if parameter in hidden]
        self._tables = {index for index, parameter in enumerate(parameters) if parameter in found}
        self._settings, self._topology = settings, topology
        self.flatness = 0  # the most that any round has called for, up to FULL_FLATNESS
        self.fit = FIRST_FIT

    def flatness_for(self, progress: Sequence[Tensor]) -> int:
        if self.flatness == FULL_FLATNESS or not self.hidden:
            return self.flatness
        moved, size = self.hidden_norm(progress), self._norm(map(local_part, self._matrices))
        return max(self.flatness, flatness_of(moved, size))

    def hidden_norm(self, tensors: Sequence[Tensor]) -> float:
        return self._norm(tensors[index] for index in self.hidden) if self.hidden else 0.0

    def _norm(self, tensors: Iterable[Tensor]) -> float:
        return math.sqrt(sum(self._over_shards([inner_product(tensor, tensor) for tensor in tensors])))

    def _over_shards(self, numbers: Sequence[Tensor]) -> list[float]:
        sums = torch.stack([number.to(self._topology.across.device, torch.float64) for number in numbers])
        if shards := self._topology.shards:
            shards.all_reduce(sums)
        return sums.tolist()

    def steps(
        self,
        status: GroupStatus,
        plan: Plan,
        average: Sequence[Tensor],
        velocity: Sequence[Tensor],
        unmoved: Unmoved,
    ) -> Iterator[OuterStep]:
        """Each parameter's step, after a round with contributors. A whole round follows this `plan`."""
        count, hidden = len(status.contributors), set(self.hidden)
        share = min(1.0, status.steps / plan.length)
        weight, linear = status.weight, all(status.ranks[rank].linear for rank in status.contributors)
        lr, _ = rates = self._rates(plan, status.step, linear, self._workers(status), status.has_shifts)
        self.fit = self._fit(status, weight * self.hidden_norm(average), linear)
        overshot = self._overshot(average, velocity)
        for index, tensor in enumerate(average):
            if index in self._tables and tensor.numel():
                gains = [_rounded((count / max(1, movers)) ** _ROW_GAIN_POWER) for movers in range(count + 1)]
                weights = weight * torch.tensor(gains, device=tensor.device)[unmoved.movers_of_rows(tensor)]
                step = self._nesterov(index, rates, share, weights.unsqueeze(1))
            elif index in overshot:
                step = OuterStep(weight, of_progress=lr, of_velocity=0.0, decay=0.0)
            else:
                step = self._nesterov(index, rates, share, weight * (self.fit.gain if index in hidden else 1))
            yield step._replace(unmoved=unmoved.by_all(tensor))

    def estimated_step(self, index: int, plan: Plan, mine: RankStatus, workers: int) -> OuterStep:
        """A parameter's step with this rank's message in place of the average."""
        weight = self.fit.common * (self.fit.gain if index in self.hidden else 1)
        rates = self._rates(plan, mine.step, bool(mine.linear), workers, bool(mine.shifted))
        return self._nesterov(index, rates, min(1.0, mine.steps / plan.length), weight)

    def _rates(
        self, plan: Plan, step: float, linear: bool, workers: float, shifted: bool
    ) -> tuple[float, float]:
        """The rate and the momentum after so many steps of the run.

        Early in a run, the ranks' average falls short of what plain DDP reaches. Later on, any momentum that is not
        needed acts as a higher learning rate, and makes a model overfit. With `linear` optimizers none is needed.
        Adam's steps stay shorter than under DDP, since it divides by the noise of one worker's share of the batch.
        Where the ranks' data differ, the average falls shorter still. But more momentum swings in the first steps,
        and under a long delay.
        """
        lr, first = self._settings.outer_step(plan.length)
        if self._settings.outer_momentum is not None:
            return lr, first
        lasting = 0.0 if linear else min(first, _MOMENTUM_A_WORKER * workers)
        if shifted and 4 * plan.delay < plan.length:
            factor = 1 + (_SHIFTED_MOMENTUM - 1) * min(1.0, step / _EARLY_STEPS)
            first, step = min(MOST_MOMENTUM, factor * first), step / _SHIFTED_PATIENCE
        return lr, first - (first - lasting) * (1 - _earliness(step))

    def _nesterov(
        self, index: int, rates: tuple[float, float], share: float, weight: float | Tensor
    ) -> OuterStep:
        lr, momentum = rates
        if index in self._tables:
            lr, momentum = _TABLE_RATE * lr, min(momentum, _MOST_TABLE_MOMENTUM)
        return OuterStep.nesterov(lr, momentum, share, weight)

    def _overshot(self, average: Sequence[Tensor], velocity: Sequence[Tensor]) -> set[int]:
        """Where the ranks went against the momentum, it restarts (O'Donoghue and Candès, 2015)."""
        if not self._settings.flatten:
            return set()
        products = list(map(inner_product, average, velocity))
        return {index for index, product in enumerate(self._over_shards(products)) if product < 0}

    def _workers(self, status: GroupStatus) -> float:
        return len(status.contributors) / (self._topology.nodes.size if self._topology.nodes else 1)

    def _fit(self, status: GroupStatus, norm_of_average: float, linear: bool) -> Fit:
        """Where the ranks disagree, the average is shorter than their own steps.

        The gain gives that length back. A fine-tune needs all of it, and training from scratch needs more of it the
        more workers there are. With `linear` optimizers it fades like the momentum.
        """
        own = [as_float(status.ranks[rank].hidden_norm) for rank in status.contributors]
        if not (norm_of_average > 0 and any(own)):
            return FIRST_FIT
        workers = self._workers(status)
        shortened = math.hypot(*own) / math.sqrt(len(own)) / norm_of_average
        power = 1 - self.flatness / FULL_FLATNESS * min(1.0, _FEW_WORKERS / workers)
        power *= _earliness(status.step) if linear else 1.0
        shortened = max(1.0, min(shortened, math.sqrt(workers)))
        return Fit(common=_rounded(shortened**-2), gain=_rounded(shortened**power))


def _earliness(step: float) -> float:
    return _EARLY_STEPS / max(step, _EARLY_STEPS)


def flatness_of(moved: float, size: float) -> int:
    """From how far a round has moved the hidden matrices, and their norm."""
    if not moved > _GENTLE_ROUND * size > 0:
        return 0
    return round(
        FULL_FLATNESS * min(1.0, math.log(moved / size / _GENTLE_ROUND, _STRONG_ROUND / _GENTLE_ROUND))
    )


def as_bits(number: float) -> int:
    """The int32 that holds it in fp32."""
    return int(torch.tensor(number, dtype=torch.float32, device="cpu").view(torch.int32))


def as_float(bits: int) -> float:
    return float(torch.tensor(bits, dtype=torch.int32, device="cpu").view(torch.float32))


def _rounded(gain: float) -> float:
    return round(gain * _GAIN_STEPS) / _GAIN_STEPS
