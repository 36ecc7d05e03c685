"""``bench --suite kernels``: our kernels beside a copy and torch's hooks, and our optimizers beside AdamW."""

import argparse
import functools
import os
import statistics
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

from ... import ACGD, ADIANA, compressors
from ...comm.messages.layout import Part, Segment, fit, with_places
from ...comm.messages.packing import Packing
from ...comm.messages.shifts import choose_rate
from ...comm.messages.stage import Stage, Step
from ..report import Report, milliseconds, table
from . import hooks
from .devices import CPU, Stopwatch, describe
from .network import LOOPBACK
from .workloads import workload

SIZE, GPU_SIZE, WIDTH = 1 << 24, 1 << 27, 1 << 10
GPU_NAMES = ("balanced:1", "balanced:2", "balanced:4", "rotated:2")  # those that have Triton kernels
NAMES = (*GPU_NAMES, "natural", "rand_k:0.25", "dithering")
_COLUMNS = {
    "encode": "Encode",
    "decode": "Decode two",
    "shifted encode": "Encode with a shift",
    "shifted decode": "Decode two, move shifts",
}
# The process aborts if one of gloo's threads drops the last reference to a group, so this list keeps one.
_GROUPS: list[dist.ProcessGroup] = []
Actions = dict[str, Callable[[], object]]


def size_on(device: torch.device) -> int:
    return SIZE if device == CPU else GPU_SIZE


def model_on(device: torch.device) -> str:
    return "resnet18" if device == CPU else "transformer-110M"


def _medians(actions: Actions, repeats: int, device: torch.device) -> dict[str, float]:
    """Each action's median seconds. A GPU runs it several times in a row, which hides the kernel launches."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    calls = 1 if device == CPU else 4
    for _ in range(repeats + 1):
        for name, action in actions.items():
            with Stopwatch(device) as stopwatch:
                for _ in range(calls):
                    action()
            times[name].append(stopwatch.seconds() / calls)
    return {name: statistics.median(samples[1:]) for name, samples in times.items()}


def time_kernels(name: str, repeats: int, device: torch.device = CPU) -> dict[str, float]:
    """Seconds to copy a matrix, to encode it, and to decode two messages, as the hook does on two ranks."""
    size, compressor = size_on(device), compressors.get(name)
    x, out, own, mean = torch.randn(4, size, device=device)
    pieces = with_places(fit(Segment(size, 0, parts=(Part(0, 0, size, WIDTH),)), compressor, x.dtype))
    step = Step(0, 0, choose_rate(compressor.omega(size), None))
    actions: Actions = {"copy": lambda: out.copy_(x)}
    for prefix, shifts in (("", (None, None)), ("shifted ", (own, mean))):
        packing = Packing([[piece._replace(shifted=bool(prefix)) for piece in pieces]], like=x)
        stage, other = (Stage(packing, packing, rank, world_size=2) for rank in range(2))
        other.encode(torch.randn_like(x), shifts[0], step)
        stage.received[1] = other.sent[0]
        stage.encode(x, shifts[0], step)
        stage.received[0] = stage.sent[0].clone()
        actions[f"{prefix}encode"] = functools.partial(stage.encode, x, shifts[0], step)
        actions[f"{prefix}decode"] = functools.partial(stage.decode, out, shifts[1], step, shifts[0])
    return _medians(actions, repeats, device)


def time_peers(repeats: int, device: torch.device = CPU) -> dict[str, float]:
    """Seconds for torch's hooks to encode and decode that matrix, in a group of one rank, which sends nothing."""
    x, out = torch.randn(2, size_on(device), device=device)
    views = {"buffer": lambda: x, "gradients": lambda: [x.view(-1, WIDTH)]}
    bucket: Any = SimpleNamespace(**views, index=lambda: 0, is_last=lambda: True)
    os.environ.update(GLOO_SOCKET_IFNAME=LOOPBACK, NCCL_SOCKET_IFNAME=LOOPBACK)
    dist.init_process_group("gloo" if device == CPU else "nccl", store=dist.HashStore(), rank=0, world_size=1)
    try:
        state = hooks.powersgd_state()
        group: Any = dist.group.WORLD
        _GROUPS.append(group)
        actions: Actions = {
            "copy": lambda: out.copy_(x),
            "fp16": lambda: default_hooks.fp16_compress_hook(group, bucket).wait(),
            "powersgd": lambda: powerSGD_hook.powerSGD_hook(state, bucket).wait(),
        }
        for _ in range(state.start_powerSGD_iter):
            actions["powersgd"]()
        return _medians(actions, repeats, device)
    finally:
        dist.destroy_process_group()


def time_optimizers(repeats: int, device: torch.device = CPU) -> dict[str, float]:
    """Seconds for each optimizer's step. AdamW comes first."""

    def parameters() -> list[nn.Parameter]:
        with device:
            model = workload(model_on(device)).build()
        for parameter in model.parameters():
            parameter.grad = torch.randn_like(parameter)
        return list(model.parameters())

    kind: Any = {"foreach" if device == CPU else "fused": True}
    optimizers = {
        f"AdamW, {next(iter(kind))}": torch.optim.AdamW(parameters(), **kind),
        "ACGD": ACGD(parameters()),
        "ADIANA": ADIANA(parameters()),
        "ADIANA, adaptive": ADIANA(parameters(), adaptive=True, weight_decay=0.01),
    }
    return _medians({name: optimizer.step for name, optimizer in optimizers.items()}, repeats, device)


def _in_copies(times: dict[str, float], key: str) -> str:
    return f"{milliseconds(times[key])} ms, {times[key] / times['copy']:.1f} copies"


def run(args: argparse.Namespace) -> Report:
    device = torch.device("cuda", 0) if torch.cuda.is_available() else CPU
    names = NAMES if device == CPU else GPU_NAMES
    torch.set_num_threads(1)
    kernels = {name: time_kernels(name, args.repeats, device) for name in names}
    peers = time_peers(args.repeats, device)
    optimizers = time_optimizers(args.repeats, device)
    adamw = next(iter(optimizers.values()))
    kernel_rows = [(name, *(_in_copies(times, key) for key in _COLUMNS)) for name, times in kernels.items()]
    peer_rows = [(name, _in_copies(peers, name)) for name in peers if name != "copy"]
    optimizer_rows = [(name, milliseconds(each), f"{each / adamw:.2f}") for name, each in optimizers.items()]
    sections = [
        f"On {describe(device)}, with one thread",
        table((f"{size_on(device):,} floats", *_COLUMNS.values()), kernel_rows),
        table(("torch's hook", "Encode and decode"), peer_rows),
        table((f"A step on {model_on(device)}", "ms", "Relative to AdamW"), optimizer_rows),
    ]
    data = {"device": describe(device), "kernels": kernels, "peers": peers, "optimizers": optimizers}
    return Report("\n\n".join(sections), data)
