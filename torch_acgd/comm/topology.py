"""The topology: which ranks share a fast link, and between which ranks messages are compressed."""

import logging
import os
from typing import Any, NamedTuple, Self

import torch
import torch.distributed as dist

from ..utils import compat
from .communicator import Communicator

logger = logging.getLogger("torch_acgd")


class Topology(NamedTuple):
    """All ranks as a table. A row is one worker: a single rank, a node, or under HSDP a replica."""

    everyone: Communicator
    across: Communicator  # this rank and its counterparts in the other rows
    within: Communicator | None = None  # this rank's row, unless each rank is a worker by itself
    is_hsdp: bool = False

    @property
    def nodes(self) -> Communicator | None:
        """The ranks of this node, which each hold the whole model."""
        return None if self.is_hsdp else self.within

    @property
    def shards(self) -> Communicator | None:
        """Under HSDP, the ranks of this replica."""
        return self.within if self.is_hsdp else None

    @property
    def receivers(self) -> Communicator:
        """The ranks that have a part in the same average."""
        return self.across if self.is_hsdp else self.everyone

    @property
    def column(self) -> int:
        """Only ranks in the same column hold shifts for the same values."""
        return self.within.rank if self.within else 0

    @classmethod
    def of_mesh(cls, mesh: Any, device: torch.device) -> Self:
        """For FSDP2's mesh. One of two dimensions must cover all ranks."""
        across = Communicator(mesh.get_group(0), device)
        if mesh.ndim == 1:
            return cls(across, across)
        return cls(Communicator(None, device), across, Communicator(mesh.get_group(1), device), is_hsdp=True)

    @classmethod
    def of_group(cls, group: dist.ProcessGroup | None, node_size: int | None, device: torch.device) -> Self:
        """For DDP's process group. All ranks must call it."""
        everyone = Communicator(group, device)
        if node_size is None:
            _suggest_nodes(everyone)
        if node_size is None or node_size == 1:
            return cls(everyone, everyone)
        _check_node_size(everyone, node_size)
        table = torch.arange(everyone.size, device="cpu").view(-1, node_size)
        timeout = compat.timeout_of(group or dist.group.WORLD, device)
        groups: Any = [
            dist.new_subgroups_by_enumeration(rows.tolist(), timeout)[0] for rows in (table.T, table)
        ]
        across, within = (Communicator(each, device) for each in groups)
        return cls(Communicator(None, device), across, within)


def _check_node_size(everyone: Communicator, node_size: int) -> None:
    if everyone.size != dist.get_world_size():
        raise ValueError(
            "node_size needs a model that is wrapped over all ranks. Leave its process_group out."
        )
    if len(sizes := set(everyone.all_gather_objects(node_size))) > 1:
        raise ValueError(f"The ranks differ in node_size: {sorted(sizes)}. Give all the same.")
    if everyone.size % node_size:
        raise ValueError(
            f"node_size={node_size} does not divide the {everyone.size} ranks. Pass the number of ranks on each "
            "machine, which must be the same on all."
        )


def _suggest_nodes(everyone: Communicator) -> None:
    local, world = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), dist.get_world_size()
    if 1 < local < world == everyone.size and world % local == 0 and dist.get_rank() == 0:
        logger.warning(
            "torch_acgd compresses between all %d ranks, also within a machine. If the link there is fast, "
            "pass node_size=%d, which compresses only between machines.",
            world,
            local,
        )
