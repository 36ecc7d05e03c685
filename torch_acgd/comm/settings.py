"""The settings that say what is compressed, and how."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch

from .. import compressors
from ..compressors import Compressor
from ..utils.arguments import check_integer, check_range
from .exchanges import EXCHANGES
from .messages.layout import UNCOMPRESSED, needs_shape
from .overrides import Overrides, check_overrides

DEFAULT_COMPRESSOR = "balanced:2"
_MIN_NUMEL = 1024
_SMALL_SHARE = 0.01  # of all values. In fp32, that share adds a seventh to a message of 2 bits a value.


@dataclass(frozen=True)
class CompressionSettings:
    """`register` explains the fields. This is the only place that checks them."""

    compressor: str | Compressor | None = None
    scaler: torch.amp.GradScaler | None = None
    shift_rate: float | None = None
    exchange: str = "auto"
    min_numel: int | None = None
    seed: int = 0
    overrides: Overrides | None = None
    reply_compressor: str | Compressor | None = None
    node_size: int | None = None

    def __post_init__(self) -> None:
        if self.compressor is not None and self.compressor != "auto":
            compressors.get(self.compressor)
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

    def _check_reply(self) -> None:
        if self.reply_compressor is None:
            return
        if self.reply_compressor == "auto":
            raise ValueError("reply_compressor cannot be 'auto'. Name a compressor, or leave it out.")
        reply, first = compressors.get(self.reply_compressor), self.main_compressor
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

    @property
    def tunes(self) -> bool:
        """Whether timings decide if a step is compressed."""
        return self.compressor == "auto"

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
    def main_compressor(self) -> Compressor:
        """The one that was named, or else the default. The default's first steps and "auto" also use others."""
        return compressors.get(DEFAULT_COMPRESSOR if self.compressor in (None, "auto") else self.compressor)
