"""Channels within one process: the paper's single machine, and any number of simulated workers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import compressors, kernels
from ..arguments import check_integer
from ..compressors import Compressor
from ..kernels.formats import working_dtype
from ..kernels.plan import Combining, Encoding, Plan
from ..shifts import Channel, Round, salt

if TYPE_CHECKING:
    from .base import CompressedOptimizer

SHIFT_KEYS = ("mean_shift", "worker_shifts")


class LocalChannel(Channel):
    """Its shifts live in the optimizer's state, so that the optimizer's checkpoint holds them."""

    def __init__(self, optimizer: "CompressedOptimizer", compressor: Compressor, workers: int) -> None:
        self.parameters = [p for p in optimizer.all_parameters() if p.requires_grad]
        super().__init__(compressor, (p.numel() for p in self.parameters), workers, optimizer.seed, None)
        self._salts = {p: salt(index) for index, p in enumerate(self.parameters)}
        self._room: tuple[object, Tensor, Tensor] | None = None

    def shift_shapes(self, parameter: Tensor) -> dict[str, tuple[int, ...]]:
        if self.omega == 0 or self.shift_rate == 0:
            return {}
        shapes = [(parameter.numel(),), (self.workers, parameter.numel())]
        return dict(zip(SHIFT_KEYS, shapes[: self.workers], strict=False))  # a lone worker's is the mean

    def average(self, parameter: Tensor, gradients: Tensor, state: dict[str, Any], now: Round) -> Tensor:
        """The estimate g from one gradient for each worker."""
        out = torch.empty(parameter.shape, dtype=parameter.dtype, device=parameter.device)
        if numel := out.numel():
            rows = gradients.detach() if gradients.requires_grad else gradients
            if rows.shape != (self.workers, numel) or not rows.is_contiguous():
                rows = rows.reshape(self.workers, numel).contiguous()
            if (key := self._salts.get(parameter)) is None:
                key = self._salts[parameter] = salt(len(self._salts))
            plan = compressors.whole_tensor(self.compressor, out.dtype, numel, key)
            mean, own = map(state.get, SHIFT_KEYS)
            wire, flags = self._wire(plan, out.device)
            shifts = mean.unsqueeze(0) if own is None and mean is not None else own
            base = now.base()
            kernels.encode(Encoding(plan, base, 0, rows, wire, shifts), now.guarded_rate)
            flat = out if out.dim() == 1 else out.view(-1)
            kernels.combine(Combining(plan, base, 0, wire, flat, mean, own, 0, now.rate, None, flags.amax(0)))
        return out

    def _wire(self, plan: Plan, device: torch.device) -> tuple[Tensor, Tensor]:
        """Room for the messages, and its overflow flags. A model of one tensor reuses it at every step."""
        if self._room is None or self._room[0] != (plan, device):
            size = (self.workers, compressors.message_bytes(plan))
            wire = torch.empty(size, dtype=torch.uint8, device=device)
            self._room = ((plan, device), wire, wire[:, plan.payload_end : plan.flag_end])
        return self._room[1:]

    def allocate(self, parameter: Tensor, state: dict[str, Any]) -> None:
        for name, shape in self.shift_shapes(parameter).items():
            state[name] = torch.zeros(shape, dtype=working_dtype(parameter.dtype), device=parameter.device)


class SimulatedWorkers(LocalChannel):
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

    def __init__(
        self, optimizer: "CompressedOptimizer", workers: int, compressor: str | Compressor | None = None
    ) -> None:
        chosen = compressors.get(compressor or optimizer.compressor or "none")
        super().__init__(optimizer, chosen, check_integer("workers", workers, 1))
        self._optimizer = optimizer
        optimizer.connect(self)

    def send(self, gradients: Sequence[Tensor]) -> None:
        """Set each trainable parameter's ``.grad`` from its gradients, of shape ``(workers, *shape)``."""
        expected = [(self.workers, *p.shape) for p in self.parameters]
        if (found := [tuple(g.shape) for g in gradients]) != expected:
            raise ValueError(f"gradients must be a list of tensors with the shapes {expected}, not {found}.")
        now = self.round(self._optimizer.steps)
        for parameter, rows in zip(self.parameters, gradients, strict=True):
            state = self._optimizer.state[parameter]
            cast = rows if rows.dtype == parameter.dtype else rows.to(parameter.dtype)
            parameter.grad = self.average(parameter, cast, state, now)
