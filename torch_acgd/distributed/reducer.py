"""Averages tensors over the ranks, with compression. It knows nothing of DDP, FSDP2 or optimizers."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence, Set

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from .. import compressors
from ..compat import stored_values
from ..compressors import Compressor
from ..kernels.bands import matrix_width
from ..kernels.capture import refuse_capture
from ..layout import UNCOMPRESSED, Contents, Part, Segment, Segments, fit, needs_shape
from ..shifts import ShiftRate, Shifts, choose_rate
from ..sources import NextGradient
from ..stage import Step
from .collectives import Group, Members
from .exchanges import choose_exchange
from .exchanges.all_reduce import AllReduce
from .exchanges.base import Exchange, Reduction
from .masks import restore_zeros
from .report import ErrorSampler, ParameterReport, Report
from .settings import Settings
from .stats import Meter


class Bucket:
    """Segments that lie in one flat tensor and travel together. Keep it from step to step, since it holds buffers."""

    def __init__(self, segments: Segments, uses_shifts: bool = True) -> None:
        self.segments, self.uses_shifts = segments, uses_shifts
        self.exchanges: dict[
            tuple[str, bool], Exchange
        ] = {}  # by compressor, and by whether there are shifts


class Reducer:
    """`tensors` show the shapes, dtypes and devices to come. It starts with shifts if it `needs_shifts`.

    `parts` tell which parameters each tensor holds, and `names` what those are called. By default each is one.
    Tensors that are not `held` are left to other ranks, but count in omega and in the report.
    A step is `begin_step`, then `encode` and `send` for each bucket, then `end_step` and `complete`.
    `average` does all of that.
    """

    encodes_alone = True  # `encode` does not communicate
    tries_compressors = False  # if so, each keeps its buffers
    stamps_steps = False  # if so, the messages tell whether the ranks are at the same step

    def __init__(
        self,
        tensors: Sequence[Tensor],
        settings: Settings,
        group: Group = None,
        exchange: type[Exchange] | None = None,
        method_rate: Callable[[float, int], float | None] = lambda omega, world_size: None,
        parts: Sequence[tuple[Part, ...]] | None = None,
        names: Sequence[str] | None = None,
        held: Sequence[bool] | None = None,
    ) -> None:
        if not dist.is_initialized():
            raise RuntimeError(
                "There is no process group. Call torch.distributed.init_process_group first. "
                "In a single process, give the optimizer compressor= instead."
            )
        self.settings, self.group = settings, group
        self.rank, self.world_size = dist.get_rank(group), dist.get_world_size(group)
        self.receivers = Members.of(group)  # all ranks that end up with the average
        self.exchange_class = exchange or choose_exchange(settings.exchange, self.world_size)
        reply = settings.reply_compressor if self.exchange_class.stage_count > 1 else None
        self.reply = None if reply is None else compressors.get(reply)
        self.compressor = settings.compressor_at(0)
        parts = parts or [(Part(i, 0, t.numel(), matrix_width(t.shape)),) for i, t in enumerate(tensors)]
        self.contents = [
            Contents(its, self._has_shifts(t, its)) for t, its in zip(tensors, parts, strict=True)
        ]
        self.layout = self._layout_of_all = self.exchange_class.layout(
            tensors, self.contents, self.world_size
        )
        if held is not None:
            mine = [tensor if keeps else tensor[:0] for tensor, keeps in zip(tensors, held, strict=True)]
            self.layout = self.exchange_class.layout(mine, self.contents, self.world_size)
        large = [tensor.numel() >= settings.small_below for tensor in tensors]
        self.exempt = [
            i for i, its in enumerate(self.contents) if large[i] and not its.shifted
        ]  # by `overrides`
        self._compresses_small = settings.compresses_small([tensor.numel() for tensor in tensors])
        self._dtypes = [tensor.dtype for tensor in tensors]
        self._names = names or [f"tensor {index}" for index in range(len(tensors))]
        self.errors = ErrorSampler(self._names, tensors[0].device)
        self.sparse: set[int] = set()  # the parameters whose gradients have turned out to be sparse tensors
        self._omegas: dict[str, float] = {}  # by compressor, since "auto" changes that at every step
        self.omega = self._largest_omega()
        self._method_rate = method_rate
        self.shifts = self.new_shifts(self.needs_shifts())
        self.masked: Callable[[], Set[int]] = set  # the parameters that offer the places of their zeros
        self._offering: Set[int] = set()  # in this step
        self._offers: list[tuple[Reduction, Future[Tensor]]] = []
        self.meter = Meter(self.world_size)
        self.step_number = 0  # seeds the compressors, so checkpoints keep it
        self._unfinished: list[Exchange] = []  # the exchange of this step's latest bucket
        self._loss_scale: Tensor | None = None  # kept past its step, since a side stream may still read it
        self._single_buckets = [Bucket(segments) for segments in self.layout.segments]  # for `average`

    def _has_shifts(self, tensor: Tensor, parts: tuple[Part, ...]) -> bool:
        if tensor.numel() < self.settings.small_below:
            return False
        return not self.settings.overrides or any(
            (p.compressor or self.compressor) != UNCOMPRESSED for p in parts
        )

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
        for segments, dtype in zip(self._layout_of_all.segments, self._dtypes, strict=True):
            yield from ((piece, dtype) for piece in self._fit(segments, dtype))

    def _largest_omega(self) -> float:
        if (name := self.compressor.name) not in self._omegas:
            pieces = [piece for piece, _ in self._all_pieces() if piece.numel]
            omegas = (c.omega(s.numel) for s in pieces for c in (s.compressor, s.reply) if c)
            self._omegas[name] = max(omegas, default=0.0)
        return self._omegas[name]

    def report(self) -> Report:
        sizes: Counter[int] = Counter()
        numels: Counter[int] = Counter()
        compressor_names: dict[int, str] = {}
        for piece, dtype in self._all_pieces():
            for part in piece.parts:
                numel = len(range(*part.inside(piece.numel)))
                numels[part.parameter] += numel
                sizes[part.parameter] += piece.nbytes(dtype) * numel // max(1, piece.numel)
                if piece.compressor and piece.compressor != UNCOMPRESSED:
                    compressor_names[part.parameter] = piece.compressor.name
        rows = []
        for index, name in enumerate(self._names):
            if index in self.sparse:  # its bytes depend on the batch, so it counts as dense
                rows.append(
                    ParameterReport(name, UNCOMPRESSED.name, numels[index], 4 * numels[index], 0.0, 0.0)
                )
                continue
            errors = self.errors.errors_of(index) if index in compressor_names else (0.0, 0.0)
            compressor = compressor_names.get(index, UNCOMPRESSED.name)
            rows.append(ParameterReport(name, compressor, numels[index], sizes[index], *errors))
        return Report.of(rows)

    def shift_rate(self, from_method: float | None) -> ShiftRate:
        return choose_rate(self.omega, from_method, self.settings.shift_rate)

    def needs_shifts(self) -> bool:
        """Whether the settings call for shifts. On minibatches, `balanced` trains as well without them."""
        overrides = (part.compressor for its in self.contents for part in its.parts)
        in_use = (c for c in (self.compressor, self.reply, *overrides) if c and c != UNCOMPRESSED)
        return self.settings.shift_rate is not None or not all(map(needs_shape, in_use))

    def new_shifts(self, wanted: bool = True) -> Shifts:
        """Shifts at zero. There are none unless they are `wanted`, something is compressed and they would move."""
        rate = self.shift_rate(self._method_rate(self.omega, self.world_size))
        groups = self.layout.groups if wanted and self.omega > 0 and rate.value > 0 else {}
        return Shifts(self.exchange_class.shifts, groups, self.rank)

    def use(self, compressor: Compressor) -> None:
        """Change the compressor between steps. The shifts suit any."""
        self.compressor = compressor
        self.omega = self._largest_omega()

    def average(self, tensors: Sequence[Tensor]) -> None:
        """Take a whole step, which replaces each of the contiguous `tensors` by its average over the ranks."""
        if [t.numel() for t in tensors] != [sum(s.numel for s in cut) for cut in self.layout.segments]:
            raise ValueError("tensors must have the sizes of those that the reducer was built for.")
        self.begin_step(NextGradient())
        pairs = zip(self._single_buckets, [tensor.view(-1) for tensor in tensors], strict=True)
        results = [self.send(self.encode(bucket, flat, flat, NextGradient())) for bucket, flat in pairs]
        self.end_step(NextGradient())
        self.complete()
        torch.futures.wait_all(results)

    def bucket(self, offsets: dict[int, int]) -> Bucket:
        """The bucket for a flat tensor, given the offset in it of each of its tensors, by their index."""
        cuts = self.layout.segments
        return Bucket([s._replace(offset=start + s.offset) for i, start in offsets.items() for s in cuts[i]])

    def begin_step(self, gradient: NextGradient) -> None:
        refuse_capture("the compression hook", "its random numbers, and so bias the gradient")
        self.meter.next_step()
        self._unfinished.clear()  # in case the last step failed halfway
        self._offers.clear()
        self._offering = self.masked()
        self.errors.next_step(self.meter.steps, warns=self.shift_rate(gradient.shift_rate).practical)

    @torch.no_grad()
    def encode(self, bucket: Bucket, values: Tensor, out: Tensor, gradient: NextGradient) -> Reduction:
        """Prepare the flat `values` for `send`. It changes no shift, so it may be repeated."""
        if not self._unfinished and (scaler := self.settings.active_scaler):  # at the step's first bucket
            self._loss_scale = scaler.scale(torch.ones(1, device=values.device))  # get_scale() would wait
        shifts, scale = {}, self._loss_scale if self.omega > 0 else None
        if self.omega > 0 and bucket.segments and bucket.uses_shifts:
            shifts = self.shifts.by_group.get(bucket.segments[0].shift_group, {})
        rate = self.shift_rate(gradient.shift_rate)
        step = Step(self.settings.seed, self.step_number, gradient, rate, scale, self.stamps_steps)
        reduction = Reduction(self._exchange_for(bucket, values), values, out, shifts, step)
        with self.meter.timing("encode"):
            reduction.exchange.encode(reduction)
        return reduction

    @torch.no_grad()
    def send(self, reduction: Reduction) -> Future[Tensor]:
        """All ranks must send the same buckets in the same order. Do not wait for the result before `complete`."""
        exchange, values = reduction.exchange, reduction.values
        if self.errors.sampling and exchange.stages:
            self.errors.sample(
                exchange.windows, values, reduction.shifts.get("own"), reduction.step.loss_scale
            )
        numel = stored_values(values).numel()  # a reduce-scatter does the work of half an all-reduce
        self.meter.count(exchange.bytes_sent(values), numel // 2 if exchange.returns_shard else numel)
        offers = self._offering and exchange.stages and exchange.stages[0].offer_places(self._offering)
        result = exchange.send(reduction, self.group)
        if offers:
            self._offers.append((reduction, result))
        self._finish()  # the bucket before this one, whose first collective has had time to arrive
        self._unfinished.append(exchange)
        return result

    def end_step(self, gradient: NextGradient) -> None:
        self._finish()
        if gradient.moves_shifts:  # both of exact ADIANA's gradients belong to one step
            self.step_number += 1

    @torch.no_grad()
    def complete(self) -> None:
        """Do what must wait for the step's averages. Call it after `end_step`, before waiting for a result."""
        while self._offers:
            reduction, result = self._offers.pop(0)
            result.wait()
            self.meter.count(restore_zeros(reduction, self._offering, Members.of(self.group)), elements=0)

    @torch.no_grad()
    def _finish(self) -> None:
        if self._unfinished:
            self._unfinished.pop().finish(self.group)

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
            any_order_will_do = self.world_size <= 2 or self.settings.compressor == "auto"
            all_reduces = not bucket.segments or (uncompressed and any_order_will_do)
            exchange_class = AllReduce if all_reduces else self.exchange_class
            bucket.exchanges[key] = exchange_class(segments, values, self.rank, self.world_size, self.meter)
        return bucket.exchanges[key]
