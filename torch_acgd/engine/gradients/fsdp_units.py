"""An FSDP2 model's units, its mesh, and the places where its collectives can be replaced."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from ...comm.communicator import Communicator
from ...comm.messages.layout import Part, TensorSpec
from ...comm.meter import Meter
from ...comm.topology import Topology
from ...kernels.bands import matrix_width
from ...kernels.formats import ceil_div
from ...optim.gradient_source import hook_on
from ...utils import compat
from ...utils.arguments import check_parameter
from ...utils.shards import device_of, is_sharded


class Unit(NamedTuple):
    """What one `fully_shard` call covers. FSDP2 reduces a unit's gradients together."""

    module: FSDPModule
    parameters: list[Any]  # the trainable ones

    def spec(self, indices: dict[Tensor, int], rows: int) -> TensorSpec:
        """The gradient that FSDP2 reduces. Each of its `rows` has one shard of each parameter, padded to one size."""
        parts, start = [], 0
        for parameter in compat.fsdp_parameters(self.module):
            if parameter.requires_grad:
                shape, dim = list(parameter.shape), parameter.placements[-1].dim
                shape[dim] = ceil_div(shape[dim], parameter.device_mesh.shape[-1])
                parts.append(Part(indices[parameter], start, math.prod(shape), matrix_width(shape)))
                start += parts[-1].numel
        dtype = compat.fsdp_reduce_dtype(self.module) or self.parameters[0].dtype
        return TensorSpec(rows * start, dtype, device_of(self.parameters[0]), tuple(parts))


def _find_units(module: nn.Module, units: dict[int, Unit], enclosing: list[Tensor]) -> None:
    if isinstance(module, FSDPModule):
        module.reshard()
        enclosing = units.setdefault(id(compat.fsdp_unit(module)), Unit(module, [])).parameters
    enclosing.extend(p for p in module.parameters(recurse=False) if is_sharded(p) and p.requires_grad)
    for child in module.children():
        _find_units(child, units, enclosing)


class ShardedModel:
    """The `units` with something to train, and the `topology` of their mesh."""

    def __init__(self, model: nn.Module) -> None:
        found: dict[int, Unit] = {}
        _find_units(model, found, enclosing=[])
        self.all_units = [unit for unit in found.values() if compat.fsdp_holds_parameters(unit.module)]
        self.units = [unit for unit in found.values() if unit.parameters]
        parameters: list[Any] = [check_parameter(p) for unit in self.units for p in unit.parameters]
        if any(hook_on(p) for p in parameters):
            raise ValueError("model already has its gradients compressed. Register just once.")
        meshes = {p.device_mesh for p in parameters}
        if len(meshes) != 1 or not all(map(self._is_data_parallel, parameters)):
            raise ValueError(
                "Shard model over a single mesh: of one dimension, or of replicas and shards that together cover all "
                "ranks. Tensor parallelism is not supported."
            )
        self.topology = Topology.of_mesh(meshes.pop(), device_of(parameters[0]))

    def keep_gradients_within_replicas(self) -> None:
        for unit in self.units:
            compat.replace_replicas(unit.module, ReplicasStandIn(self.topology.across))

    @staticmethod
    def _is_data_parallel(parameter: Any) -> bool:
        mesh = parameter.device_mesh
        hybrid = (
            mesh.ndim == 2 and mesh.size() == dist.get_world_size() and parameter.placements[0].is_replicate()
        )
        return mesh.ndim == 1 or hybrid


def _check_operation(op: Any) -> None:
    if op != dist.ReduceOp.AVG and op != dist.ReduceOp.SUM:
        raise ValueError("Cannot compress this reduction. Call set_force_sum_reduction_for_comms(True).")


class ReduceScatterStandIn(NamedTuple):
    """The interface that `set_custom_reduce_scatter` asks for. `average` takes the input and the output."""

    average: Callable[[Tensor, Tensor], None]

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)

    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: Any, op: Any, async_op: bool = False
    ) -> None:
        _check_operation(op)
        if output_tensor.numel():
            self.average(input_tensor, output_tensor)
        if op == dist.ReduceOp.SUM:
            output_tensor.mul_(group.size())


class CountedAllGather(NamedTuple):
    """The interface that `set_custom_all_gather` asks for. It leaves the work to the `inner` one."""

    inner: Any
    meter: Meter

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return self.inner.allocate(size, dtype=dtype, device=device)

    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: Any, async_op: bool = False
    ) -> Any:
        self.meter.count_weights(output_tensor.nbytes - input_tensor.nbytes)
        return self.inner(output_tensor, input_tensor, group, async_op)


class ReplicasStandIn:
    """Takes the place of HSDP's group of replicas, whose all-reduce has no hook that could replace it.

    FSDP2 still accumulates and divides as it always does. `average` works in place, and without it nothing is sent.
    """

    def __init__(
        self, replicas: Communicator, average: Callable[[Tensor, Tensor], None] | None = None
    ) -> None:
        self._replicas, self._average = replicas, average

    # torch looks the group up to log an error, and would hide ours behind its own if it found none.
    def __hash__(self) -> int:
        return hash(self._replicas.group)

    def __eq__(self, other: object) -> bool:
        return other is self or other is self._replicas.group

    def size(self) -> int:
        return self._replicas.size

    def allreduce(self, tensors: list[Tensor], options: Any) -> None:
        _check_operation(options.reduceOp)
        for tensor in tensors:
            if self._average and tensor.numel():
                self._average(tensor, tensor)
            if options.reduceOp == dist.ReduceOp.SUM:
                tensor.mul_(self.size())
