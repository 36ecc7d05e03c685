"""The kernels beside a copy, and the optimizer's step beside torch's."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import nn

from .. import ACGD, ADIANA, compressors, kernels
from ..compressors.balanced import whole_matrix
from ..compressors.builtin import whole_tensor
from ..kernels.formats import round_up
from ..kernels.plan import Combining, Encoding
from ..layout import needs_shape
from . import models

SIZE, WIDTH = 1 << 24, 1 << 10
NAMES = ("balanced:1", "balanced:2", "balanced:4", "rotated:2", "natural", "rand_k:0.25", "dithering")


def _medians(actions: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(repeats + 1):
        for name, action in actions.items():
            start = time.perf_counter()
            action()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(samples[1:]) for name, samples in times.items()}


def time_kernels(name: str, repeats: int) -> dict[str, float]:
    """Seconds for a matrix. "hook" is encoding with a shift; "combine" decodes two and moves the shifts."""
    x, out, own, mean = torch.randn(4, SIZE)
    compressor = compressors.get(name)
    if needs_shape(compressor):
        plan = whole_matrix(compressor, x.dtype, SIZE, WIDTH)
    else:
        plan = whole_tensor(compressor, x.dtype, SIZE)
    wire = torch.zeros(2, round_up(plan.flag_end, 8), dtype=torch.uint8)
    findings = torch.zeros(1, len(plan.segments), 3), torch.zeros(1, len(plan.segments), dtype=torch.long)
    kernels.encode(Encoding(plan, 0, 1, x[None], wire[1:]))
    actions: dict[str, Callable[[], object]] = {
        "copy": lambda: out.copy_(x),
        "encode": lambda: compressor.encode(x.view(-1, WIDTH), 0),
        "hook": lambda: kernels.encode(Encoding(plan, 0, 0, x[None], wire[:1], own[None], None, *findings)),
        "combine": lambda: kernels.combine(Combining(plan, 0, 0, wire, out, mean, own[None], rate=0.05)),
    }
    return _medians(actions, repeats)


def time_optimizers(repeats: int) -> dict[str, float]:
    """Seconds for a step on a ResNet-18."""

    def parameters() -> list[nn.Parameter]:
        own = list(models.resnet18().parameters())
        for parameter in own:
            parameter.grad = torch.randn_like(parameter)
        return own

    optimizers = {
        "AdamW, foreach": torch.optim.AdamW(parameters(), foreach=True),
        "Nesterov SGD": torch.optim.SGD(parameters(), momentum=0.9, nesterov=True),
        "ACGD": ACGD(parameters()),
        "ADIANA": ADIANA(parameters()),
        "ADIANA, adaptive": ADIANA(parameters(), adaptive=True, weight_decay=0.01),
    }
    return _medians({name: optimizer.step for name, optimizer in optimizers.items()}, repeats)
