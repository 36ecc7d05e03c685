"""The keywords that `register`, `ShiftState` and the trainers' callbacks share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch

from .. import compressors
from ..arguments import check_integer, check_range
from ..compressors import Compressor
from ..layout import UNCOMPRESSED, needs_shape
from ..optim.base import CompressedOptimizer
from .exchanges import EXCHANGES, AllGather
from .overrides import Overrides, check_overrides

DEFAULT_COMPRESSOR = "balanced:2"
# The noise of 2 bits shortens Adam's steps by a few percent, which shows while the loss still falls fast.
FINE_COMPRESSOR, FINE_STEPS = "balanced:4", 200
_THEORY_COMPRESSOR = "rotated:2"  # the theorems need an omega that holds for every input
_MIN_NUMEL = 1024
_SMALL_SHARE = 0.01  # of all values. In fp32, that share adds a seventh to a message of 2 bits a value.
LONGEST_AUTO_ROUND = 128
# Flattening shortens the progress, and momentum makes up for that. Without flattening it would overshoot.
_OUTER_MOMENTUM_IF_FLATTENED = 0.6


@dataclass(frozen=True)
class Settings:
    """`register` explains the fields. This is the only place that checks them."""

    compressor: str | Compressor | None = None
    scaler: torch.amp.GradScaler | None = None
    shift_rate: float | None = None
    exchange: str = "auto"
    min_numel: int | None = None
    seed: int = 0
    overrides: Overrides | None = None
    local_steps: int | str = 1
    delay: int | None = None
    outer_lr: float | None = None
    outer_momentum: float | None = None
    flatten: bool = True
    reply_compressor: str | Compressor | None = None
    node_size: int | None = None

    def __post_init__(self) -> None:
        self.compressor_at(0)
        if self.scaler is not None and not hasattr(self.scaler, "is_enabled"):
            raise TypeError(f"scaler must be a torch.amp.GradScaler or None, not {self.scaler!r}.")
        if self.shift_rate is not None:
            check_range("shift_rate", self.shift_rate, high=1, ends="[]")
        if self.exchange not in (names := ["auto", *EXCHANGES]):
            raise ValueError(f"exchange cannot be {self.exchange!r}. Choose one of {names}.")
        if self.min_numel is not None:
            object.__setattr__(self, "min_numel", check_integer("min_numel", self.min_numel, 0))
        if self.overrides is not None:
            check_overrides(self.overrides)
            object.__setattr__(self, "overrides", dict(self.overrides))
        object.__setattr__(self, "seed", check_integer("seed", self.seed))
        if self.node_size is not None:
            object.__setattr__(self, "node_size", check_integer("node_size", self.node_size, 1))
        self._check_reply()
        self._check_local_steps()

    def _check_reply(self) -> None:
        if self.reply_compressor is None:
            return
        if self.reply_compressor == "auto":
            raise ValueError("reply_compressor cannot be 'auto'. Name a compressor, or leave it out.")
        reply, first = compressors.get(self.reply_compressor), self.compressor_at(0)
        if first == UNCOMPRESSED or (self.exchange != "auto" and EXCHANGES[self.exchange].stage_count == 1):
            raise ValueError(
                "reply_compressor applies only to what is compressed in two stages. Leave it out, or change "
                "exchange or compressor."
            )
        if needs_shape(reply) and not needs_shape(first):
            raise ValueError(
                f"reply_compressor={reply.name!r} needs the rows and columns that {first.name!r} does not keep. "
                "Use balanced for both stages, or for neither."
            )

    def without_compression(self) -> Self:
        return replace(self, compressor=UNCOMPRESSED, overrides=None, reply_compressor=None)

    def _check_local_steps(self) -> None:
        if self.local_steps != "auto":
            object.__setattr__(self, "local_steps", check_integer("local_steps", self.local_steps, 1))
        if self.local_steps == 1:
            given = [
                name for name in ("delay", "outer_lr", "outer_momentum") if getattr(self, name) is not None
            ]
            if given := given + ["flatten"] * (self.flatten is not True):
                raise ValueError(
                    f"{given[0]} applies only to local steps. Pass local_steps too, or leave it out."
                )
            return
        if self.compressor == "auto":
            raise ValueError(
                "compressor='auto' cannot work with local_steps. Use local_steps='auto' instead."
            )
        if self.shift_rate:
            raise ValueError("Local steps keep no shifts. Leave shift_rate out.")
        if self.delay is not None:
            object.__setattr__(self, "delay", check_integer("delay", self.delay))
            longest = LONGEST_AUTO_ROUND if self.local_steps == "auto" else int(self.local_steps)
            check_range("delay", self.delay, high=longest)
        if not isinstance(self.flatten, bool):
            raise TypeError(f"flatten cannot be {self.flatten!r}. Choose True or False.")
        check_range("outer_lr", self.outer_step[0], ends="()")
        check_range("outer_momentum", self.outer_step[1], high=1)

    @property
    def outer_step(self) -> tuple[float, float]:
        """The rate and the momentum."""
        momentum = _OUTER_MOMENTUM_IF_FLATTENED if self.flatten else 0.0
        return (
            1.0 if self.outer_lr is None else self.outer_lr,
            momentum if self.outer_momentum is None else self.outer_momentum,
        )

    @property
    def active_scaler(self) -> torch.amp.GradScaler | None:
        return self.scaler if self.scaler is not None and self.scaler.is_enabled() else None

    @property
    def small_below(self) -> int:
        """A tensor with fewer elements is small. It has no shifts, and is not cut into shards."""
        return _MIN_NUMEL if self.min_numel is None else self.min_numel

    def compresses_small(self, numels: Sequence[int]) -> bool:
        """Whether the small tensors, taken together, are worth compressing.

        They have no shifts, so their error would not vanish at the optimum. Where it is cheap, they stay exact.
        """
        together = sum(numel for numel in numels if numel < self.small_below)
        return self.min_numel is None and together >= max(_MIN_NUMEL, _SMALL_SHARE * sum(numels))

    @property
    def starts_fine(self) -> bool:
        """Under local steps, the noise never reaches the optimizer."""
        return self.compressor is None and self.local_steps == 1

    def compressor_at(self, step: int) -> Compressor:
        """The compressor after so many steps. "auto" tries others too."""
        if self.starts_fine and step < FINE_STEPS:
            return compressors.get(FINE_COMPRESSOR)
        return compressors.get(DEFAULT_COMPRESSOR if self.compressor in (None, "auto") else self.compressor)

    def for_optimizers(self, ours: Sequence[CompressedOptimizer]) -> Self:
        """Fill in what was left to our optimizers, and refuse what would break their theorems."""
        compressor = self.compressor or next((o.compressor for o in ours if o.compressor), None)
        settings = replace(self, compressor=compressor, seed=self.seed or next((o.seed for o in ours), 0))
        if not any(optimizer.theoretical for optimizer in ours):
            return settings
        if self.compressor == "auto" or self.shift_rate is not None or len(ours) > 1:
            raise ValueError(
                "An optimizer from from_theory needs a fixed omega and sets the shift rate itself. "
                "Use it alone, without compressor='auto' and without shift_rate."
            )
        if self.active_scaler and ours[0].needs_closure:
            raise ValueError("Exact ADIANA cannot run under a scaler. Use bf16 or fp32, or tuned=True.")
        exchange = AllGather.name if self.exchange == "auto" else self.exchange
        if not EXCHANGES[exchange].follows_paper:
            raise ValueError(f"No theorem covers exchange={exchange!r}. With from_theory, leave it out.")
        return replace(settings, compressor=compressor or _THEORY_COMPRESSOR, exchange=exchange, min_numel=0)
