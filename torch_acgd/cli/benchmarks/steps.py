"""``bench --suite hooks``: the time of a forward and a backward pass under each hook, locally or under torchrun."""

import argparse
import itertools
import os
from typing import NamedTuple

import torch
import torch.distributed as dist

from ...comm.settings import DEFAULT_COMPRESSOR
from ..report import Report, milliseconds, table
from . import advice, devices, hooks, network, speed, target, workloads
from .data import Images, load_images
from .devices import CPU
from .launch import launch, under_torchrun
from .links import UNCAPPED, Link, parse_links
from .speed import Timing

METHODS = (hooks.NO_COMMUNICATION, *hooks.PEERS, DEFAULT_COMPRESSOR, "balanced:1")


class Measurements(NamedTuple):
    timings: list[Timing]
    progress: dict[str, target.Progress]  # of each method, if there is a target loss
    link_speed: float  # in bits a second, without a cap


def _choose_links(args: argparse.Namespace) -> list[Link]:
    """Links that the user names must be available. The default ones give way to the uncapped link."""
    default = ["1gbit"] if any(map(workloads.is_users, args.models)) else None  # one link gives one verdict
    links = parse_links(args.links or default)
    if links == [UNCAPPED] or (not under_torchrun() and network.namespace_prefix()):
        return links
    if args.links and under_torchrun():
        raise ValueError("Under torchrun the link is your own. Leave --links out.")
    if args.links:
        raise ValueError(network.REQUIREMENTS)
    if not under_torchrun():
        print(f"{network.REQUIREMENTS} That is not available here, so this runs on uncapped loopback.")
    return [UNCAPPED]


def _measure(
    args: argparse.Namespace, links: list[Link], images: Images | None, device: torch.device
) -> Measurements:
    methods = args.methods or METHODS
    recipes, timings = speed.passes_only(methods), []
    for model in args.models:
        timings += speed.compare(model, recipes, links, args.repeats, device, args.bucket_mb)
    progress = target.train_each(args.target_loss, list(recipes), images, device) if images else {}
    return Measurements(timings, progress, speed.link_speed(device))


def _join_torchrun() -> tuple[torch.device, str]:
    """Start the process group. Return this rank's device, and a description of it for the report."""
    if not torch.cuda.is_available():
        dist.init_process_group("gloo")
        return CPU, CPU.type
    local_ranks = int(os.environ["LOCAL_WORLD_SIZE"])
    device = devices.take_gpu(int(os.environ["LOCAL_RANK"]), local_ranks)
    if devices.must_share(local_ranks):
        dist.init_process_group("gloo")
        return device, f"{devices.describe(device)} with gloo, SHARING a GPU"
    dist.init_process_group("nccl")
    return device, f"{devices.describe(device)} with nccl"


def run(args: argparse.Namespace) -> Report | None:
    for name in args.methods or ():
        hooks.check_name(name)
    links = _choose_links(args)
    if args.target_loss is not None and "resnet18" not in args.models:
        raise ValueError("--target-loss trains a ResNet-18. Add resnet18 to --models.")
    images = None if args.target_loss is None else load_images(args.data)
    if not under_torchrun():
        isolated = network.namespace_prefix() is not None
        measured = launch(_measure, args.ranks, args, links, images, CPU, isolated=isolated)
        return _report(args, links, measured, args.ranks, CPU.type)
    device, place = _join_torchrun()
    measured = _measure(args, links, images, device)
    rank, ranks = dist.get_rank(), dist.get_world_size()
    dist.destroy_process_group()
    return _report(args, links, measured, ranks, place) if rank == 0 else None


def _report(
    args: argparse.Namespace, links: list[Link], measured: Measurements, ranks: int, place: str
) -> Report:
    timings, progress, link_speed = measured
    sections = [f"{ranks} ranks on {place}. Uncapped, an all-reduce runs at {Link(link_speed)}."]
    verdicts, arrivals, step_times = {}, {}, {}
    for model, link in itertools.product(args.models, links):
        group = [timing for timing in timings if (timing.model, timing.link) == (model, link)]
        title = f"{model}, {link}"
        script = args.script or advice.script_for(workloads.workload(model).build())
        verdicts[title] = advice.advise(group, ranks, link.rate or link_speed, script)
        sections += [title, _table(group)]
        if model == args.models[0]:
            step_times[str(link)] = {timing.method: timing.seconds for timing in group}
        if model == "resnet18" and progress:
            arrivals[str(link)] = target.seconds_to_target(group, progress)
    if progress:
        sections += [f"Seconds to a training loss of {args.target_loss}", target.describe(arrivals, progress)]
    sections += [f"{title}: {verdict}" for title, verdict in verdicts.items()]
    if args.plot:
        from .plot import draw_step_times

        draw_step_times(args.models[0], step_times, args.plot)
    data = {
        "ranks": ranks,
        "link_speed": link_speed,
        "advice": verdicts,
        "timings": [timing.as_json() for timing in timings],
        "steps_to_target": {method: found.steps for method, found in progress.items()},
        "seconds_to_target": arrivals,
    }
    return Report("\n\n".join(sections), data)


def _table(timings: list[Timing]) -> str:
    plain = next((t.seconds for t in timings if t.method == "fp32"), None)
    best = min((t.seconds for t in timings if t.method in hooks.PEERS), default=None)
    rows = []
    for t in timings:
        low, high = map(milliseconds, t.quartiles)
        times = f"{milliseconds(t.seconds)} ({low} to {high})"
        ratios = [f"{peer / t.seconds:.2f}" if peer else "" for peer in (plain, best)]
        phases = " / ".join(map(milliseconds, (t.phases or {}).values()))
        rows.append((t.method, times, *ratios, f"{t.sent / 1e6:.2f}", f"{t.memory / 1e6:.0f}", phases))
    header = ("Method", "ms (quartiles)", "Speed-up on fp32", "On torch's best")
    return table((*header, "MB sent", "MB held", "Encode / wire / decode ms"), rows)
