"""The parameters that were frozen at `register`. A script may still write to them, as to a teacher."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.hashing import checksums
from ...utils.shards import local_part

_WRITABLE = (torch.float16, torch.bfloat16, torch.float32, torch.float64)  # quantized weights are not


class Frozen:
    def __init__(self, parameters: Sequence[Tensor], trainable: Sequence[Tensor]) -> None:
        left_out = set(trainable)
        self._all = [parameter for parameter in parameters if parameter not in left_out]
        self._parameters = [p for p in self._all if p.dtype in _WRITABLE and not p.is_meta]
        self._at_start: list[int] | None = None
        self.loaded: set[int] = set()  # those that a loaded state held

    @property
    def shards(self) -> list[Tensor]:
        return [local_part(parameter).detach() for parameter in self._parameters]

    def checksums(self) -> list[int]:
        return [checksums([shard.flatten()])[0] for shard in self.shards]

    def write(self, by_index: dict[int, Tensor]) -> None:
        for index, values in by_index.items():
            local_part(self._parameters[index]).detach().copy_(values)

    def before_step(self) -> None:
        if any(parameter.requires_grad for parameter in self._all):
            raise RuntimeError(
                "A parameter was unfrozen after register, so each rank would train it by itself. Call "
                "state.synchronize(), unfreeze it, wrap the model anew and register that."
            )
        if self._at_start is None:
            self._at_start = self.checksums()

    def changed(self) -> set[int]:
        """Those that were written to since training began, and so may differ from rank to rank."""
        pairs = zip(self._at_start, self.checksums(), strict=True) if self._at_start else ()
        return self.loaded | {index for index, (then, now) in enumerate(pairs) if then != now}
