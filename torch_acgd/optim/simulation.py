"""Compression within one process: the paper's single machine, and any number of simulated workers.

The shifts live in the optimizer's state, so that the optimizer's checkpoint holds them.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from .. import compressors
from ..comm.messages.layout import Part, Segment, fit, with_places
from ..comm.messages.packing import Packing
from ..comm.messages.shifts import choose_rate
from ..comm.messages.stage import Stage, Step
from ..compressors import Compressor
from ..kernels.bands import matrix_width
from ..kernels.hashing import derive
from ..utils.arguments import check_integer
from ..utils.dtypes import working_dtype
from .gradient_source import GradientSource

SHIFT_KEYS = ("mean_shift", "worker_shifts")


class Method(Protocol):
    """What a simulation needs of an optimizer."""

    compressor: Compressor | None
    state: Any

    @property
    def seed(self) -> int: ...
    @property
    def steps(self) -> int: ...
    def all_parameters(self) -> list[Tensor]: ...
    def connect(self, source: GradientSource) -> None: ...


class InProcess(GradientSource):
    def __init__(self, optimizer: Method, compressor: Compressor, workers: int) -> None:
        self.parameters = [p for p in optimizer.all_parameters() if p.requires_grad]
        self.compressor, self.workers = compressor, workers
        self.omega = max((compressor.omega(p.numel()) for p in self.parameters if p.numel()), default=0.0)
        self.variance = self.omega / workers
        self._indices = {parameter: index for index, parameter in enumerate(self.parameters)}
        self._packings: dict[tuple[Any, ...], Packing] = {}
        self._stage: Stage | None = None  # only the last one, since each holds a buffer

    @property
    def shift_rate(self) -> float:
        return choose_rate(self.omega, self.next_gradient.shift_rate).value

    def new_shifts(self, parameter: Tensor) -> dict[str, Tensor]:
        if self.omega == 0 or self.shift_rate == 0:
            return {}
        mean = torch.zeros(parameter.numel(), dtype=working_dtype(parameter.dtype), device=parameter.device)
        if self.workers == 1:  # a lone worker's own shift is the mean
            return {"mean_shift": mean}
        return {"mean_shift": mean, "worker_shifts": mean.repeat(self.workers, 1)}

    def _average(self, parameter: Tensor, gradients: Tensor, state: Any, seed: int, number: int) -> Tensor:
        """The average that the workers decode, from one gradient for each of them."""
        out = torch.empty(parameter.shape, dtype=parameter.dtype, device=parameter.device)
        if not (numel := out.numel()):
            return out
        index = self._indices.setdefault(parameter, len(self._indices))  # it may have been unfrozen since
        if (key := (index, out.shape, out.dtype, out.device)) not in self._packings:
            whole = Segment(numel, derive(index, 0), parts=(Part(index, 0, numel, matrix_width(out.shape)),))
            self._packings[key] = Packing([with_places(fit(whole, self.compressor, out.dtype))], like=out)
        if self._stage is None or self._stage.outgoing is not self._packings[key]:
            self._stage = Stage(self._packings[key], self._packings[key], 0, self.workers, simulated=True)
        rows = gradients.detach() if gradients.requires_grad else gradients
        if rows.dtype != out.dtype or rows.shape != (self.workers, numel) or not rows.is_contiguous():
            rows = rows.to(out.dtype).reshape(self.workers, numel).contiguous()
        mean, own = state.get("mean_shift"), state.get("worker_shifts")
        purpose, moves_shifts, rate = self.next_gradient
        step = Step(seed, number, choose_rate(self.omega, rate), purpose, moves_shifts)
        self._stage.encode(rows, mean if own is None else own, step)
        self._stage.decode(out if out.dim() == 1 else out.view(-1), mean, step, own)
        return out


class SingleMachine(InProcess):
    """Compresses each gradient as the optimizer reads it. This is what an optimizer's `compressor` sets up."""

    def gradient(self, parameter: Tensor, state: dict[str, Any], seed: int, step: int) -> Tensor:
        exact = super().gradient(parameter, state, seed, step)
        return exact if self.omega == 0 else self._average(parameter, exact, state, seed, step)


class SimulatedWorkers(InProcess):
    """Stands in for `workers` DDP ranks and their hook, and gives the same iterates from the same seed.

    Call `send` where a rank would call ``backward()``. The compressor is the one given, else the optimizer's.

    >>> from torch_acgd import ADIANA
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> targets = torch.tensor([[1.0, 0.0], [3.0, 2.0]], dtype=torch.float64)  # f_i = |x - targets[i]|^2 / 2
    >>> optimizer = ADIANA.from_theory([x], L=1.0, mu=1.0, compressor="natural")
    >>> workers = SimulatedWorkers(optimizer, 2)
    >>> for _ in range(300):
    ...     optimizer.step(lambda: workers.send([x - targets]))
    >>> x.detach().round(decimals=4).tolist()
    [2.0, 1.0]
    """

    def __init__(self, optimizer: Method, workers: int, compressor: str | Compressor | None = None) -> None:
        chosen = compressors.get(compressor or optimizer.compressor or "none")
        super().__init__(optimizer, chosen, check_integer("workers", workers, 1))
        self._optimizer = optimizer
        optimizer.connect(self)

    @property
    def seed(self) -> int:
        return self._optimizer.seed

    def send(self, gradients: Sequence[Tensor]) -> None:
        """Set each trainable parameter's ``.grad`` from its gradients, of shape ``(workers, *shape)``."""
        expected = [(self.workers, *p.shape) for p in self.parameters]
        if (found := [tuple(g.shape) for g in gradients]) != expected:
            raise ValueError(f"gradients must be a list of tensors with the shapes {expected}, not {found}.")
        for parameter, rows in zip(self.parameters, gradients, strict=True):
            state = self._optimizer.state[parameter]
            parameter.grad = self._average(parameter, rows, state, self.seed, self._optimizer.steps)
