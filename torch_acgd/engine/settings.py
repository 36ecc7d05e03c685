"""The keywords of `register` and of the trainers' callbacks: those of compression, and those of local steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from ..comm.settings import CompressionSettings
from ..utils.arguments import check_integer, check_range

LONGEST_AUTO_ROUND = 512
SHORT_ROUND = 10  # with so few steps, even a run of ten rounds has kept its loss
MOST_MOMENTUM = 0.6


@dataclass(frozen=True)
class Settings(CompressionSettings):
    """`register` explains the fields."""

    local_steps: int | str = 1
    delay: int | None = None
    outer_lr: float | None = None
    outer_momentum: float | None = None
    flatten: bool = True
    total_steps: int | None = None
    lighthouse: str | None = None
    min_replicas: int = 1

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The settings among the arguments of a function that has them as keywords."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.total_steps is not None:
            object.__setattr__(self, "total_steps", check_integer("total_steps", self.total_steps, 1))
        if self.local_steps != "auto":
            object.__setattr__(self, "local_steps", check_integer("local_steps", self.local_steps, 1))
        self._check_lighthouse()
        if self.local_steps == 1:
            given = [
                name for name in ("delay", "outer_lr", "outer_momentum") if getattr(self, name) is not None
            ]
            if given := given + ["flatten"] * (self.flatten is not True):
                raise ValueError(
                    f"{given[0]} applies only to local steps. Pass local_steps too, or leave it out."
                )
            return
        if self.compressor == "auto" and self.local_steps != "auto":
            raise ValueError(
                "compressor='auto' cannot work with a number of local_steps. Use local_steps='auto' instead."
            )
        if self.delay is not None:
            object.__setattr__(self, "delay", check_integer("delay", self.delay))
            longest = LONGEST_AUTO_ROUND if self.local_steps == "auto" else int(self.local_steps)
            check_range("delay", self.delay, high=longest, ends="[]")
        if not isinstance(self.flatten, bool):
            raise TypeError(f"flatten cannot be {self.flatten!r}. Choose True or False.")
        check_range("outer_lr", self.outer_step()[0], ends="()")
        check_range("outer_momentum", self.outer_step()[1], high=1)

    def _check_lighthouse(self) -> None:
        object.__setattr__(self, "min_replicas", check_integer("min_replicas", self.min_replicas, 1))
        if self.lighthouse is None:
            if self.min_replicas > 1:
                raise ValueError("min_replicas applies only with lighthouse. Pass that too, or leave it out.")
        elif not isinstance(self.lighthouse, str):
            raise TypeError(f'lighthouse cannot be {self.lighthouse!r}. Write it like "host:29510".')
        elif self.local_steps == 1:
            raise ValueError(
                'Replicas join and leave between rounds, so lighthouse needs local_steps of 2 or more, or "auto".'
            )
        elif self.node_size not in (None, 1):
            raise ValueError(
                "With lighthouse, each machine's ranks are a replica of their own. Leave node_size out."
            )

    @property
    def takes_newcomers(self) -> bool:
        """Whether there may be more workers later than now."""
        return self.lighthouse is not None

    @property
    def tunes(self) -> bool:
        return super().tunes or self.local_steps == "auto"

    def without_local_steps(self) -> Self:
        return replace(self, local_steps=1, delay=None, outer_lr=None, outer_momentum=None, flatten=True)

    def method(self) -> dict[str, Any]:
        """The settings of local steps that must be the same on all ranks."""
        method = {name: getattr(self, name) for name in ("local_steps", "delay", "flatten", "shift_rate")}
        return method | {"outer_lr and outer_momentum": self.outer_step()}

    def outer_step(self, length: int = LONGEST_AUTO_ROUND) -> tuple[float, float]:
        """The rate and the momentum at the start of a run, for rounds of so many steps.

        Momentum makes up for what flattening and averaging take from the progress, which grows with the round. In short
        rounds the optimizer's own momentum also carries over, and the two together would swing.
        """
        momentum = min(MOST_MOMENTUM, math.log2(length) / 8) if self.flatten else 0.0
        return (
            1.0 if self.outer_lr is None else self.outer_lr,
            momentum if self.outer_momentum is None else self.outer_momentum,
        )
