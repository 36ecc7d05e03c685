"""One model's transport: its topology, its settings and its reducer. The hooks and local steps each own one."""

import copy
import itertools
import logging
import time
import warnings
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor, nn

from ..engine.savings import Link
from ..kernels.hashing import checksums
from ..utils.shards import is_sharded, local_part
from . import overrides
from .exchanges.base import Exchange
from .link_probe import measure_link
from .masks import MaskWatch
from .messages.layout import UNCOMPRESSED, TensorSpec
from .nodes import NodeReducer
from .reducer import Reducer
from .settings import CompressionSettings
from .topology import Topology

logger = logging.getLogger("torch_acgd")
# The bytes of one all-reduce that measures the link. A fixed setting needs only an estimate, and sends little for it.
_LEAST_TO_TUNE, _MOST_TO_MEASURE, _SHARE_TO_ESTIMATE = 1 << 20, 1 << 25, 16


class Transport:
    """`parameters` are the model's, frozen ones included. `specs` describe the tensors that are averaged.

    `reducer` compresses across the workers. Buckets go to `entry`, which is that reducer or, with nodes, a wrapper
    around it. `layout_details` joins the text by which a checkpoint tells whether its shifts fit.
    """

    def __init__(
        self,
        model: nn.Module | None,
        parameters: Sequence[Tensor],
        specs: Sequence[TensorSpec],
        settings: CompressionSettings,
        topology: Topology,
        layout_details: str,
        exchange: type[Exchange] | None = None,
    ) -> None:
        self.topology, self._warned = topology, False
        self.trainable = [parameter for parameter in parameters if parameter.requires_grad]
        self.shapes = [list(parameter.shape) for parameter in parameters]
        if topology.within and topology.across.size == 1 and not settings.takes_newcomers:
            settings = settings.without_compression()
            self.warn_once(
                f"all {topology.within.size} ranks make up one node or one replica, and only what goes between "
                "several is compressed. Leave node_size out, or shard the model over a one-dimensional mesh."
            )
        self.settings = settings
        self._choices = overrides.choose(model, self.trainable, settings.overrides or {})
        self.names = [choice.name for choice in self._choices]
        specs = [overrides.apply(self._choices, spec) for spec in specs]

        def build(specs: Sequence[TensorSpec]) -> Reducer:
            return Reducer(specs, self.names, settings, topology.across, exchange)

        self._specs = specs
        self.entry = NodeReducer(specs, topology.nodes, build) if topology.nodes else build(specs)
        self.reducer = self.entry.inner if isinstance(self.entry, NodeReducer) else self.entry
        self.reducer.masked = MaskWatch(model, self.trainable)
        self.layout_name = self._name_layout(layout_details)
        self._explain_if_all_are_small(specs)
        self.link, self.seconds_measuring = Link(), 0.0
        self._share_bytes = sum(p.numel() * p.element_size() for p in self.trainable)
        self._share_bytes //= topology.within.size if topology.within else 1

    @property
    def plain_bytes(self) -> float:
        """What this rank would send in one uncompressed all-reduce of the gradients across the workers."""
        workers = self.topology.across.size
        return 2 * self._share_bytes * (workers - 1) / workers

    @property
    def plain_seconds(self) -> float:
        return self.link.seconds(self.plain_bytes)

    def measure_link(self) -> None:
        """All ranks must call it."""
        share, start = self._share_bytes, time.perf_counter()
        most = max(_LEAST_TO_TUNE, share) if self.settings.tunes else share // _SHARE_TO_ESTIMATE
        self.link = measure_link(self.topology, min(most, _MOST_TO_MEASURE))
        self.seconds_measuring += time.perf_counter() - start

    def on_other_ranks(self, topology: Topology) -> Self:
        """The same transport, with the same meter, for a `topology` that has no nodes."""
        other = copy.copy(self)
        other.entry = other.reducer = Reducer(self._specs, self.names, self.settings, topology.across)
        other.topology, other.reducer.meter = topology, self.reducer.meter
        other.reducer.use(self.reducer.compressor)
        other.reducer.share_errors_of(self.reducer)
        return other

    def warn_once(self, text: str) -> None:
        if not self._warned and self.topology.everyone.rank == 0:
            self._warned = True
            warnings.warn(f"torch_acgd: {text}", stacklevel=2)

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
