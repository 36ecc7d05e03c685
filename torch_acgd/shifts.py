"""Shifted compression: what one machine, simulated workers and a process group have in common.

Worker i sends m_i = C(g_i - h_i). All form g = h + mean(m_i), then move h_i by rate * m_i and h by
rate * mean(m_i), so that h stays the mean of the h_i. The arithmetic is `kernels.encode` and
`kernels.combine`. A `Channel` decides the rate and the randomness, and its subclasses carry the messages.
"""

import weakref
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple, Protocol

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .compressors import Compressor
from .kernels.hashing import derive

# Under minibatch noise, the textbook rate 1 / (1 + omega) makes the shifts chase it and doubles the error.
PRACTICAL_RATE = 0.05


class Message(IntEnum):
    """Messages of one step must not share their randomness, or their errors would be correlated."""

    X = 0
    W = 1
    DOWNLINK = 2
    COIN = 3


class Turn(NamedTuple):
    """What the next gradient is to the method that asked for it."""

    message: Message = Message.X
    moves_shifts: bool = True  # true of a step's last message only


class Method(Protocol):
    """What a channel needs of an optimizer."""

    turn: Turn

    def shift_rate(self, omega: float, workers: int) -> float | None: ...


class Round(NamedTuple):
    """One exchange's randomness and rate."""

    seed: int
    step: int
    message: Message
    rate: float
    guarded: bool  # against spikes; a method that sets its own rate is left as its theorem has it

    @property
    def guarded_rate(self) -> float:
        return self.rate * self.guarded

    def base(self, message: Message | None = None) -> int:
        return derive(self.seed, self.step, self.message if message is None else message)


def salt(parameter: int, shard: int = 0) -> int:
    return derive(parameter, shard)


class Channel:
    """Compresses the gradients of `workers` workers, on behalf of an optimizer or of none."""

    def __init__(
        self, compressor: Compressor, sizes: Iterable[int], workers: int, seed: int, shift_rate: float | None
    ) -> None:
        self.workers, self.seed, self._given_rate = workers, seed, shift_rate
        self._sizes = set(sizes) - {0}
        self._method: Callable[[], Method | None] = lambda: None
        self._use(compressor)

    def _use(self, compressor: Compressor) -> None:
        self.compressor = compressor
        self.omega = max(map(compressor.omega, self._sizes), default=0.0)

    def serve(self, method: Method) -> None:
        self._method = weakref.ref(method)

    @property
    def variance(self) -> float:
        """The omega of the mean that comes out, if all workers put in the same gradient."""
        return self.omega / self.workers

    def _wanted_rate(self) -> float | None:
        method = self._method()
        return method.shift_rate(self.omega, self.workers) if method and self._given_rate is None else None

    @property
    def shift_rate(self) -> float:
        if (wanted := self._wanted_rate()) is not None:
            return wanted
        return min(PRACTICAL_RATE if self._given_rate is None else self._given_rate, 1 / (1 + self.omega))

    @property
    def turn(self) -> Turn:
        method = self._method()
        return method.turn if method else Turn()

    def round(self, step: int) -> Round:
        turn = self.turn
        rate = self.shift_rate if turn.moves_shifts else 0.0
        return Round(self.seed, step, turn.message, rate, guarded=self._wanted_rate() is None)

    def parameters_replaced(self) -> None:
        """Told when an optimizer has switched the parameters between x and y."""


# Lets an optimizer notice a hook that it was not introduced to.
_hooks = WeakIdKeyDictionary()


def announce(channel: Channel, parameters: Iterable[Tensor]) -> None:
    for parameter in parameters:
        _hooks[parameter] = weakref.ref(channel)


def hook_on(parameter: Tensor) -> Channel | None:
    reference = _hooks.get(parameter)
    return reference() if reference else None
