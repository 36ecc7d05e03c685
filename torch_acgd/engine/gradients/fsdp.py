"""FSDP2. The reducer replaces each unit's reduce-scatter or, under HSDP, its all-reduce across replicas."""

import functools
import logging
import warnings
from typing import Any

from torch import Tensor

from ...comm.exchanges.reduce_scatter import ReduceScatter
from ...comm.messages.layout import UNCOMPRESSED, UNKNOWN_PARAMETER, Part, needs_shape
from ...comm.meter import Meter
from ...comm.reducer import Bucket
from ...comm.transport import Transport
from ...utils import compat
from ..policy.fixed import Fixed
from ..settings import Settings
from ..step_counter import StepCounter
from ..wrappers import Sharded
from .exchange import GradientExchange
from .fsdp_units import CountedAllGather, ReduceScatterStandIn, ReplicasStandIn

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


class FSDPGradients(GradientExchange):
    def __init__(
        self, wrapper: Sharded, settings: Settings, policy: Fixed, counter: StepCounter, meter: Meter
    ) -> None:
        units, topology = wrapper.sharded.units, wrapper.topology
        indices = {parameter: index for index, parameter in enumerate(wrapper.trainable)}
        # HSDP has scattered a unit's gradient within the replica already, and hands over only this rank's row.
        rows, exchange = (1, None) if topology.is_hsdp else (topology.across.size, ReduceScatter)
        specs = [unit.spec(indices, rows) for unit in units]
        self._widths = [spec.numel // rows for spec in specs]
        details = f"chunks={self._widths}"  # checkpoints store the widths under this name
        transport = Transport(
            wrapper.model, wrapper.trainable, specs, settings, topology, meter, details, exchange
        )
        super().__init__(wrapper, transport, policy, counter)
        if topology.everyone.size == 1 and not topology.is_hsdp:
            warnings.warn(
                "torch_acgd: this model is sharded over one rank, so FSDP2 reduces nothing and nothing is compressed. "
                "To compress across replicas, shard it over a two-dimensional mesh of replicas and shards.",
                stacklevel=2,
            )
        self._buckets: dict[int, tuple[object, Bucket]] = {}  # by unit, with the width and dtype that it has
        self._seen: set[int] = set()  # the units that this step has reduced
        self._told_of: set[bool] = set()  # of unfrozen parameters, and of unused ones
        for index, unit in enumerate(units):
            average = functools.partial(self._reduce_unit, index)
            if topology.is_hsdp:
                compat.replace_replicas(unit.module, ReplicasStandIn(topology.across, average))
            else:
                unit.module.set_custom_reduce_scatter(ReduceScatterStandIn(average))  # type: ignore[arg-type]
        if not topology.is_hsdp:  # under HSDP, the weights travel only within a replica
            for unit in wrapper.sharded.all_units:
                counted = CountedAllGather(compat.fsdp_all_gather(unit.module), meter)
                unit.module.set_custom_all_gather(counted)  # type: ignore[arg-type]

    def _clear_padding(self) -> None:
        """Zero the shifts of the rows that pad the shards, where other compressors leave noise.

        `balanced` drops the shifts of a band in which a row has a shift but no gradient.
        """
        reducer, topology = self._reducer, self.transport.topology
        for segment in (s for cut in reducer.layout.segments for s in cut if s.shifted and self.shifts):
            column = topology.column if topology.is_hsdp else segment.owner
            for part in (
                part for part in segment.parts if needs_shape(part.compressor or reducer.compressor)
            ):
                parameter: Any = self.transport.trainable[part.parameter]
                real = min(part.numel, max(0, parameter.numel() - column * part.numel))
                first, last = part.inside(segment.numel)
                if (first := max(first, real)) < last:
                    reducer.clear_shifts(segment.narrow(part.start + first, last - first))

    def _reduce_unit(self, index: int, values: Tensor, out: Tensor) -> None:
        # FSDP2 does not say when a step begins, but a unit that comes round again shows it.
        first = not self._seen or index in self._seen
        self._seen = {index} if first else self._seen | {index}
        made_for, bucket = self._buckets.get(index, (None, None))
        if bucket is None or made_for != (len(out), out.dtype):
            bucket = self._convert(index, values, width=len(out))
            self._buckets[index] = (len(out), out.dtype), bucket
        # Nor does it say when a step ends, so each unit counts as a step for the compressors' random numbers.
        self._reduce(bucket, values, out, {index: 0}, first=first, last=True).wait()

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
