"""Nodes: ranks that share a fast link average uncompressed, and each takes a share of the result to the other nodes."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from .. import compat
from ..kernels.formats import working_dtype
from ..layout import Contents, Part, Segment, cut_tensors, group_by_owner
from ..sources import NextGradient
from .auto import logger
from .collectives import Group, Members, gather_objects, new_future, on_side_stream
from .exchanges.base import Reduction
from .reducer import Bucket, Reducer
from .settings import Settings


class Grid(NamedTuple):
    """All ranks as a table, with a row for each node, or for each replica of a sharded model."""

    within: Members  # this rank's row
    across: Members  # its counterparts in the other rows


def split_into_nodes(group: Group, node_size: int | None, device: torch.device) -> Grid | None:
    """All ranks must call it. Without nodes of several ranks it returns None."""
    world = dist.get_world_size(group)
    if node_size is None:
        _suggest_nodes(group)
    if node_size in (None, 1):
        return None
    if world != dist.get_world_size():
        raise ValueError(
            "node_size needs a model that is wrapped over all ranks. Leave its process_group out."
        )
    if len(sizes := set(gather_objects(node_size, group, device))) > 1:
        raise ValueError(f"The ranks differ in node_size: {sorted(sizes)}. Give all the same.")
    if world % (size := sizes.pop()):
        raise ValueError(
            f"node_size={size} does not divide the {world} ranks. Pass the number of ranks on each machine, "
            "which must be the same on all."
        )
    table, timeout = (
        torch.arange(world, device="cpu").view(-1, size),
        compat.timeout_of(group or dist.group.WORLD, device),
    )
    within, across = (
        dist.new_subgroups_by_enumeration(rows.tolist(), timeout)[0] for rows in (table, table.T)
    )
    return Grid(Members.of(within), Members.of(across))


def _suggest_nodes(group: Group) -> None:
    local, world = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), dist.get_world_size()
    if 1 < local < world == dist.get_world_size(group) and world % local == 0 and dist.get_rank() == 0:
        logger.warning(
            "torch_acgd compresses between all %d ranks, also within a machine. If the link there is fast, "
            "pass node_size=%d, which compresses only between machines.",
            world,
            local,
        )


class _NodeBucket(Bucket):
    """Its segments are those of this rank's share. `stretches` tell where each rank's share lies in the whole."""

    def __init__(self, segments: Sequence[Segment], stretches: list[list[Segment]]) -> None:
        super().__init__(segments)
        self.stretches = stretches
        self.sizes = [sum(stretch.numel for stretch in share) for share in stretches]

    def views(self, flat: Tensor) -> list[Tensor]:
        return [flat.narrow(0, s.offset, s.numel) for share in self.stretches for s in share]


class NodeReducer(Reducer):
    """To the reducer beneath it, a node is one worker, and a share is a tensor. Each rank holds only its own shares.

    The shares follow the tensors and not the buckets, and are added in rank order. So results do not depend on buckets.
    """

    encodes_alone = False

    def __init__(
        self,
        tensors: Sequence[Tensor],
        settings: Settings,
        grid: Grid,
        method_rate: Callable[[float, int], float | None],
        parts: Sequence[tuple[Part, ...]],
        names: Sequence[str],
    ) -> None:
        self._within = grid.within
        contents = [Contents(held, shifted=True) for held in parts]
        self._shares = cut_tensors(tensors, contents, owners=grid.within.size).segments
        pairs = [(tensor, share) for tensor, cut in zip(tensors, self._shares, strict=True) for share in cut]
        self._share_indices = {share.salt: index for index, (_, share) in enumerate(pairs)}
        super().__init__(
            [tensor.new_empty(()).expand(share.numel) for tensor, share in pairs],
            settings,
            grid.across.group,
            method_rate=method_rate,
            parts=[share.parts for _, share in pairs],
            names=names,
            held=[share.owner == grid.within.rank for _, share in pairs],
        )
        self.receivers = Members.of(None)
        self._encoded: tuple[Bucket, Tensor] | None = None  # the whole of which `send` is to get a share
        self._under_way: list[tuple[Bucket, Tensor, Future[Tensor], Future[Tensor]]] = []

    def bucket(self, offsets: dict[int, int]) -> Bucket:
        shares = [
            s._replace(offset=start + s.offset) for i, start in offsets.items() for s in self._shares[i]
        ]
        stretches, mine, end = group_by_owner(shares, self._within.size), {}, 0
        for share in stretches[self._within.rank]:
            mine[self._share_indices[share.salt]] = end
            end += share.numel
        return _NodeBucket(super().bucket(mine).segments, stretches)

    def begin_step(self, gradient: NextGradient) -> None:
        super().begin_step(gradient)
        self._under_way.clear()  # in case the last step failed halfway

    @torch.no_grad()
    def encode(self, bucket: Bucket, values: Tensor, out: Tensor, gradient: NextGradient) -> Reduction:
        with on_side_stream(values.device, rejoin=False):
            if isinstance(bucket, _NodeBucket):
                share = self._scatter(bucket, values)
            else:  # a sparse gradient, which each rank takes across whole
                dist.all_reduce(share := values.div_(self._within.size), group=self._within.group)
            self._encoded = bucket, out
            return super().encode(bucket, share, share, gradient)

    def send(self, reduction: Reduction) -> Future[Tensor]:
        assert self._encoded is not None
        device = reduction.out.device
        result = new_future(device)
        with on_side_stream(device, rejoin=False):
            self._under_way.append((*self._encoded, super().send(reduction), result))
        self._encoded = None
        return result

    @torch.no_grad()
    def complete(self) -> None:
        super().complete()
        while self._under_way:
            bucket, out, average, result = self._under_way.pop(0)
            with on_side_stream(out.device, rejoin=False):  # whoever waits for `result` waits for this stream
                share = average.wait()
                if isinstance(bucket, _NodeBucket):
                    self._gather(bucket, share, out)
                result.set_result(out)

    def _scatter(self, bucket: _NodeBucket, values: Tensor) -> Tensor:
        """The node's average of this rank's share."""
        group, rank, size = self._within
        sent, rows = (
            torch.cat([values[:0], *bucket.views(values)]),
            values.new_empty(size, bucket.sizes[rank]),
        )
        dist.all_to_all_single(rows.view(-1), sent, [bucket.sizes[rank]] * size, bucket.sizes, group=group)
        total = rows[0].to(working_dtype(values.dtype)) + rows[1]
        for row in rows[2:]:
            total += row
        return total.div_(size).to(values.dtype)

    def _gather(self, bucket: _NodeBucket, share: Tensor, out: Tensor) -> None:
        group, rank, _ = self._within
        shares = [
            share if owner == rank else share.new_empty(size) for owner, size in enumerate(bucket.sizes)
        ]
        works = [
            dist.broadcast(s, group=group, group_src=i, async_op=True) for i, s in enumerate(shares) if len(s)
        ]
        for work in works:
            work.wait()  # type: ignore[union-attr]
        pairs = zip(shares, bucket.stretches, strict=True)
        pieces = [
            p for whole, stretches in pairs if stretches for p in whole.split([s.numel for s in stretches])
        ]
        if pieces:
            compat.foreach.copy_(bucket.views(out), pieces)
