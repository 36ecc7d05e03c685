"""Nodes: ranks that share a fast link average uncompressed, and each takes a share of the result to the other nodes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.futures import Future

from ..utils import compat
from ..utils.dtypes import working_dtype
from .communicator import Communicator
from .messages.layout import Segment, TensorSpec, cut_tensors, group_by_owner
from .messages.stage import Step
from .reducer import Bucket, Reducer
from .streams import new_future, on_side_stream


class _NodeBucket(Bucket):
    """Its segments are those of this rank's share. `stretches` tell where each rank's share lies in the whole."""

    def __init__(self, segments: Sequence[Segment], stretches: list[list[Segment]]) -> None:
        super().__init__(segments)
        self.stretches = stretches
        self.sizes = [sum(stretch.numel for stretch in share) for share in stretches]

    def views(self, flat: Tensor) -> list[Tensor]:
        return [flat.narrow(0, s.offset, s.numel) for share in self.stretches for s in share]


class NodeReducer:
    """It has the steps of a `Reducer`. To the `inner` one, a node is one worker, and a rank's share is a tensor.

    The shares follow the tensors and not the buckets, and are added in rank order. So results do not depend on buckets.
    """

    def __init__(
        self, specs: Sequence[TensorSpec], within: Communicator, build: Callable[[list[TensorSpec]], Reducer]
    ) -> None:
        self._within, self._shares = within, cut_tensors(specs, owners=within.size).segments
        pairs = [(spec, share) for spec, cut in zip(specs, self._shares, strict=True) for share in cut]
        self._share_indices = {share.salt: index for index, (_, share) in enumerate(pairs)}
        self.inner = build(
            [spec._replace(numel=s.numel, parts=s.parts, held=s.owner == within.rank) for spec, s in pairs]
        )
        self._under_way: list[tuple[Bucket, Tensor, Future[Tensor], Future[Tensor]]] = []

    def bucket(self, offsets: dict[int, int]) -> Bucket:
        shares = [
            s._replace(offset=start + s.offset) for i, start in offsets.items() for s in self._shares[i]
        ]
        stretches, mine, end = group_by_owner(shares, self._within.size), {}, 0
        for share in stretches[self._within.rank]:
            mine[self._share_indices[share.salt]] = end
            end += share.numel
        return _NodeBucket(self.inner.bucket(mine).segments, stretches)

    def begin_step(self, warns: bool = True) -> None:
        self.inner.begin_step(warns)
        self._under_way.clear()  # in case the last step failed halfway

    @torch.no_grad()
    def reduce(self, bucket: Bucket, values: Tensor, out: Tensor, step: Step) -> Future[Tensor]:
        result = new_future(out.device)
        with on_side_stream(values.device, rejoin=False):
            if isinstance(bucket, _NodeBucket):
                share = self._scatter(bucket, values)
            else:  # a sparse gradient, which each rank takes across whole
                self._within.all_reduce(share := values.div_(self._within.size))
            self._under_way.append((bucket, out, self.inner.reduce(bucket, share, share, step), result))
        return result

    def end_step(self) -> None:
        self.inner.end_step()

    @torch.no_grad()
    def complete(self) -> None:
        self.inner.complete()
        while self._under_way:
            bucket, out, average, result = self._under_way.pop(0)
            with on_side_stream(out.device, rejoin=False):  # whoever waits for `result` waits for this stream
                share = average.wait()
                if isinstance(bucket, _NodeBucket):
                    self._gather(bucket, share, out)
                result.set_result(out)

    def _scatter(self, bucket: _NodeBucket, values: Tensor) -> Tensor:
        """The node's average of this rank's share."""
        rank, size = self._within.rank, self._within.size
        sent = torch.cat([values[:0], *bucket.views(values)])
        rows = values.new_empty(size, bucket.sizes[rank])
        self._within.all_to_all(rows.view(-1), sent, [bucket.sizes[rank]] * size, bucket.sizes)
        total = rows[0].to(working_dtype(values.dtype)) + rows[1]
        for row in rows[2:]:
            total += row
        return total.div_(size).to(values.dtype)

    def _gather(self, bucket: _NodeBucket, share: Tensor, out: Tensor) -> None:
        rank = self._within.rank
        shares = [
            share if owner == rank else share.new_empty(size) for owner, size in enumerate(bucket.sizes)
        ]
        works = [self._within.broadcast(s, i, async_op=True) for i, s in enumerate(shares) if len(s)]
        for work in works:
            work.wait()
        pairs = zip(shares, bucket.stretches, strict=True)
        pieces = [
            p for whole, stretches in pairs if stretches for p in whole.split([s.numel for s in stretches])
        ]
        if pieces:
            compat.foreach.copy_(bucket.views(out), pieces)
