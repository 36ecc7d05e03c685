"""Two nodes in two network namespaces, joined by a link that can be capped. Within a node, traffic takes loopback."""

import ctypes
import os
from typing import NamedTuple

import psutil
import torch.distributed as dist

from ..distributed.collectives import gather_objects
from ..distributed.settings import DEFAULT_COMPRESSOR
from . import hooks, network, speed
from .devices import CPU
from .links import ip

_NETWORK_NAMESPACE = 0x40000000  # CLONE_NEWNET
_ENDS, _ADDRESSES = ("node0", "node1"), ("10.0.0.1", "10.0.0.2")  # only these two namespaces know them
WITH_NODES = f"{DEFAULT_COMPRESSOR}, node_size"


class NodeTiming(NamedTuple):
    rate: float | None
    method: str
    seconds: list[float]
    crossed: float  # bytes a step, in both directions together, by the operating system's count


def _call(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(f"{network.REQUIREMENTS} {function} failed: {os.strerror(ctypes.get_errno())}.")


def _split_in_two() -> None:
    """Move the second half of the ranks to a namespace of their own, and start the process group anew."""
    if not network.in_own_namespace():
        raise OSError(network.REQUIREMENTS)
    rank, world = dist.get_rank(), dist.get_world_size()
    node, place = divmod(rank, world // 2)
    if (node, place) == (1, 0):
        _call("unshare", _NETWORK_NAMESPACE)
    founder = gather_objects(os.getpid(), None)[world // 2]
    if node == 1 and place > 0:
        with open(f"/proc/{founder}/ns/net") as namespace:
            _call("setns", namespace.fileno(), _NETWORK_NAMESPACE)
    if rank == 0:
        ip(f"link add name {_ENDS[0]} type veth peer name {_ENDS[1]} netns {founder}")
    dist.barrier()
    if place == 0:
        ip(f"address add {_ADDRESSES[node]}/24 dev {_ENDS[node]}")
        ip(f"link set {_ENDS[node]} up")
        ip("link set lo up")
    dist.barrier()
    dist.destroy_process_group()
    os.environ["GLOO_SOCKET_IFNAME"] = _ENDS[node]
    dist.init_process_group("gloo", f"tcp://{_ADDRESSES[0]}:29500", rank=rank, world_size=world)


def _crossed(end: str) -> int:
    counters = psutil.net_io_counters(pernic=True)[end]
    return counters.bytes_sent + counters.bytes_recv


def compare(name: str, rates: list[float | None], repeats: int) -> list[NodeTiming]:
    """Plain DDP, the flat exchange and `node_size` take turns. Each direction of the link has the whole rate."""
    _split_in_two()
    size, work = dist.get_world_size() // 2, speed.workload(name)
    node, place = divmod(dist.get_rank(), size)
    model, inputs = work.build(), work.inputs()
    methods = (hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR)
    contestants = {method: speed.Contestant(method, model, inputs, loss=work.loss) for method in methods}
    contestants[WITH_NODES] = speed.Contestant(
        DEFAULT_COMPRESSOR, model, inputs, loss=work.loss, node_size=size
    )
    timings = []
    for rate in rates:
        if place == 0:
            network.cap(rate, 1, _ENDS[node])
        samples: dict[str, list[tuple[float, int]]] = {method: [] for method in contestants}
        for _ in range(repeats):
            for method, contestant in contestants.items():
                before = _crossed(_ENDS[node])
                samples[method].append((speed.timed(contestant.step, CPU), _crossed(_ENDS[node]) - before))
        for method, rows in samples.items():
            seconds, crossed = zip(*rows, strict=True)
            timings.append(NodeTiming(rate, method, list(seconds), sum(crossed) / repeats))
    return timings
