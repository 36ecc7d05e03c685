"""How one bucket's messages travel: by all-gather, in two stages, or uncompressed by all-reduce.

Collectives start only in the hook's own thread, in bucket order. Callbacks decode and never wait. An
exchange keeps its buffers, so a step allocates nothing large, and no stream can see them freed.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from .. import kernels
from ..compressors import Compressor
from ..kernels.plan import Combining, Encoding
from ..kernels.verdicts import OVERFLOW, flag_positions
from ..shifts import Message, Round
from .collectives import all_gather_flat, aside
from .layout import Part, Plans, pack
from .stats import Meter


class Link(NamedTuple):
    """Holds no process group, and nor may an exchange. Callbacks keep both alive on gloo's threads, and a
    thread that drops the last reference to its own group aborts the process."""

    rank: int
    size: int
    meter: Meter


class Shifts(NamedTuple):
    own: Tensor | None = None  # h_i
    mean: Tensor | None = None  # h; in two stages, only this rank's share
    downlink: Tensor | None = None  # d


class Job(NamedTuple):
    """One bucket in one step."""

    values: Tensor
    shifts: Shifts
    now: Round
    scale: Tensor | None


def encode(plans: Plans, job: Job, base: int, rank: int, wire: Tensor, shifts: Tensor | None) -> None:
    values, row = job.values.unsqueeze(0), wire.unsqueeze(0)
    shifts = None if shifts is None else shifts.unsqueeze(0)
    kernels.encode(
        Encoding(plans.compressed, base, rank, values, row, shifts, job.scale), job.now.guarded_rate
    )
    if plans.raw.pieces:
        kernels.encode(Encoding(plans.raw, 0, 0, values, row))


def average(plans: Plans, job: Job, base: int, wire: Tensor, mean: Tensor | None, **more: Any) -> Tensor:
    """Decode the rows of `wire` into the bucket. Returns the verdicts on the compressed pieces."""
    verdicts = wire[:, flag_positions(plans.compressed, wire.device)].amax(0)
    more |= {"rate": job.now.rate, "scale": job.scale, "verdicts": verdicts}
    kernels.combine(Combining(plans.compressed, base, 0, wire, job.values, mean, **more))
    if plans.raw.pieces:
        kernels.combine(Combining(plans.raw, 0, 0, wire, job.values))
    return verdicts


def move_own(plans: Plans, job: Job, rank: int, sent: Tensor, verdicts: Tensor) -> None:
    """Move h_i by the message that this rank sent."""
    if job.shifts.own is not None:
        wire, own, now = sent.unsqueeze(0), job.shifts.own, job.now
        kernels.combine(
            Combining(plans.compressed, now.base(), rank, wire, None, own, rate=now.rate, verdicts=verdicts)
        )


def byte_buffer(device: torch.device, *shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.uint8, device=device)


def _promise(device: torch.device) -> Future[Tensor]:
    """A future that, given its device, makes whoever waits for it wait for the stream that completed it."""
    return Future(devices=None if device.type == "cpu" else [device])


def _on_arrival(work: Any, job: Job, meter: Meter, decode: Callable[[], Tensor]) -> Future[Tensor]:
    start = time.perf_counter()

    def callback(done: Future[Any]) -> Tensor:
        done.value()  # raises if the collective failed
        meter.add_seconds("wire", time.perf_counter() - start)
        with torch.no_grad(), aside(job.values.device, rejoin=True), meter.timing("decode"):
            return decode()

    return work.get_future().then(callback)


class Exchange:
    """The exchange of an empty bucket, and the base of the others.

    `encode` changes no state, so it may be repeated. After `send` comes `flush`, in a later hook call.
    """

    plans: Plans | None = None
    bytes_sent = 0

    def __init__(self, link: Link, parts: Sequence[Part], compressor: Compressor, like: Tensor) -> None:
        self.link = link

    def encode(self, job: Job) -> None:
        pass

    def send(self, job: Job, group: dist.ProcessGroup | None) -> Future[Tensor]:
        done = _promise(job.values.device)
        done.set_result(job.values)
        return done

    def flush(self, group: dist.ProcessGroup | None) -> None:
        pass


class AllReduce(Exchange):
    """What plain DDP does."""

    def __init__(self, link: Link, parts: Sequence[Part], compressor: Compressor, like: Tensor) -> None:
        self.link = link
        numel = like._nnz() * like.shape[1:].numel() if like.is_sparse else like.numel()
        self.bytes_sent = 2 * (link.size - 1) * numel * like.element_size() // link.size

    def send(self, job: Job, group: dist.ProcessGroup | None) -> Future[Tensor]:
        work = dist.all_reduce(job.values.div_(self.link.size), group=group, async_op=True)
        return _on_arrival(work, job, self.link.meter, lambda: job.values)


class AllGather(Exchange):
    """Every rank decodes every message: the paper's algorithm, with traffic that grows with the ranks."""

    plans: Plans

    def __init__(self, link: Link, parts: Sequence[Part], compressor: Compressor, like: Tensor) -> None:
        self.link = link
        self.plans, (length,) = pack([parts], compressor, like.dtype)
        # gloo's all-gather allocates its whole output anew at each call, and its all-to-all does not.
        self.sent = byte_buffer(like.device, link.size if like.is_cpu else 1, length)
        self.received = byte_buffer(like.device, link.size, length)
        self.bytes_sent = (link.size - 1) * length

    def encode(self, job: Job) -> None:
        encode(self.plans, job, job.now.base(), self.link.rank, self.sent[0], job.shifts.own)
        self.sent[1:] = self.sent[0]

    def send(self, job: Job, group: dist.ProcessGroup | None) -> Future[Tensor]:
        def decode() -> Tensor:
            own = None if job.shifts.own is None else job.shifts.own.unsqueeze(0)
            average(
                self.plans,
                job,
                job.now.base(),
                self.received,
                job.shifts.mean,
                own=own,
                own_row=self.link.rank,
            )
            return job.values

        collective = dist.all_to_all_single if self.sent.is_cpu else all_gather_flat
        work = collective(self.received.view(-1), self.sent.view(-1), group=group, async_op=True)
        return _on_arrival(work, job, self.link.meter, decode)


class TwoStage(Exchange):
    """Each rank averages the shards that it owns, then sends C(g - d) of those to all.

    A rank's traffic and decoding stay flat as ranks are added. The second stage is an all-to-all too, since
    shares differ in length and an all-gather would pad them all to the longest.
    """

    plans: Plans
    # A reply's flag is the owner's verdict on the first stage, by which h_i must move as h did, and d may.
    _REPLY_OVERFLOWED = OVERFLOW + 1  # a further bit

    def __init__(self, link: Link, parts: Sequence[Part], compressor: Compressor, like: Tensor) -> None:
        self.link = link
        shares: list[list[Part]] = [[] for _ in range(link.size)]
        for part in parts:
            shares[part.owner].append(part)
        self.plans, self.lengths = pack(shares, compressor, like.dtype)
        self.averaging, (mine,) = pack([shares[link.rank]], compressor, like.dtype, by_owner=True)
        self.replying, _ = pack([shares[link.rank]], compressor, like.dtype)
        self.sent, self.replies = (byte_buffer(like.device, sum(self.lengths)) for _ in range(2))
        self.share = byte_buffer(like.device, link.size, mine)  # first all ranks' messages, then the reply
        self.bytes_sent = sum(self.lengths) + (link.size - 2) * mine

    def encode(self, job: Job) -> None:
        encode(self.plans, job, job.now.base(), self.link.rank, self.sent, job.shifts.own)

    def _all_to_all(
        self, target: Tensor, source: Tensor, group: dist.ProcessGroup | None, to_owners: bool
    ) -> Any:
        even = [self.share.shape[1]] * self.link.size
        splits = (even, self.lengths) if to_owners else (self.lengths, even)
        return dist.all_to_all_single(target.view(-1), source.view(-1), *splits, group, async_op=True)

    def send(self, job: Job, group: dist.ProcessGroup | None) -> Future[Tensor]:
        promise = _promise(job.values.device)
        self._pending = job, self._all_to_all(self.share, self.sent, group, to_owners=True), promise
        # DDP would garble an exception set on `promise` itself.
        return promise.then(lambda done: done.value())

    def flush(self, group: dist.ProcessGroup | None) -> None:
        pending = self._pending
        del self._pending
        with aside(self.share.device, rejoin=False):  # the promise orders the result
            self._reply(*pending, group)

    def _reply(
        self, job: Job, first_stage: Any, promise: Future[Tensor], group: dist.ProcessGroup | None
    ) -> None:
        downlink, meter = job.now.base(Message.DOWNLINK), self.link.meter
        with meter.timing("wire"):
            first_stage.wait()
        with meter.timing("decode"):
            verdicts = average(self.averaging, job, job.now.base(), self.share, job.shifts.mean)
        with meter.timing("encode"):
            unguarded = job._replace(now=job.now._replace(guarded=False))
            encode(self.replying, unguarded, downlink, 0, self.share[0], job.shifts.downlink)
            reply, flags = self.share[0], flag_positions(self.replying.compressed, verdicts.device)
            reply[flags] = torch.where(reply[flags] == OVERFLOW, verdicts | self._REPLY_OVERFLOWED, verdicts)
            self.share[1:] = self.share[0]

        def decode() -> Tensor:
            flags = average(self.plans, job, downlink, self.replies.unsqueeze(0), job.shifts.downlink)
            move_own(self.plans, job, self.link.rank, self.sent, flags % self._REPLY_OVERFLOWED)
            return job.values

        def settle(done: Future[Tensor]) -> None:
            try:
                promise.set_result(done.value())
            except Exception as error:
                promise.set_exception(error)  # type: ignore[arg-type]

        _on_arrival(
            self._all_to_all(self.replies, self.share, group, to_owners=False), job, meter, decode
        ).add_done_callback(settle)
