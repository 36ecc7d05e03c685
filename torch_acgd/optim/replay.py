"""Running a closure twice in one step, as if the same function were evaluated at two points."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn


class Replay:
    """Build this before the first run, and make the second run inside `again`."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._backend = device, torch.get_device_module(device)
        self._cpu_state = torch.get_rng_state()
        self._device_state = None if device.type == "cpu" else self._backend.get_rng_state(device)

    @contextmanager
    def again(self) -> Iterator[None]:
        """Repeat the first run's dropout masks, and afterwards undo changes to BatchNorm's statistics."""
        buffers: dict[Tensor, Tensor] = {}
        seen: set[nn.Module] = set()

        def remember(module: nn.Module, inputs: object) -> None:
            if module not in seen:
                seen.update(module.modules())
                buffers.update({b: b.clone() for b in module.buffers() if b not in buffers})

        devices = [] if self._device_state is None else [self._device]
        try:
            # An optimizer is not told about modules, so it watches which ones the closure calls.
            watching = nn.modules.module.register_module_forward_pre_hook(remember)
            with watching, torch.random.fork_rng(devices, device_type=self._device.type):
                torch.set_rng_state(self._cpu_state)
                if devices:
                    self._backend.set_rng_state(self._device_state, self._device)
                yield
        finally:
            for buffer, value in buffers.items():
                buffer.copy_(value)


@contextmanager
def refusing_accumulation(parameters: list[Tensor]) -> Iterator[None]:
    """Raise if the block adds to gradients from before it, since a second run could not repeat those."""
    added: list[Any] = []

    def note(parameter: Tensor, incoming: Tensor) -> None:
        added.append(parameter.grad is not None and parameter.grad.any())

    with ExitStack() as hooks:
        for p in parameters:
            if p.grad is not None and p.requires_grad:
                hooks.enter_context(p.register_hook(functools.partial(note, p)))
        yield
    if any(added):
        raise RuntimeError(
            "Exact ADIANA cannot use gradients accumulated outside its closure. "
            "Run every micro-batch inside the closure, or use tuned=True."
        )
