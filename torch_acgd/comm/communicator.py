"""The communicator, through which every collective of the package goes."""

import io
import pickle
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from ..utils import compat

# The first is the newer name of the second.
_all_gather: Any = getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor
_ONE_TRIP_BYTES = 1023
_CPU = torch.device("cpu")
CHUNK_BYTES = 1 << 25  # the most that `gather` puts on a GPU at a time


class Communicator:
    """A process group, and this rank's place in it. `device` is the model's.

    The collectives are those of torch.distributed. With `async_op` they return its Work. Ranks count within the group.
    """

    def __init__(self, group: dist.ProcessGroup | None = None, device: torch.device | None = None) -> None:
        if not dist.is_initialized():
            raise RuntimeError(
                "There is no process group. Call torch.distributed.init_process_group first. "
                "In a single process, give the optimizer compressor= instead."
            )
        self.group, self.device = group, device or _CPU
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    def duplicate(self, everyone: "Communicator") -> Self:
        """The same ranks in a new group, whose collectives cannot mix with this one's. `everyone` must call it."""
        group = self.group or dist.group.WORLD
        mine, timeout = dist.get_process_group_ranks(group), compat.timeout_of(group, self.device)
        options: dict[str, Any] = {"timeout": timeout, "backend": dist.get_backend_config(group)}
        if everyone.size < dist.get_world_size():
            new: Any = dist.new_group(mine, use_local_synchronization=True, **options)
        else:
            rows = [mine] if self.size == everyone.size else everyone.all_gather_objects(mine)
            distinct = [list(row) for row in dict.fromkeys(map(tuple, rows))]
            new = dist.new_subgroups_by_enumeration(distinct, **options)[0]
        return type(self)(new, self.device)

    def take_timeout_of(self, other: "Communicator") -> None:
        mine: Any = self.group
        timeout = compat.timeout_of(other.group or dist.group.WORLD, other.device)
        if timeout != compat.timeout_of(mine, self.device):
            mine.set_timeout(timeout)

    def runs_on(self, device: torch.device) -> bool:
        """Whether the collectives run on this GPU itself, as NCCL's do. gloo's go through the host."""
        return device.type == "cuda" and "cuda:gloo" not in self.backends

    @property
    def backends(self) -> str:
        """Such as "cpu:gloo,cuda:nccl"."""
        return dist.get_backend_config(self.group)

    def all_reduce(self, tensor: Tensor, op: Any = dist.ReduceOp.SUM, *, async_op: bool = False) -> Any:
        return dist.all_reduce(tensor, op, self.group, async_op)

    def all_gather(self, out: Tensor, tensor: Tensor, *, async_op: bool = False) -> Any:
        return _all_gather(out, tensor, self.group, async_op)

    def all_to_all(
        self,
        out: Tensor,
        tensor: Tensor,
        out_sizes: list[int] | None = None,
        sizes: list[int] | None = None,
        *,
        async_op: bool = False,
    ) -> Any:
        return dist.all_to_all_single(out, tensor, out_sizes, sizes, self.group, async_op)

    def broadcast(self, tensor: Tensor, source: int, *, async_op: bool = False) -> Any:
        return dist.broadcast(tensor, group=self.group, group_src=source, async_op=async_op)

    def all_gather_objects(self, item: Any) -> list[Any]:
        """It is for small objects, since under NCCL the GPU holds those of all ranks at once.

        The smallest take one trip over the link. torch's function first sends their sizes, and each goes round a ring.
        """
        packed = zlib.compress(pickle.dumps(item))
        row = (
            b"\1" + packed.ljust(_ONE_TRIP_BYTES)
            if len(packed) <= _ONE_TRIP_BYTES
            else bytes(1 + _ONE_TRIP_BYTES)
        )
        mine = torch.frombuffer(bytearray(row * self.size), dtype=torch.uint8).to(self.device)
        self.all_to_all(received := torch.empty_like(mine), mine)
        rows = received.cpu().view(self.size, -1).numpy()
        if rows[:, 0].all():
            return [pickle.loads(zlib.decompress(each[1:])) for each in rows]
        items: list[Any] = [None] * self.size
        with self._on_device():
            dist.all_gather_object(items, item, self.group)
        return items

    def all_gather_numbers(self, numbers: Sequence[float]) -> list[list[float]]:
        """A row for each rank. It takes one trip over the link."""
        mine = torch.tensor([numbers] * self.size, dtype=torch.float64, device=self.device)
        self.all_to_all(rows := torch.empty_like(mine), mine)
        return rows.tolist()

    def true_on_all(self, mine: bool) -> bool:
        return all(row[0] for row in self.all_gather_numbers([mine]))

    def broadcast_object(self, item: Any) -> Any:
        """Rank 0's `item`, whose tensors must be on the CPU. They travel as in `gather`."""
        pickler = _WithoutTensors(outline := io.BytesIO())
        pickler.dump(item)
        outlines = [outline.getvalue()]
        with self._on_device():
            dist.broadcast_object_list(outlines, group=self.group, group_src=0)

        def share(tensor: Tensor, source: int) -> None:
            for chunk in _chunks(tensor):
                self.broadcast(staged := chunk.to(self._staging_device), source)
                chunk.copy_(staged)

        if self.rank > 0:
            item = _WithTensors(outlines[0], share, 0).load()
        for tensor in pickler.tensors:
            share(tensor.contiguous(), 0)
        return item

    def gather(self, item: Any) -> list[Any]:
        """On rank 0, every rank's `item`, whose tensors must be on the CPU. The other ranks get an empty list.

        The tensors travel one chunk at a time, so a GPU needs no room for a whole checkpoint. All ranks meet after
        each chunk's worth of bytes, so none waits in one collective for long enough to set off NCCL's watchdog.
        """
        pickler = _WithoutTensors(outline := io.BytesIO())
        pickler.dump(None if self.rank == 0 else item)
        outlines: Any = [None] * self.size if self.rank == 0 else None
        with self._on_device():
            dist.gather_object(outline.getvalue(), outlines, group=self.group, group_dst=0)
        sizes = self.all_gather_objects([tensor.nbytes for tensor in pickler.tensors])
        items, since_meeting = [item], 0

        def pace(nbytes: int) -> None:
            nonlocal since_meeting
            if (since_meeting := since_meeting + nbytes) >= CHUNK_BYTES:
                since_meeting = 0
                self.all_gather_numbers([0])

        def receive(tensor: Tensor, source: int) -> None:
            for chunk in _chunks(tensor):
                self._with_one(dist.irecv, staged := chunk.to(self._staging_device), peer=source)
                pace(len(chunk.copy_(staged)))

        for source in range(1, self.size):
            if self.rank == 0:
                items.append(_WithTensors(outlines[source], receive, source).load())
            elif self.rank == source:
                for chunk in (chunk for tensor in pickler.tensors for chunk in _chunks(tensor.contiguous())):
                    self._with_one(dist.isend, chunk.to(self._staging_device), peer=0)
                    pace(len(chunk))
            else:
                for nbytes in sizes[source]:
                    for start in range(0, nbytes, CHUNK_BYTES):
                        pace(min(CHUNK_BYTES, nbytes - start))
        return items if self.rank == 0 else []

    def _with_one(self, operation: Callable[..., Any], tensor: Tensor, peer: int) -> None:
        """For a plain send or recv, NCCL would make and keep a further communicator for each peer."""
        for work in dist.batch_isend_irecv(
            [dist.P2POp(operation, tensor, group=self.group, group_peer=peer)]
        ):
            work.wait()

    @property
    def _staging_device(self) -> torch.device:
        """NCCL sends only from a GPU, and gloo's send and recv take no CUDA tensors."""
        return self.device if self.runs_on(self.device) else _CPU

    def _on_device(self) -> AbstractContextManager[Any]:
        """NCCL sends objects through the current GPU, which a script need not have set."""
        return torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext()


def _chunks(contiguous: Tensor) -> tuple[Tensor, ...]:
    return contiguous.view(-1).view(torch.uint8).split(CHUNK_BYTES) if contiguous.numel() else ()


class _WithoutTensors(pickle.Pickler):
    """It pickles only the shapes of dense tensors, and collects them in `tensors`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []

    def persistent_id(self, item: Any) -> Any:
        if type(item) is not Tensor or item.layout != torch.strided:
            return None
        self.tensors.append(item)
        return tuple(item.shape), torch.empty_like(item, device="meta").stride(), item.dtype


class _WithTensors(pickle.Unpickler):
    """It fills in the tensors that `_WithoutTensors` left out, in the same order."""

    def __init__(self, outline: bytes, receive: Callable[[Tensor, int], None], source: int) -> None:
        super().__init__(io.BytesIO(outline))
        self._receive, self._source = receive, source

    def persistent_load(self, description: Any) -> Tensor:
        shape, stride, dtype = description
        self._receive(tensor := torch.empty(shape, dtype=dtype, device=_CPU), self._source)
        return tensor if tensor.stride() == stride else tensor.new_empty_strided(shape, stride).copy_(tensor)
