"""The DDP communication hook and its state."""

# No `from __future__ import annotations` here: DDP checks that the hook's annotations are the real types.
import weakref
from collections.abc import Iterable

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from .. import compressors
from ..arguments import check_integer
from ..compressors import Compressor
from . import wrapper
from .collectives import gather_objects
from .exchanges import AllGather, AllReduce, Exchange, Job, Shifts, TwoStage
from .layout import Bank, Layout, bank_of, zeros
from .state import Optimizers, RankState, logger

Members = tuple[int, ...]  # the ids of a bucket's parameters
_EXCHANGES: dict[str, type[Exchange]] = {"all_gather": AllGather, "two_stage": TwoStage}
# Up to here all-gather sends a tenth of fp32's bytes at 2 bits, and it has the smaller error.
_MOST_RANKS_TO_GATHER = 2


def choose_exchange(exchange: str, world_size: int, theoretical: bool) -> str:
    if exchange not in ("auto", *_EXCHANGES):
        raise ValueError(f"exchange cannot be {exchange!r}. Choose 'auto', 'all_gather' or 'two_stage'.")
    if theoretical and exchange == "two_stage":
        raise ValueError(
            "exchange='two_stage' is not the paper's algorithm. With from_theory, use 'all_gather'."
        )
    if exchange == "auto":
        return "all_gather" if theoretical or world_size <= _MOST_RANKS_TO_GATHER else "two_stage"
    return exchange


class ShiftState(RankState):
    """The state of `shift_hook`. `register` builds one, and explains the arguments.

    In torch's own way: ``ddp.register_comm_hook(ShiftState(ddp.parameters()), shift_hook)``.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        compressor: str | Compressor | None = None,
        *,
        optimizer: Optimizers = None,
        process_group: dist.ProcessGroup | None = None,
        scaler: torch.amp.GradScaler | None = None,
        shift_rate: float | None = None,
        exchange: str = "auto",
        min_numel: int = 1024,
        seed: int = 0,
        _ddp: DistributedDataParallel | None = None,
    ) -> None:
        if not isinstance(params, Iterable) or isinstance(params, Tensor):
            raise TypeError(f"params must be the model's parameters(), not a {type(params).__name__}.")
        parameters = list(params)
        ddp = _ddp or (wrapper.find_wrapper(parameters[0]) if parameters else None)
        if ddp is not None:
            wrapper.check_options(ddp)
            process_group = process_group or ddp.process_group
        self._ddp = weakref.ref(ddp) if ddp is not None else lambda: None
        super().__init__(parameters, optimizer, process_group, compressor, scaler, shift_rate, seed)
        self.exchange = choose_exchange(exchange, self.workers, self._theoretical)
        min_numel = check_integer("min_numel", min_numel, 0) * (not self._theoretical)
        two_stage = self.exchange == "two_stage"
        self._layout = Layout(self._parameters, self.workers if two_stage else 1, min_numel)
        frozen = [index for index, p in enumerate(dict.fromkeys(parameters)) if not p.requires_grad]
        dtypes = [str(dtype) for _, dtype in self._layout.sizes]
        self._layout_name = f"min_numel={min_numel}, dtypes={dtypes}, frozen={frozen}"
        self._sizes = self._layout.compressed_sizes()
        self._use(self.compressor)
        self._banks: dict[Bank, Shifts] = {}
        for index, (bank, size) in enumerate(self._layout.sizes.items() if self._shifted else ()):
            share = self._layout.owned_sizes[bank, self._link.rank]
            sizes = (size, share, size) if two_stage else (size, size)
            self._banks[bank] = shifts = Shifts(*(zeros(n, bank) for n in sizes))
            self._buffers |= {f"{name}_{index}": t for name, t in shifts._asdict().items() if t is not None}
        self._exchanges: dict[tuple[int, str], tuple[Members, Exchange]] = {}
        self._unflushed: Exchange | None = None
        self._seen: set[int] = set()  # in this step
        self._expected = sum(p.requires_grad for p in (ddp._module_parameters if ddp else self._parameters))
        self._attach()

    @property
    def variance(self) -> float:
        first = self.omega / self.workers
        return first + self.omega * (1 + first) if self.exchange == "two_stage" else first

    def drift(self) -> float:
        """|h - mean h_i| relative to the size of the h_i: zero up to rounding. All ranks must call it."""
        sums = torch.zeros(2, dtype=torch.float64)
        for bank, (own, mean, _) in self._banks.items():
            assert own is not None and mean is not None
            average = own.double() / self.workers
            dist.all_reduce(average, group=self._group)
            for part in (
                part for p, parts in self._layout.parts.items() if bank_of(p) == bank for part in parts
            ):
                if not part.raw and (self.exchange == "all_gather" or part.owner == self._link.rank):
                    gap = mean.narrow(0, part.owned, part.numel) - average.narrow(0, part.shift, part.numel)
                    sums[0] += gap.square().sum().item() * (
                        self.workers if self.exchange == "two_stage" else 1
                    )
            sums[1] += own.double().square().sum().item()
        gap, size = torch.stack(gather_objects(sums, self._group, self._device)).sum(0)
        return float(gap / size) ** 0.5 if size else 0.0

    @torch.no_grad()
    def _reduce(self, bucket: dist.GradBucket) -> Future[Tensor]:
        # In static_graph's first step every bucket claims to be the first and none the last, so we count too.
        members = tuple(map(id, bucket.parameters()))
        if first := bucket.index() == 0 and (not self._seen or members[0] in self._seen):
            self._seen.clear()
        self._seen.update(members)
        last = bucket.is_last() or len(self._seen) == self._expected
        exchange, job = self._open_step(bucket, members) if first else self._encode(bucket, members)
        meter = self._link.meter
        if meter.sampling and exchange.plans is not None:
            meter.sample(self.compressor, exchange.plans.compressed, job.values, job.shifts.own, job.scale)
        meter.count(
            exchange.bytes_sent, job.values._values().numel() if job.values.is_sparse else job.values.numel()
        )
        future = exchange.send(job, self._group)
        # The previous bucket's second stage starts only now, so its first had time to arrive.
        previous, self._unflushed = self._unflushed, None if last else exchange
        if previous is not None:
            previous.flush(self._group)
        if last:
            exchange.flush(self._group)
            self._seen.clear()
            self._step += self.turn.moves_shifts
        return future

    def _open_step(self, bucket: dist.GradBucket, members: Members) -> tuple[Exchange, Job]:
        device = bucket.buffer().device
        if (ddp := self._ddp()) is not None:
            wrapper.check_join(ddp)
        self._link.meter.next_step()
        self._unflushed, self._scale = None, self._loss_scale(device)
        must_compare = self._roll_call(device)
        settled = not self._unchecked and (self._tuner is None or self._tuner.choice is not None)
        encoded = self._encode(bucket, members) if settled else None  # while the roll call is under way
        if must_compare():
            self._compare_notes()
            encoded = None
        if self._tuner is not None and self._tuner.choice is None:
            self._use(compressors.get(self._tuner.next_setting(self._group, device)))
            if self._tuner.choice is not None:
                self._exchanges.clear()
                times = ", ".join(
                    f"{name} {1e3 * seconds:.1f} ms" for name, seconds in self._tuner.medians().items()
                )
                logger.info("compressor='auto' chose %s. Median steps: %s", self._tuner.choice, times)
        return encoded or self._encode(bucket, members)

    def _encode(self, bucket: dist.GradBucket, members: Members) -> tuple[Exchange, Job]:
        values = bucket.buffer()
        exchange = self._exchange_for(bucket, members, values)
        shifts = self._banks.get(bank_of(values), Shifts()) if self.omega > 0 else Shifts()
        job = Job(values, shifts, self.round(self._step), self._scale if self.omega > 0 else None)
        with self._link.meter.timing("encode"):
            exchange.encode(job)
        return exchange, job

    def _exchange_for(self, bucket: dist.GradBucket, members: Members, values: Tensor) -> Exchange:
        if values.is_sparse:
            return AllReduce(self._link, (), self.compressor, values)
        key = (bucket.index(), self.compressor.name)
        if key in self._exchanges and self._exchanges[key][0] == members:
            return self._exchanges[key][1]
        if not values.numel():
            return Exchange(self._link, (), self.compressor, values)
        parts, plain = [], self.compressor == compressors.none()
        for parameter, gradient in zip(bucket.parameters(), bucket.gradients(), strict=True):
            if parameter not in self._layout.parts or (self._banks and bank_of(values) not in self._banks):
                raise ValueError(
                    f"DDP reduces a parameter of shape {tuple(parameter.shape)} that ShiftState was not given, or "
                    "that has been moved or cast since. Pass all of ddp.parameters(), once the model is in place."
                )
            offset = int(gradient.storage_offset() - values.storage_offset())
            parts += [
                p._replace(value=offset + p.value, raw=p.raw or plain) for p in self._layout.parts[parameter]
            ]
        # Beyond two ranks, all-reduce adds in an order that depends on the buckets, which spoils an exact
        # resume. "auto" accepts that, since it is there for speed.
        kind = AllReduce if plain and (self.workers <= 2 or self._tuner) else _EXCHANGES[self.exchange]
        self._exchanges[key] = members, kind(self._link, parts, self.compressor, values)
        return self._exchanges[key][1]


def shift_hook(state: ShiftState, bucket: dist.GradBucket) -> Future[Tensor]:
    """A DDP communication hook that sends compressed differences from each rank's shift."""
    if not isinstance(state, ShiftState):
        raise TypeError(f"shift_hook's state must be a ShiftState(ddp.parameters()), not {state!r}.")
    if isinstance(bucket, tuple):
        raise ValueError(wrapper.PYTHON_REDUCER)
    return state._reduce(bucket)
