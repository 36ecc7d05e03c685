"""``bench --suite nodes``: two network namespaces, joined by a capped link. Traffic within each takes loopback."""

import argparse
import ctypes
import os
from contextlib import nullcontext

import psutil
import torch.distributed as dist

from ...comm.communicator import Communicator
from ...comm.settings import DEFAULT_COMPRESSOR
from ..report import Report, milliseconds, table
from . import hooks, network, speed
from .launch import launch
from .links import Link, ip, parse_links
from .recipes import Recipe

_NETWORK_NAMESPACE = 0x40000000  # CLONE_NEWNET
_ENDS, _ADDRESSES = ("node0", "node1"), ("10.0.0.1", "10.0.0.2")  # only these two namespaces know them
WITH_NODES = f"{DEFAULT_COMPRESSOR}, node_size"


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
    founder = Communicator().all_gather_objects(os.getpid())[world // 2]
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


def compare(name: str, each: list[Link], repeats: int) -> list[speed.Timing]:
    """Time plain DDP, and the default with and without `node_size`. Each direction of the link has the whole rate.

    A timing's `sent` is what crossed the link, in both directions together.
    """
    _split_in_two()
    size = dist.get_world_size() // 2
    node, place = divmod(dist.get_rank(), size)

    def using(link: Link) -> nullcontext[None]:
        if place == 0:
            network.cap(link.rate, 1, _ENDS[node])
        return nullcontext()

    def crossed() -> float:
        counters = psutil.net_io_counters(pernic=True)[_ENDS[node]]
        return counters.bytes_sent + counters.bytes_recv

    recipes = speed.passes_only([hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR])
    recipes[WITH_NODES] = Recipe(None, DEFAULT_COMPRESSOR, options=(("node_size", size),))
    return speed.compare(name, recipes, each, repeats, using=using, count_bytes=crossed)


def run(args: argparse.Namespace) -> Report:
    model, rows = args.models[0], []
    timings = launch(compare, 2 * args.ranks, model, parse_links(args.links), args.repeats, isolated=True)
    for t in timings:
        times = f"{milliseconds(t.seconds)} ({milliseconds(min(t.each))} to {milliseconds(max(t.each))})"
        rows.append((str(t.link), t.method, times, f"{t.sent / 1e6:.2f}"))
    text = table(("Link", "Method", "ms a step", "MB across the link"), rows)
    data = {"timings": [timing.as_json() for timing in timings]}
    return Report(f"{model} on two nodes of {args.ranks} ranks\n\n{text}", data)
