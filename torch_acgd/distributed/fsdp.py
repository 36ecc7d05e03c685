"""FSDP2. The reducer replaces each unit's reduce-scatter or, under HSDP, its all-reduce across replicas."""

import functools

from torch import Tensor, nn

from .. import compat
from ..layout import UNCOMPRESSED, UNKNOWN_PARAMETER, Contents, Part
from ..optim.unwrap import Optimizers, our_optimizers
from .auto import logger
from .exchanges.reduce_scatter import ReduceScatter
from .reducer import Bucket
from .settings import Settings
from .state import Flattened, RankState
from .units import ReduceScatterStandIn, ReplicasStandIn, ShardedModel

_UNUSED = (
    "A parameter of a sharded module has no gradient, so torch_acgd compresses that module far less than "
    "state.report() says. Freeze the parameter, or give its layer a fully_shard call of its own."
)
_UNFROZEN = (
    "A parameter of a sharded module was unfrozen after register(), so torch_acgd sends that module uncompressed. "
    "To compress it, resume from a checkpoint and unfreeze it before register()."
)


class ShardedShiftState(RankState):
    """What `register` returns for a `fully_shard` model. It offers what a `ShiftState` does."""

    def __init__(self, model: nn.Module, optimizer: Optimizers, settings: Settings) -> None:
        sharded = ShardedModel(model)
        units, parameters, grid = sharded.units, sharded.parameters, sharded.grid
        if settings.compressor == "auto" or any(ours.theoretical for ours in our_optimizers(optimizer)):
            raise ValueError("compressor='auto' and from_theory need DDP. With FSDP2, name a compressor.")
        indices = {parameter: index for index, parameter in enumerate(parameters)}
        parts = [unit.parts(indices) for unit in units]
        tensors = [unit.flat_gradient(held) for unit, held in zip(units, parts, strict=True)]
        details = f"chunks={[tensor.shape[1] for tensor in tensors]}"  # format 1 calls the widths so
        if grid:
            group, flattened = grid.across.group, Flattened([tensor[0] for tensor in tensors], parts)
        else:
            group, flattened = sharded.mesh.get_group(), Flattened(tensors, parts, ReduceScatter)
        self._counts_a_step = len(units)
        super().__init__(model, parameters, optimizer, settings, group, details, flattened, grid)
        if sharded.mesh.size() == 1 and not grid:
            self._warn_once(
                "this model is sharded over one rank, so FSDP2 reduces nothing and nothing is compressed. To compress "
                "across replicas, shard it over a two-dimensional mesh of replicas and shards."
            )
        self._buckets: dict[int, tuple[object, Bucket]] = {}  # by unit, with the width and dtype that it has
        self._widths = [tensor.shape[1] for tensor in tensors]
        self._seen: set[int] = set()  # the units that this step has reduced
        self._told_of: set[bool] = set()  # of unfrozen parameters, and of unused ones
        for index, unit in enumerate(units):
            average = functools.partial(self._reduce_unit, index)
            if grid:
                compat.replace_replicas(unit.module, ReplicasStandIn(grid.across, average))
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
        parts, shifted = reducer.contents[index]
        unfrozen = width > self._widths[index]
        if unfrozen not in self._told_of and self._everyone.rank == 0:
            self._told_of.add(unfrozen)
            logger.warning(_UNFROZEN if unfrozen else _UNUSED)
        whole = unfrozen or any(part.compressor for part in parts)
        unknown = Part(UNKNOWN_PARAMETER, 0, width, width, UNCOMPRESSED if whole else None)
        layout = reducer.exchange_class.layout(
            [values.view(-1, width)], [Contents((unknown,), shifted)], reducer.world_size
        )
        return Bucket(layout.segments[0], uses_shifts=False)
