"""FSDP2. The reducer takes the place of each sharded module's reduce-scatter."""

import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from .. import compat
from ..arguments import check_parameter
from ..kernels.bands import matrix_width
from ..kernels.formats import ceil_div
from ..layout import UNCOMPRESSED, UNKNOWN_PARAMETER, Part
from ..optim.unwrap import Optimizers, our_optimizers
from ..sources import hook_on
from .auto import logger
from .exchanges.reduce_scatter import ReduceScatter
from .reducer import Bucket
from .settings import Settings
from .state import Flattened, RankState


class _Unit(NamedTuple):
    """What one `fully_shard` call covers. FSDP2 reduces a unit's gradients together."""

    module: FSDPModule
    parameters: list[Any]  # the trainable ones

    def parts(self, indices: dict[Tensor, int]) -> list[Part]:
        """Where each parameter's shard lies in a row of the gradient that FSDP2 reduces. All are padded to one size."""
        parts, start = [], 0
        for parameter in compat.fsdp_parameters(self.module):
            if parameter.requires_grad:
                shape, dim = list(parameter.shape), parameter.placements[0].dim
                shape[dim] = ceil_div(shape[dim], parameter.device_mesh.size())
                parts.append(Part(indices[parameter], start, math.prod(shape), matrix_width(shape)))
                start += parts[-1].numel
        return parts

    def flat_gradient(self, parts: list[Part]) -> Tensor:
        """A tensor like the one that FSDP2 reduces, with a row for each rank."""
        mesh = self.parameters[0].device_mesh
        scalar = torch.empty((), dtype=self.parameters[0].dtype, device=mesh.device_type)
        return scalar.expand(mesh.size(), sum(part.numel for part in parts))  # takes no memory


def _find_units(module: nn.Module, units: dict[int, _Unit], enclosing: list[Tensor]) -> None:
    if isinstance(module, FSDPModule):
        module.reshard()
        enclosing = units.setdefault(id(compat.fsdp_unit(module)), _Unit(module, [])).parameters
    sharded = [p for p in module.parameters(recurse=False) if hasattr(p, "device_mesh")]
    enclosing.extend(p for p in sharded if p.requires_grad)
    for child in module.children():
        _find_units(child, units, enclosing)


class ShardedShiftState(RankState):
    """What `register` returns for a `fully_shard` model. It offers what a `ShiftState` does."""

    def __init__(self, model: nn.Module, optimizer: Optimizers, settings: Settings) -> None:
        found: dict[int, _Unit] = {}
        _find_units(model, found, enclosing=[])
        units = [unit for unit in found.values() if unit.parameters]
        parameters: list[Any] = [*dict.fromkeys(check_parameter(p) for u in units for p in u.parameters)]
        if any(hook_on(p) for p in parameters):
            raise ValueError("model already has its gradients compressed. Register just once.")
        if len({p.device_mesh for p in parameters}) != 1 or parameters[0].device_mesh.ndim != 1:
            raise ValueError("Shard model over a single one-dimensional mesh. HSDP and TP are not supported.")
        if settings.compressor == "auto" or any(ours.theoretical for ours in our_optimizers(optimizer)):
            raise ValueError("compressor='auto' and from_theory need DDP. With FSDP2, name a compressor.")
        indices = {parameter: index for index, parameter in enumerate(parameters)}
        parts = [unit.parts(indices) for unit in units]
        tensors = [unit.flat_gradient(held) for unit, held in zip(units, parts, strict=True)]
        group, flattened = parameters[0].device_mesh.get_group(), Flattened(tensors, parts, ReduceScatter)
        details = f"chunks={[tensor.shape[1] for tensor in tensors]}"  # format 1 calls the widths so
        super().__init__(model, parameters, optimizer, settings, group, details, flattened)
        self._modules = weakref.WeakSet(m for m in model.modules() if isinstance(m, FSDPModule))
        self._buckets: dict[int, tuple[object, Bucket]] = {}  # by unit, with the width and dtype that it has
        self._seen: set[int] = set()  # the units that this step has reduced
        self._told_of_unused = False
        for index, unit in enumerate(units):
            unit.module.set_custom_reduce_scatter(_CustomReduceScatter(self, index))  # type: ignore[arg-type]

    def weights_swapped(self) -> None:
        # After a forward pass with no backward, the root keeps its gathered weights and would use them again.
        for module in self._modules:
            module.reshard()

    def _reduce_unit(self, index: int, values: Tensor, out: Tensor) -> None:
        # FSDP2 does not say when a step begins, but a unit that comes round again shows it.
        first = not self._seen or index in self._seen
        self._seen = {index} if first else self._seen | {index}
        made_for, bucket = self._buckets.get(index, (None, None))
        if bucket is None or made_for != (len(out), out.dtype):
            bucket = self._convert(index, width=len(out))
            self._buckets[index] = (len(out), out.dtype), bucket
        # Nor does it say when a step ends, so each unit counts as a step for the compressors' random numbers.
        self._reduce(bucket, values, out, first=first, last=True).wait()

    def _convert(self, index: int, width: int) -> Bucket:
        rows = self._reducer.layout.segments[index]
        if width > rows[0].numel:
            raise RuntimeError("More parameters have gradients than at register(). Unfreeze them before it.")
        if width == rows[0].numel:
            return Bucket(rows)
        # FSDP2 leaves out parameters with no gradient, without saying which. The rest would meet the wrong shifts,
        # shapes and overrides. So they travel as one vector, and uncompressed if any of them may have an override.
        if not self._told_of_unused and self._reducer.rank == 0:
            self._told_of_unused = True
            logger.warning(
                "A parameter of a sharded module has no gradient, so torch_acgd compresses that module far less than "
                "state.report() says. Freeze the parameter, or give its layer a fully_shard call of its own."
            )
        overridden = any(part.compressor for part in rows[0].parts)
        unknown = Part(UNKNOWN_PARAMETER, 0, width, width, UNCOMPRESSED if overridden else None)
        segments = [row._replace(numel=width, offset=row.owner * width, parts=(unknown,)) for row in rows]
        return Bucket(segments, uses_shifts=False)


class _CustomReduceScatter(NamedTuple):
    """The interface that `set_custom_reduce_scatter` asks for."""

    state: ShardedShiftState
    unit: int

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)

    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: Any, op: Any, async_op: bool = False
    ) -> None:
        if op != dist.ReduceOp.AVG and op != dist.ReduceOp.SUM:
            raise ValueError("Cannot compress this reduction. Call set_force_sum_reduction_for_comms(True).")
        if output_tensor.numel():
            self.state._reduce_unit(self.unit, input_tensor, output_tensor)
        if op == dist.ReduceOp.SUM:
            output_tensor.mul_(self.state.workers)
