"""The kernels beside a copy and torch's hooks, and the optimizer's step beside torch's."""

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
from ...engine.rounds.anchor import Anchor, Landing
from ...engine.rounds.flattening import hidden_matrices
from ...engine.rounds.outer_step import OuterStep
from ...engine.rounds.weights import Weights
from . import hooks
from .devices import CPU, Stopwatch
from .network import LOOPBACK
from .workloads import workload

SIZE, GPU_SIZE, WIDTH = 1 << 24, 1 << 27, 1 << 10
GPU_NAMES = ("balanced:1", "balanced:2", "balanced:4", "rotated:2")  # those that have Triton kernels
NAMES = (*GPU_NAMES, "natural", "rand_k:0.25", "dithering")
# torch's hooks hold their group on gloo's threads, and one that drops the last reference to it aborts the process.
_GROUPS: list[dist.ProcessGroup] = []
Actions = dict[str, Callable[[], object]]


def size_on(device: torch.device) -> int:
    return SIZE if device == CPU else GPU_SIZE


def model_on(device: torch.device) -> str:
    return "resnet18" if device == CPU else "transformer-110M"


def _medians(actions: Actions, repeats: int, device: torch.device, in_a_row: int = 4) -> dict[str, float]:
    """A GPU runs each action several times `in_a_row`, so that one's launches hide behind the work before it."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    calls = 1 if device == CPU else in_a_row
    for _ in range(repeats + 1):
        for name, action in actions.items():
            with Stopwatch(device) as stopwatch:
                for _ in range(calls):
                    action()
            times[name].append(stopwatch.seconds() / calls)
    return {name: statistics.median(samples[1:]) for name, samples in times.items()}


def time_kernels(name: str, repeats: int, device: torch.device = CPU) -> dict[str, float]:
    """Seconds for a matrix. "hook" encodes a message and "combine" decodes two, as the hook does on two ranks.

    "shifted hook" and "shifted combine" do the same with shifts.
    """
    size, compressor = size_on(device), compressors.get(name)
    x, out, own, mean = torch.randn(4, size, device=device)
    pieces = with_places(fit(Segment(size, 0, parts=(Part(0, 0, size, WIDTH),)), compressor, x.dtype))
    step = Step(0, 0, choose_rate(compressor.omega(size), None))
    actions: Actions = {
        "copy": lambda: out.copy_(x),
        "encode": lambda: compressor.encode(x.view(-1, WIDTH), 0),
    }
    for prefix, shifts in (("", (None, None)), ("shifted ", (own, mean))):
        packing = Packing([[piece._replace(shifted=bool(prefix)) for piece in pieces]], like=x)
        stage, other = (Stage(packing, packing, rank, world_size=2) for rank in range(2))
        other.encode(torch.randn_like(x), shifts[0], step)
        stage.received[1] = other.sent[0]
        stage.encode(x, shifts[0], step)
        stage.received[0] = stage.sent[0].clone()
        actions[f"{prefix}hook"] = functools.partial(stage.encode, x, shifts[0], step)
        actions[f"{prefix}combine"] = functools.partial(stage.decode, out, shifts[1], step, shifts[0])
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


def _model_with_gradients(device: torch.device) -> nn.Module:
    with device:
        model = workload(model_on(device)).build()
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    return model


def time_optimizers(repeats: int, device: torch.device = CPU) -> dict[str, float]:
    """Seconds for a step. The first is the peer."""

    def parameters() -> list[nn.Parameter]:
        return list(_model_with_gradients(device).parameters())

    kind: Any = {"foreach" if device == CPU else "fused": True}
    optimizers = {
        f"AdamW, {next(iter(kind))}": torch.optim.AdamW(parameters(), **kind),
        "Nesterov SGD": torch.optim.SGD(parameters(), momentum=0.9, nesterov=True),
        "ACGD": ACGD(parameters()),
        "ADIANA": ADIANA(parameters()),
        "ADIANA, adaptive": ADIANA(parameters(), adaptive=True, weight_decay=0.01),
    }
    return _medians({name: optimizer.step for name, optimizer in optimizers.items()}, repeats, device)


@torch.no_grad()
def time_round(repeats: int, device: torch.device = CPU) -> dict[str, float]:
    """Seconds for what a round of local steps does beside its exchange."""
    model = _model_with_gradients(device)
    parameters = list(model.parameters())
    anchor, matrices = (
        Anchor(Weights(parameters, [], moved=lambda: None), coarse=True),
        hidden_matrices(model),
    )
    hidden = [index for index, parameter in enumerate(parameters) if parameter in matrices]
    anchor.sent.normal_()
    outer = OuterStep.nesterov(1e-3, 0.6, share=1.0, weight=1.0)

    def outer_step() -> None:
        for index in range(len(parameters)):
            anchor.step(index, outer, Landing.KEEPING_STEPS)

    actions: Actions = {
        "Flattening, once a round": lambda: anchor.write_message(hidden, flatness=1.0),
        "The outer step, once a round": outer_step,
    }
    return _medians(actions, min(repeats, 3), device, in_a_row=1)
