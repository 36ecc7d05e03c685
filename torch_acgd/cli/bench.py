"""``torch-acgd bench``"""

import argparse
import itertools
import os
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from ..comm.settings import DEFAULT_COMPRESSOR
from . import bench_tables
from .bench_rounds import auto_suite, rounds_suite, trl_suite
from .benchmarks import advice, devices, hooks, micro, network, nodes, peers, rounds, speed, target, workloads
from .benchmarks.data import Images, load_images
from .benchmarks.devices import CPU
from .benchmarks.launch import cores, launch
from .benchmarks.links import Link
from .benchmarks.network import describe_rate
from .benchmarks.speed import Timing
from .options import LINKS, add_images, positive
from .report import Report

_METHODS = [hooks.NO_COMMUNICATION, *hooks.PEERS, DEFAULT_COMPRESSOR, "balanced:1", "auto"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    suites = "hooks: step times (default); rounds: local steps, optimizer included; kernels: encoding and optimizers"
    add(
        "--suite",
        choices=_SUITES,
        default="hooks",
        help=f"{suites}; auto: local_steps='auto'; ranks: 2 to 8, and a projection; nodes: two, of --ranks each; "
        "trl: SFTTrainer with ranks that sleep in turn",
    )
    add("--models", "--model", nargs="+", default=["resnet18", "transformer"], help=workloads.WORKLOADS)
    links = f"rates to cap the link to, or uncapped (default: {' '.join(LINKS)}; for your own model, 1gbit)"
    add("--links", nargs="+", help=f"{links}; for rounds and auto, also with latency, such as 100mbit+50ms")
    methods = (
        f"for rounds: {rounds.METHODS}, to which {rounds.REPLICAS, peers.DILOCO, peers.DEMO} can be added"
    )
    add("--methods", nargs="+", help=f"default: {_METHODS}; {methods}")
    add(
        "--local-steps",
        type=positive,
        default=32,
        metavar="H",
        help="for rounds and auto (default: %(default)s)",
    )
    add("--ranks", type=positive, default=2, help="local ranks (default: %(default)s)")
    add(
        "--device",
        choices=("cpu", "cuda"),
        help="for kernels and under torchrun (default: cuda if there is one)",
    )
    add(
        "--backend",
        choices=("nccl", "gloo"),
        help="under torchrun (default: nccl if each rank has its own GPU)",
    )
    add(
        "--script",
        choices=advice.SCRIPTS,
        help="your kind of script, for the advice (default: by the model's class)",
    )
    add("--bucket-mb", type=positive, metavar="MB", help="DDP's bucket_cap_mb, for all methods")
    add("--repeats", type=positive, default=15, help="default: %(default)s")
    add("--target-loss", type=float, metavar="X", help="also time ResNet-18 to this training loss, e.g. 0.7")
    add("--seeds", type=positive, default=1, help="runs to the target loss (default: %(default)s)")
    add("--max-steps", type=positive, default=1000, help="of each such run (default: %(default)s)")
    add_images(parser)
    add("--plot", type=Path, metavar="FILE", help="draw the first model's times")


def _rates(args: argparse.Namespace, under_torchrun: bool) -> list[float | None]:
    usual = ["1gbit"] if any(map(workloads.is_users, args.models)) else LINKS  # one link gives one verdict
    rates = list(dict.fromkeys(network.parse_rate(text) for text in args.links or usual))
    if rates == [None] or (not under_torchrun and network.namespace_prefix()):
        return rates
    if args.links and under_torchrun:
        raise ValueError("Under torchrun the link is your own. Leave --links out.")
    if args.links:
        raise ValueError(network.REQUIREMENTS)
    if not under_torchrun:
        print(f"{network.REQUIREMENTS} That is not available here, so this runs on uncapped loopback.")
    return [None]


def _measure(
    args: argparse.Namespace, rates: list[float | None], data: Images | None, device: torch.device
) -> tuple[list[Timing], dict[str, target.Progress], float]:
    job = (speed.passes_only(args.methods), list(map(Link, rates)), args.repeats, device, args.bucket_mb)
    timings = [timing for name in args.models for timing in speed.compare(name, *job)]
    racers = [method for method in args.methods if method not in (hooks.NO_COMMUNICATION, "auto")]
    progress = target.race(args.target_loss, racers, data, args.seeds, args.max_steps, device) if data else {}
    return timings, progress, speed.link_speed(device)


def _uses_gpu(args: argparse.Namespace) -> bool:
    found = args.device != "cpu" and torch.cuda.is_available()
    if not found and (args.device == "cuda" or args.backend == "nccl"):
        raise ValueError("--device cuda and --backend nccl need a GPU, but none is in use. Leave them out.")
    return found


def _join_torchrun(args: argparse.Namespace) -> tuple[torch.device, str]:
    """This rank's device, and the words that tell where the ranks run."""
    if not _uses_gpu(args):
        dist.init_process_group("gloo")
        return CPU, CPU.type
    local_ranks = int(os.environ["LOCAL_WORLD_SIZE"])
    device, shared = (
        devices.take_gpu(int(os.environ["LOCAL_RANK"]), local_ranks),
        devices.must_share(local_ranks),
    )
    dist.init_process_group(backend := args.backend or ("gloo" if shared else "nccl"))
    return device, f"{devices.describe(device)} with {backend}" + ", SHARING a GPU" * shared


def _hooks(args: argparse.Namespace) -> Report | None:
    under_torchrun, device, ranks = "LOCAL_RANK" in os.environ, CPU, args.ranks
    rates = _rates(args, under_torchrun)
    if args.target_loss is not None and "resnet18" not in args.models:
        raise ValueError("--target-loss trains a ResNet-18. Add resnet18 to --models.")
    data = None if args.target_loss is None else load_images(args.data)
    if under_torchrun:
        device, place = _join_torchrun(args)
        timings, progress, link = _measure(args, rates, data, device)
        rank, ranks = dist.get_rank(), dist.get_world_size()
        dist.destroy_process_group()
        if rank > 0:
            return None
    else:
        isolated, place = network.namespace_prefix() is not None, device.type
        timings, progress, link = launch(_measure, ranks, args, rates, data, device, isolated=isolated)
    sections = [f"{ranks} ranks on {place}. Uncapped, an all-reduce runs at {describe_rate(link)}."]
    verdicts, arrivals, step_times = {}, {}, {}
    for model, rate in itertools.product(args.models, rates):
        group = [timing for timing in timings if (timing.model, timing.rate) == (model, rate)]
        title = f"{model}, {describe_rate(rate)}"
        script = args.script or advice.script_for(workloads.workload(model).build())
        verdicts[title] = advice.advise(group, ranks, rate or link, script)
        sections.append(f"{title}\n\n{bench_tables.steps(group)}")
        if model == args.models[0]:
            step_times[rate] = {timing.method: 1e3 * timing.seconds for timing in group}
        if model == "resnet18" and progress:
            raced = [timing for timing in group if timing.method in progress]
            arrivals[rate] = {t.method: target.seconds_to_target(t, progress[t.method]) for t in raced}
    panels: dict[str, Any] = {f"{args.models[0]}: ms a step": step_times}
    if progress:
        panels["seconds to the target loss"] = arrivals
        sections.append(f"Seconds to a training loss of {args.target_loss}")
        sections.append(bench_tables.arrivals(arrivals, progress))
    sections.append("\n\n".join(f"{title}: {words}" for title, words in verdicts.items()))
    if args.plot:
        from .benchmarks.plot import draw

        draw(
            {title: {describe_rate(r): row for r, row in p.items()} for title, p in panels.items()}, args.plot
        )
    result: dict[str, Any] = {"ranks": ranks, "device": device.type, "link_speed": link, "advice": verdicts}
    result["timings"] = [timing._asdict() for timing in timings]
    result["steps_to_target"] = {method: found.steps for method, found in progress.items()}
    result["seconds_to_target"] = {describe_rate(rate): seconds for rate, seconds in arrivals.items()}
    return Report("\n\n".join(sections), result)


def _kernels(args: argparse.Namespace) -> Report:
    device = torch.device("cuda", 0) if _uses_gpu(args) else CPU
    kernels, names = {}, micro.NAMES if device == CPU else micro.GPU_NAMES
    for threads in sorted({1, min(4, cores()) if device == CPU else 1}, reverse=True):
        torch.set_num_threads(threads)
        kernels[threads] = {name: micro.time_kernels(name, args.repeats, device) for name in names}
    tables = [f"On {devices.describe(device)}", bench_tables.kernels(kernels, micro.size_on(device))]
    theirs = micro.time_peers(args.repeats, device)
    optimizers, of_round = micro.time_optimizers(args.repeats, device), micro.time_round(args.repeats, device)
    tables += [
        bench_tables.peers(theirs),
        bench_tables.optimizers(optimizers | of_round, micro.model_on(device)),
    ]
    data = {"kernels": kernels, "peers": theirs, "optimizers": optimizers, "round": of_round}
    return Report("\n\n".join(tables), {**data, "device": devices.describe(device)})


def _ranks(args: argparse.Namespace) -> Report:
    rate = network.parse_rate((args.links or LINKS)[-1])
    if rate is None:
        raise ValueError("--suite ranks checks a model of the link, so it needs a rate in --links.")
    recipes = speed.passes_only([hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR])
    job = (args.models[0], recipes, [Link(rate)], args.repeats, CPU, args.bucket_mb)
    runs = {ranks: launch(speed.compare, ranks, *job, isolated=True) for ranks in (2, 3, 4, 8)}
    data = {ranks: [timing._asdict() for timing in timings] for ranks, timings in runs.items()}
    return Report(bench_tables.scaling(runs, rate, cores()), {"timings": data})


def _nodes(args: argparse.Namespace) -> Report:
    links = list(dict.fromkeys(Link(network.parse_rate(text)) for text in args.links or LINKS))
    timings = launch(nodes.compare, 2 * args.ranks, args.models[0], links, args.repeats, isolated=True)
    text = f"{args.models[0]} on two nodes of {args.ranks} ranks\n\n{bench_tables.nodes(timings)}"
    rows = [{"rate": t.rate, "method": t.method, "seconds": t.each, "crossed": t.sent} for t in timings]
    return Report(text, {"timings": rows})


_SUITES = {
    "hooks": _hooks,
    "nodes": _nodes,
    "rounds": rounds_suite,
    "auto": auto_suite,
    "trl": trl_suite,
    "kernels": _kernels,
    "ranks": _ranks,
}


def run(args: argparse.Namespace) -> Report | None:
    methods = args.methods or (rounds.METHODS if args.suite == "rounds" else _METHODS)
    args.models, args.methods = list(dict.fromkeys(args.models)), list(dict.fromkeys(methods))
    for name in args.models:
        workloads.workload(name)
    for name in args.methods:
        if args.suite != "rounds" or name not in (rounds.LOCAL, rounds.REPLICAS, peers.DILOCO, peers.DEMO):
            hooks.check_name(name)
    if (args.device == "cuda" or args.backend) and args.suite != "kernels" and "LOCAL_RANK" not in os.environ:
        raise ValueError(
            "The ranks that bench starts by itself use the CPU and gloo. For GPUs, start it under torchrun."
        )
    if args.plot and not args.plot.parent.is_dir():
        raise ValueError(f"--plot {args.plot} is in a folder that does not exist. Create it first.")
    return _SUITES[args.suite](args)
