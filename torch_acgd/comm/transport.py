"""A topology, settings and a reducer. The exchange of gradients and the rounds each have such a transport."""

import copy
import itertools
import logging
import time
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor, nn

from ..kernels.hashing import checksums
from ..utils.shards import is_sharded, local_part
from . import overrides
from .exchanges.base import Exchange
from .link_probe import measure_link
from .messages.layout import UNCOMPRESSED, TensorSpec
from .meter import Meter, all_reduce_bytes
from .nodes import NodeReducer
from .reducer import Bucket, Reducer
from .settings import CompressionSettings
from .topology import Topology

logger = logging.getLogger("torch_acgd")
# The bytes of one all-reduce that measures the link. A fixed setting needs only an estimate, and sends little for it.
# So does "auto" on a slow link.
_LEAST_TO_TUNE, _MOST_TO_MEASURE, _SHARE_TO_ESTIMATE = 1 << 20, 1 << 25, 16


class Transport:
    """`trainable` are the model's parameters, and `specs` describe the tensors that are averaged.

    `reducer` compresses across the workers. Buckets go to `entry`, which is that reducer or, with nodes, a wrapper
    around it. `layout_details` joins the text by which a checkpoint tells whether its shifts fit.
    """

    def __init__(
        self,
        model: nn.Module | None,
        trainable: Sequence[Tensor],
        specs: Sequence[TensorSpec],
        settings: CompressionSettings,
        topology: Topology,
        meter: Meter,
        layout_details: str,
        exchange: type[Exchange] | None = None,
    ) -> None:
        self.trainable, self.settings, self.topology, self.meter = trainable, settings, topology, meter
        self._choices = overrides.choose(model, self.trainable, settings.overrides or {})
        self.names = [choice.name for choice in self._choices]
        specs = [overrides.apply(self._choices, spec) for spec in specs]

        def build(specs: Sequence[TensorSpec]) -> Reducer:
            return Reducer(specs, self.names, settings, topology.across, meter, exchange)

        self._specs = specs
        self.entry = NodeReducer(specs, topology.nodes, build) if topology.nodes else build(specs)
        self.reducer = self.entry.inner if isinstance(self.entry, NodeReducer) else self.entry
        self.layout_name = self._name_layout(layout_details)
        self._explain_if_all_are_small(specs)
        self._buckets: dict[str, Bucket] = {}
        # Whether its latest round did. That is the same on all ranks, even if only some have loaded a state since.
        self.carries_shifts = False
        self._share_bytes = sum(p.numel() * p.element_size() for p in self.trainable)
        self._share_bytes //= topology.within.size if topology.within else 1

    def bucket(self, name: str, offsets: Sequence[int]) -> Bucket:
        """The bucket for a flat tensor that holds all of the tensors, at these offsets. It is kept by its `name`."""
        if name not in self._buckets:
            self._buckets[name] = self.entry.bucket(dict(enumerate(offsets)))
        return self._buckets[name]

    @property
    def plain_seconds(self) -> float:
        """What one uncompressed all-reduce of the gradients across the workers would take."""
        return self.meter.link.seconds(float(all_reduce_bytes(self._share_bytes, self.topology.across.size)))

    def measure_link(self) -> None:
        """All ranks must call it."""
        share, start = self._share_bytes, time.perf_counter()
        enough = max(1, share // _SHARE_TO_ESTIMATE)
        most = max(_LEAST_TO_TUNE, share) if self.settings.tunes else enough
        self.meter.link = measure_link(
            self.topology, min(enough, _MOST_TO_MEASURE), min(most, _MOST_TO_MEASURE)
        )
        self.meter.add("seconds_saved", start - time.perf_counter())

    def on_other_ranks(self, topology: Topology) -> Self:
        """The same transport for a `topology` that has no nodes. Its errors show in this one's statistics."""
        other = copy.copy(self)
        other.entry = Reducer(self._specs, self.names, self.settings, topology.across, self.meter)
        other.reducer, other.topology, other._buckets = other.entry, topology, {}
        other.reducer.errors, other.carries_shifts = self.reducer.errors, False
        return other

    def check_ranks_agree(self, compressor: object, more: dict[str, Any]) -> None:
        """Raise on all ranks unless they have the same model and settings, `more` included. All must call it."""
        reducer, settings, topology = self.reducer, self.settings, self.topology
        widths = [part.width for spec in reducer.specs for part in spec.parts]
        described = {
            "compressor": compressor,
            "reply_compressor": reducer.reply and reducer.reply.name,
            "seed": settings.seed,
            "parameters": [f"{tuple(p.shape)} of {p.dtype}" for p in self.trainable],
            "overrides": {name: chosen.name for name, chosen in self._choices if chosen},
            "memory format": [] if is_sharded(self.trainable[0]) else widths,  # shards may differ in shape
            "exchange": reducer.exchange_class.name,
            "layout": self.layout_name,
            "min_numel": settings.min_numel,
            "scaler": settings.active_scaler is not None,
            **more,
        }
        # DDP broadcasts the first weights, but HSDP does not, and its replicas would never meet.
        weights = (
            checksums(local_part(p).detach().flatten() for p in self.trainable) if topology.is_hsdp else []
        )
        gathered = topology.everyone.all_gather_objects((described, (topology.column, weights)))
        check_same_settings([each for each, _ in gathered])
        if counterparts_differ([each for _, each in gathered]):
            raise ValueError(
                "The replicas of this sharded model hold different weights, and HSDP does not broadcast them. "
                "Seed torch alike on all ranks before you build the model, or load the same weights on all."
            )
        if topology.everyone.rank == 0:
            text = "Compressing gradients with %s by %s on %d ranks"
            logger.info(text, compressor, described["exchange"], topology.across.size)

    def _name_layout(self, details: str) -> str:
        limit, within = self.settings.small_below, self.topology.within
        name = f"min_numel={limit}, {details}" + (f", shares={within.size}" if within else "")
        overridden = [
            i for i, spec in enumerate(self.reducer.specs) if spec.numel >= limit and not spec.shifted
        ]
        return f"{name}, uncompressed={overridden}" if overridden else name

    def _explain_if_all_are_small(self, specs: Sequence[TensorSpec]) -> None:
        reducer, limit = self.reducer, self.settings.small_below
        if reducer.omega > 0 or reducer.compressor == UNCOMPRESSED or self.settings.overrides:
            return
        if (
            all(spec.numel < limit for spec in specs)
            and reducer.comm.size > 1
            and self.topology.everyone.rank == 0
        ):
            logger.warning(
                "torch_acgd saves no bytes: every trainable tensor has fewer than min_numel=%d values, and %s leaves "
                "these uncompressed. Pass min_numel=0 to compress them too.",
                limit,
                reducer.compressor.name,
            )


def counterparts_differ(values: Sequence[tuple[int, object]]) -> bool:
    """Whether any two ranks in the same column of the topology differ. Each gives its column and a value."""
    first: dict[int, object] = {}
    return any(first.setdefault(column, value) != value for column, value in values)


def check_same_settings(by_rank: list[dict[str, Any]]) -> None:
    for name, (rank, other) in itertools.product(by_rank[0], enumerate(by_rank)):
        ours, theirs = by_rank[0][name], other.get(name)
        if ours == theirs:
            continue
        if name == "parameters":
            pairs = enumerate(itertools.zip_longest(ours, other[name], fillvalue="missing"))
            name, ours, theirs = next((f"parameters (number {i})", a, b) for i, (a, b) in pairs if a != b)
        raise ValueError(
            f"The ranks differ in {name}: rank 0 has {ours}, but rank {rank} has {theirs}. "
            "Set up compression in the same way on every rank."
        )
