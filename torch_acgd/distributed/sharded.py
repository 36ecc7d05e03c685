"""FSDP2: a reduce-scatter of compressed, shifted gradients. It is the first of the two stages."""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from .. import compressors
from ..arguments import check_integer
from ..compressors import Compressor
from ..kernels.formats import ceil_div
from ..kernels.verdicts import flag_positions
from ..shifts import hook_on, salt
from .exchanges import Job, Shifts, average, byte_buffer, encode, move_own
from .layout import Part, bank_of, pack, zeros
from .state import Optimizers, RankState


def sharded_modules(model: nn.Module) -> list[FSDPModule]:
    return [module for module in model.modules() if isinstance(module, FSDPModule)]


def _units(module: nn.Module, owner: list[Tensor], found: dict[int, tuple[FSDPModule, list[Tensor]]]) -> None:
    """Find each `fully_shard` call's parameters. Modules that were sharded as a list share one state."""
    if isinstance(module, FSDPModule):
        module.reshard()
        owner = found.setdefault(id(module._get_fsdp_state()), (module, []))[1]
    owner += [p for p in module.parameters(recurse=False) if p.requires_grad and hasattr(p, "device_mesh")]
    for child in module.children():
        _units(child, owner, found)


def _padded_share(parameter: Any, ranks: int) -> int:
    rows = parameter.shape[parameter.placements[0].dim]
    return ceil_div(rows, ranks) * parameter.numel() // max(rows, 1)


class ShardedShiftState(RankState):
    """What `register` returns for a `fully_shard` model. It offers what a `ShiftState` does."""

    exchange = "reduce_scatter"

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizers,
        compressor: str | Compressor | None,
        scaler: torch.amp.GradScaler | None,
        shift_rate: float | None,
        min_numel: int,
        seed: int,
    ) -> None:
        found: dict[int, tuple[FSDPModule, list[Tensor]]] = {}
        _units(model, [], found)
        units = [(module, list(dict.fromkeys(members))) for module, members in found.values() if members]
        parameters: list[Any] = [p for _, members in units for p in members]
        if any(hook_on(p) for p in parameters):
            raise ValueError("model already has its gradients compressed. Register just once.")
        meshes = {p.device_mesh for p in parameters}
        if len(meshes) != 1 or parameters[0].device_mesh.ndim != 1:
            raise ValueError(
                "model must be sharded over a single one-dimensional mesh; HSDP and TP are not supported."
            )
        super().__init__(
            parameters, optimizer, meshes.pop().get_group(), compressor, scaler, shift_rate, seed
        )
        if self._tuner or self._theoretical:
            raise ValueError("compressor='auto' and from_theory need DDP. With FSDP2, name a compressor.")
        min_numel, n = check_integer("min_numel", min_numel, 0), self.workers
        chunks = [sum(_padded_share(p, n) for p in members) for _, members in units]
        self._layout_name = f"min_numel={min_numel}, chunks={chunks}"
        self._sizes = {chunk for chunk in chunks if chunk * n >= min_numel}
        self._use(self.compressor)
        self._modules = [weakref.ref(module) for module in sharded_modules(model)]
        self._seen: set[int] = set()
        for index, ((module, members), chunk) in enumerate(zip(units, chunks, strict=True)):
            shifts = Shifts()
            if self._shifted and chunk in self._sizes:
                bank = (torch.device(parameters[0].device_mesh.device_type), bank_of(members[0])[1])
                own, mean = zeros(chunk * n, bank), zeros(chunk, bank)
                self._buffers |= {f"own_{index}": own, f"mean_{index}": mean}
                shifts = Shifts(own, mean)
            raw = chunk not in self._sizes or self.compressor == compressors.none()
            module.set_custom_reduce_scatter(_ReduceScatter(self, index, chunk, shifts, raw))  # type: ignore[arg-type]
        self._attach()

    def parameters_replaced(self) -> None:
        # After a forward with no backward, the root keeps its gathered weights and would use them again.
        for reference in self._modules:
            if (module := reference()) is not None:
                module.reshard()

    def _open(self, unit: int, device: torch.device) -> None:
        """FSDP does not say when a step begins, but a module that comes round again shows it."""
        if not self._seen or unit in self._seen:
            self._seen.clear()
            self._link.meter.next_step()
            if self._roll_call(device)():
                self._compare_notes()
        self._seen.add(unit)


class _ReduceScatter:
    """One sharded module's. Its input is one chunk for each rank."""

    def __init__(self, state: ShardedShiftState, index: int, chunk: int, shifts: Shifts, raw: bool) -> None:
        self.state, self.index, self.chunk, self.shifts, self.raw = state, index, chunk, shifts, raw
        self._planned: tuple[int, torch.dtype] | None = None

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)

    def _plan(self, out: Tensor) -> None:
        link, compressor, size = self.state._link, self.state.compressor, out.numel()
        if size > self.chunk:
            raise RuntimeError(
                "More parameters have gradients than when register was called. Unfreeze them first."
            )
        parts = [
            Part(size, r * size, r * self.chunk, 0, r, salt(self.index, r), self.raw)
            for r in range(link.size)
        ]
        self.sending, (length, *_) = pack([[part] for part in parts], compressor, out.dtype)
        self.averaging, _ = pack([[parts[link.rank]._replace(value=0)]], compressor, out.dtype, by_owner=True)
        self.sent, self.received = (byte_buffer(out.device, link.size * length) for _ in range(2))
        self._planned = size, out.dtype

    @torch.no_grad()
    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: dist.ProcessGroup,
        op: Any,
        async_op: bool = False,
    ) -> None:
        state, device = self.state, input_tensor.device
        link, meter = state._link, state._link.meter
        if op != dist.ReduceOp.AVG and op != dist.ReduceOp.SUM:
            raise ValueError(
                "This reduction cannot be compressed. Call set_force_sum_reduction_for_comms(True)."
            )
        state._open(self.index, device)
        if not output_tensor.numel():
            return
        if self._planned != (output_tensor.numel(), output_tensor.dtype):
            self._plan(output_tensor)
        # FSDP leaves out parameters with no gradient, without saying which. The rest would meet others' shifts.
        shifts = self.shifts if output_tensor.numel() == self.chunk else Shifts()
        job = Job(input_tensor, shifts, state.round(state._step), state._loss_scale(device))
        state._step += 1
        with meter.timing("encode"):
            encode(self.sending, job, job.now.base(), link.rank, self.sent, shifts.own)
            # Every owner is told the gravest flag, so that all reach one verdict and move their shifts alike.
            flags = flag_positions(self.sending.compressed, device)
            if not self.raw:
                self.sent[flags] = self.sent[flags].max()
        if meter.sampling:
            meter.sample(state.compressor, self.sending.compressed, input_tensor, shifts.own, job.scale)
        sent = len(self.sent) // link.size * (link.size - 1)
        meter.count(sent, input_tensor.numel() / 2)  # a reduce-scatter is half an all-reduce
        with meter.timing("wire"):
            dist.all_to_all_single(self.received, self.sent, group=group)
        with meter.timing("decode"):
            received, result = self.received.view(link.size, -1), job._replace(values=output_tensor)
            verdicts = average(self.averaging, result, job.now.base(), received, shifts.mean)
            move_own(self.sending, job, link.rank, self.sent, verdicts.repeat(link.size))
            if op == dist.ReduceOp.SUM:
                output_tensor.mul_(link.size)
