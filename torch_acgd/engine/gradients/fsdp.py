"""FSDP2. The reducer replaces each unit's reduce-scatter or, under HSDP, its all-reduce across replicas."""

import functools
import logging

from torch import Tensor, nn

from ...comm.exchanges.reduce_scatter import ReduceScatter
from ...comm.messages.layout import UNCOMPRESSED, UNKNOWN_PARAMETER, Part
from ...comm.reducer import Bucket
from ...comm.settings import CompressionSettings
from ...comm.transport import Transport
from ...utils import compat
from .exchange import HookState
from .fsdp_units import CountedAllGather, ReduceScatterStandIn, ReplicasStandIn, ShardedModel

logger = logging.getLogger("torch_acgd")
_UNUSED = (
    "A parameter of a sharded module has no gradient, so torch_acgd compresses that module far less than "
    "state.report() says. Freeze the parameter, give its layer a fully_shard call of its own, or call "
    "set_reduce_scatter_unused_params(True), which gives it a gradient of zeros."
)
_UNFROZEN = (
    "A parameter of a sharded module was unfrozen after register(), so torch_acgd sends that module uncompressed. "
    "To compress it, resume from a checkpoint and unfreeze it before register()."
)


class FSDPState(HookState):
    """What `register` returns for a `fully_shard` model."""

    def __init__(self, model: nn.Module, sharded: ShardedModel, settings: CompressionSettings) -> None:
        units, parameters, topology = sharded.units, sharded.parameters, sharded.topology
        indices = {parameter: index for index, parameter in enumerate(parameters)}
        # HSDP has scattered a unit's gradient within the replica already, and hands over only this rank's row.
        rows, exchange = (1, None) if topology.is_hsdp else (topology.across.size, ReduceScatter)
        specs = [unit.spec(indices, rows) for unit in units]
        self._widths = [spec.numel // rows for spec in specs]
        details = f"chunks={self._widths}"  # checkpoints store the widths under this name
        transport = Transport(model, parameters, specs, settings, topology, details, exchange)
        super().__init__(transport, counts_a_step=len(units))
        if topology.everyone.size == 1 and not topology.is_hsdp:
            transport.warn_once(
                "this model is sharded over one rank, so FSDP2 reduces nothing and nothing is compressed. To compress "
                "across replicas, shard it over a two-dimensional mesh of replicas and shards."
            )
        self._buckets: dict[int, tuple[object, Bucket]] = {}  # by unit, with the width and dtype that it has
        self._seen: set[int] = set()  # the units that this step has reduced
        self._told_of: set[bool] = set()  # of unfrozen parameters, and of unused ones
        self._units = units
        self._take_over_reductions()
        if not topology.is_hsdp:  # under HSDP, the weights travel only within a replica
            for unit in sharded.all_units:
                counted = CountedAllGather(compat.fsdp_all_gather(unit.module), self._reducer.meter)
                unit.module.set_custom_all_gather(counted)  # type: ignore[arg-type]

    def resume(self) -> None:
        super().resume()
        self._take_over_reductions()

    def _forget_buckets(self) -> None:
        self._buckets, self._seen = {}, set()

    def _take_over_reductions(self) -> None:
        topology = self.transport.topology
        for index, unit in enumerate(self._units):
            average = functools.partial(self._reduce_unit, index)
            if topology.is_hsdp:
                compat.replace_replicas(unit.module, ReplicasStandIn(topology.across, average))
            else:
                unit.module.set_custom_reduce_scatter(ReduceScatterStandIn(average))  # type: ignore[arg-type]

    def _reduce_unit(self, index: int, values: Tensor, out: Tensor) -> None:
        # FSDP2 does not say when a step begins, but a unit that comes round again shows it.
        first = not self._seen or index in self._seen
        self._seen = {index} if first else self._seen | {index}
        made_for, bucket = self._buckets.get(index, (None, None))
        if bucket is None or made_for != (len(out), out.dtype):
            bucket = self._convert(index, values, width=len(out))
            self._buckets[index] = (len(out), out.dtype), bucket
        # Nor does it say when a step ends, so each unit counts as a step for the compressors' random numbers.
        self._reduce(bucket, values, out, first=first, last=True).wait()

    def _convert(self, index: int, values: Tensor, width: int) -> Bucket:
        reducer = self._reducer
        if width == self._widths[index]:
            return Bucket(reducer.layout.segments[index])
        # FSDP2 leaves out parameters with no gradient, without saying which. The rest would meet the wrong shifts,
        # shapes and overrides. So they travel as one vector, and uncompressed if any of them may have an override.
        # So does a module with parameters that were frozen at first, whose overrides nobody has looked up.
        spec = reducer.specs[index]
        unfrozen = width > self._widths[index]
        if unfrozen not in self._told_of and self._everyone.rank == 0:
            self._told_of.add(unfrozen)
            logger.warning(_UNFROZEN if unfrozen else _UNUSED)
        whole = unfrozen or any(part.compressor for part in spec.parts)
        unknown = Part(UNKNOWN_PARAMETER, 0, width, width, UNCOMPRESSED if whole else None)
        spec = spec._replace(numel=values.numel(), parts=(unknown,))
        layout = reducer.exchange_class.layout([spec], reducer.comm.size)
        return Bucket(layout.segments[0], uses_shifts=False)
