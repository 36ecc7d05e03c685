"""The reducer, which averages tensors over the ranks of one communicator, with compression."""

from collections.abc import Callable, Iterator, Sequence, Set

import torch
from torch import Tensor
from torch.futures import Future

from .. import compressors
from ..compressors import Compressor
from ..kernels.capture import refuse_capture
from ..utils.compat import stored_values
from .communicator import Communicator
from .errors import ErrorSampler
from .exchanges import choose_exchange
from .exchanges.all_reduce import AllReduce
from .exchanges.base import Exchange, Reduction
from .masks import restore_zeros
from .messages.layout import UNCOMPRESSED, Segment, Segments, TensorSpec, fit, needs_shape
from .messages.shifts import Placement, Shifts
from .messages.stage import Step
from .meter import Meter
from .report import Report
from .settings import CompressionSettings
from .streams import is_done


class Bucket:
    """Segments that lie in one flat tensor and travel together. Keep it from step to step, since it holds buffers."""

    def __init__(self, segments: Segments, uses_shifts: bool = True) -> None:
        self.segments, self.uses_shifts = segments, uses_shifts
        # If it is set, the result is this rank's deviation from the average. The ranks' deviations add up to zero.
        self.deviates = False
        # By the compressor's name, and by whether there are shifts.
        self.exchanges: dict[tuple[str, bool], Exchange] = {}


class Reducer:
    """`specs` describe the tensors to come, and `names` the parameters that they hold. It starts without shifts.

    A step is `begin_step`, then `reduce` for each bucket, then `end_step` and `complete`.
    """

    tries_compressors = False  # while "auto" does, each bucket keeps the buffers of all of them

    def __init__(
        self,
        specs: Sequence[TensorSpec],
        names: Sequence[str],
        settings: CompressionSettings,
        comm: Communicator,
        meter: Meter,
        exchange: type[Exchange] | None = None,
    ) -> None:
        self.settings, self.comm, self._names = settings, comm, names
        self.exchange_class = exchange or choose_exchange(settings.exchange, comm.size)
        reply = settings.reply_compressor if self.exchange_class.stage_count > 1 else None
        self.reply = None if reply is None else compressors.get(reply)
        self.compressor = settings.main_compressor
        self.specs = [spec._replace(shifted=self._may_have_shifts(spec)) for spec in specs]
        held = [spec if spec.held else spec._replace(numel=0) for spec in self.specs]
        self.layout = self.exchange_class.layout(held, comm.size)
        self._all_segments = self.exchange_class.layout(self.specs, comm.size).segments
        self._compresses_small = settings.compresses_small([spec.numel for spec in specs])
        self._omegas: dict[str, float] = {}  # by compressor, since "auto" changes that at every step
        self._bits: dict[str, float] = {}
        self.omega = self._largest_omega()
        self.shifts = self.new_shifts(wanted=False)
        self.meter, self.errors = meter, ErrorSampler(names, specs[0].device)
        self.sparse: set[int] = set()  # the parameters whose gradients have turned out to be sparse tensors
        self.masked: Callable[[], Set[int]] = set  # returns the parameters that may be masked; see `masks`
        self._offering: Set[int] = set()  # in this step
        self._offers: list[tuple[Reduction, Future[Tensor]]] = []
        self._deviations: list[tuple[Tensor, Future[Tensor]]] = []  # this rank's part, and the average
        self._unfinished: list[Exchange] = []  # those whose second stage has not begun
        self._latest: Future[Tensor] | None = None  # the latest bucket's result, until `complete`

    def use(self, compressor: Compressor) -> None:
        """Change the compressor between steps. The shifts suit any."""
        self.compressor = compressor
        self.omega = self._largest_omega()

    def new_shifts(self, wanted: bool) -> Shifts:
        """Shifts at zero. There are none unless they are `wanted`."""
        groups = self.layout.groups if wanted else {}
        return Shifts(self.exchange_class.shifts, groups, self.comm.rank)

    def clear_shifts(self, segment: Segment) -> None:
        for name, placement, _ in self.exchange_class.shifts:
            buffer = self.shifts.by_group[segment.shift_group][name]
            if placement is not Placement.SHARDED:
                buffer.narrow(0, segment.shift_offset, segment.numel).zero_()
            elif segment.owner == self.comm.rank:
                buffer.narrow(0, segment.shard_offset, segment.numel).zero_()

    def bits_a_value(self) -> float:
        if (name := self.compressor.name) not in self._bits:
            nbytes = sum(piece.nbytes(dtype) for piece, dtype in self._all_pieces())
            self._bits[name] = round(8 * nbytes / max(1, sum(spec.numel for spec in self.specs)), 1)
        return self._bits[name]

    def report(self) -> Report:
        return Report.of(self._all_pieces(), self._names, self.sparse, self.errors)

    def bucket(self, offsets: dict[int, int]) -> Bucket:
        """The bucket for a flat tensor, given the offset in it of each of its tensors, by their index."""
        cuts = self.layout.segments
        return Bucket([s._replace(offset=start + s.offset) for i, start in offsets.items() for s in cuts[i]])

    def begin_step(self, warns: bool = True) -> None:
        """If it `warns`, a compression error that stays far above omega draws a warning here."""
        refuse_capture("the compression hook", "its random numbers, and so bias the gradient")
        self.meter.begin_exchange()
        self._unfinished, self._offers, self._deviations = [], [], []  # in case the last step failed halfway
        self._offering = self.masked() if self.omega else set()
        self.errors.next_step(warns)

    @torch.no_grad()
    def reduce(self, bucket: Bucket, values: Tensor, out: Tensor, step: Step) -> Future[Tensor]:
        """Start to average the flat `values` into `out`. Do not wait for the result before `complete`.

        All ranks must reduce the same buckets in the same order.
        """
        shifts = {}
        if self.omega == 0:
            step = step._replace(loss_scale=None)
        elif bucket.segments and bucket.uses_shifts:
            shifts = self.shifts.by_group.get(bucket.segments[0].shift_group, {})
        exchange = self._exchange_for(bucket, values)
        reduction = Reduction(
            exchange, values, out, shifts, step, values.clone() if bucket.deviates else None
        )
        with self.meter.timing("encode"):
            exchange.encode(reduction)
        if self.errors.sampling and exchange.stages:
            self.errors.sample(exchange.windows, values, shifts.get("own"), step.loss_scale)
        numel = stored_values(values).numel()
        if exchange.returns_shard:  # a reduce-scatter does the work of half an all-reduce
            numel //= 2
        self.meter.count_bucket(exchange.bytes_sent(values), numel, self.comm.size)
        offers = self._offering and exchange.stages and exchange.stages[0].offer_places(self._offering)
        result = exchange.send(reduction, self.comm)
        if offers:
            self._offers.append((reduction, result))
        if reduction.own is None:
            self._finish()  # the previous bucket's second stage, since its first has had time to finish
        else:  # it follows the previous bucket at once
            self._deviations.append((reduction.own, result))
        self._unfinished.append(exchange)
        self._latest = result
        return result

    def has_arrived(self) -> bool:
        """Whether the latest bucket's average is there."""
        return self._latest is None or is_done(self._latest, self.comm.device)

    def end_step(self) -> None:
        """Start the collectives that remain. With two stages, it waits for the last bucket's first."""
        self._finish()

    @torch.no_grad()
    def complete(self) -> None:
        """Do what must wait for the step's averages."""
        self._latest = None  # it would keep the caller's tensors alive
        while self._offers:
            reduction, result = self._offers.pop(0)
            result.wait()
            self.meter.add("bytes_sent", restore_zeros(reduction, self._offering, self.comm))
        while self._deviations:
            own, result = self._deviations.pop(0)
            torch.sub(own, average := result.wait(), out=average)

    @torch.no_grad()
    def _finish(self) -> None:
        while self._unfinished:
            self._unfinished.pop(0).finish(self.comm)

    def _may_have_shifts(self, spec: TensorSpec) -> bool:
        compressed = any((part.compressor or self.compressor) != UNCOMPRESSED for part in spec.parts)
        return spec.numel >= self.settings.small_below and (compressed or not self.settings.overrides)

    def _fit(self, segments: Segments, dtype: torch.dtype) -> list[Segment]:
        """The segments as they are sent under the compressor in use."""
        # Biases and norms' weights differ too much in size, from entry to entry, for any compressor but `balanced`.
        small = self.compressor if self._compresses_small and needs_shape(self.compressor) else UNCOMPRESSED
        pieces = [piece for s in segments for piece in fit(s, self.compressor if s.shifted else small, dtype)]
        if self.reply is None or self.compressor == UNCOMPRESSED:
            return pieces
        own_reply = [p.compressor == UNCOMPRESSED or any(part.compressor for part in p.parts) for p in pieces]
        return [p if own else p._replace(reply=self.reply) for p, own in zip(pieces, own_reply, strict=True)]

    def _all_pieces(self) -> Iterator[tuple[Segment, torch.dtype]]:
        for segments, spec in zip(self._all_segments, self.specs, strict=True):
            yield from ((piece, spec.dtype) for piece in self._fit(segments, spec.dtype))

    def _largest_omega(self) -> float:
        if (name := self.compressor.name) not in self._omegas:
            pieces = [piece for piece, _ in self._all_pieces() if piece.numel]
            omegas = (c.omega(s.numel) for s in pieces for c in (s.compressor, s.reply) if c)
            self._omegas[name] = max(omegas, default=0.0)
        return self._omegas[name]

    def _exchange_for(self, bucket: Bucket, values: Tensor) -> Exchange:
        has_shifts = bool(self.shifts.by_name) and bucket.uses_shifts
        key = self.compressor.name, has_shifts
        if not self.tries_compressors:  # free the other buffers first
            bucket.exchanges = {key: bucket.exchanges[key]} if key in bucket.exchanges else {}
        if key not in bucket.exchanges:
            segments = self._fit(bucket.segments, values.dtype)
            segments = [segment._replace(shifted=segment.shifted and has_shifts) for segment in segments]
            uncompressed = self.compressor == UNCOMPRESSED and not self.exchange_class.returns_shard
            uncompressed &= all(segment.compressor == UNCOMPRESSED for segment in segments)
            # Beyond two ranks, all-reduce adds in an order that depends on the buckets, which spoils an exact
            # resume. "auto" accepts that, since it is there for speed.
            any_order_will_do = self.comm.size <= 2 or self.settings.tunes
            all_reduces = not bucket.segments or (uncompressed and any_order_will_do)
            kind = AllReduce if all_reduces else self.exchange_class
            bucket.exchanges[key] = kind(segments, values, self.comm.rank, self.comm.size, self.meter)
        return bucket.exchanges[key]
