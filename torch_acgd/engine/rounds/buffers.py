"""A model's buffers, such as BatchNorm's statistics. As under DDP, all ranks take one rank's.

Where the ranks' data differ, one rank's statistics would suit only its own data. So with shifts, those are averaged.
"""

import zlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn

Statistics = dict[int, torch.dtype]  # the running means and variances among the buffers, by index


class Buffers:
    """They are found by name each time, since a module may replace one instead of writing to it."""

    def __init__(self, model: nn.Module, names: Sequence[str]) -> None:
        self._model, self.names = model, names
        found = (i for i, name in enumerate(names) if name.endswith(("running_mean", "running_var")))
        self.statistics: Statistics = {index: model.get_buffer(names[index]).dtype for index in found}

    def live(self) -> list[Tensor]:
        return [self._model.get_buffer(name) for name in self.names]

    def snapshot(self) -> list[Tensor]:
        """The bytes of each, on the CPU."""
        return [as_bytes(buffer) for buffer in self.live()]

    def count_spoiled(self) -> int:
        return sum(not buffer.isfinite().all() for buffer in self.live())

    def write(self, contents: dict[int, Tensor]) -> None:
        """Take bytes by index. A buffer that has changed its size since they were taken stays as it is."""
        for index, buffer in enumerate(self.live()):
            if index in contents and len(contents[index]) == buffer.nbytes > 0:
                values = contents[index].clone().view(buffer.dtype).view(buffer.shape)
                with torch.inference_mode(buffer.is_inference()):
                    # A live graph may hold BatchNorm's statistics, without needing them.
                    buffer.data.copy_(values)


def as_bytes(tensor: Tensor) -> Tensor:
    return (
        tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format).view(-1).view(torch.uint8)
    )


def checksum(contents: Tensor) -> int:
    return zlib.crc32(contents.numpy().data)
