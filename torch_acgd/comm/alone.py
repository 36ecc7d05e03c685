"""A communicator for a single rank."""

from typing import Any

import torch

from .communicator import Communicator


class Alone(Communicator):
    """It needs no process group, and takes part in no collective on tensors."""

    def __init__(self, device: torch.device) -> None:
        self.group, self.device, self.rank, self.size = None, device, 0, 1

    def all_gather_objects(self, item: Any) -> list[Any]:
        return [item]

    def gather(self, item: Any) -> list[Any]:
        return [item]
