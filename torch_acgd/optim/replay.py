"""Running a closure twice in one step, as if the same function were evaluated at two points."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn


class Replay:
    """Made before the first run."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._start = self._random_state()

    def _random_state(self) -> list[Tensor]:
        if self._device.type == "cpu":
            return [torch.get_rng_state()]
        return [torch.get_rng_state(), torch.get_device_module(self._device).get_rng_state(self._device)]

    def _set_random_state(self, state: list[Tensor]) -> None:
        torch.set_rng_state(state[0])
        if self._device.type != "cpu":
            torch.get_device_module(self._device).set_rng_state(state[1], self._device)

    @contextmanager
    def again(self) -> Iterator[None]:
        """Repeat the first run's dropout masks, and afterwards undo changes to BatchNorm's statistics."""
        buffers: dict[Tensor, Tensor] = {}
        seen: set[nn.Module] = set()

        def remember(module: nn.Module, inputs: object) -> None:
            if module not in seen:
                seen.update(module.modules())
                buffers.update({b: b.clone() for b in module.buffers() if b not in buffers})

        end = self._random_state()
        self._set_random_state(self._start)
        try:
            # An optimizer is not told about modules, so it watches which ones the closure calls.
            with nn.modules.module.register_module_forward_pre_hook(remember):
                yield
        finally:
            self._set_random_state(end)
            for buffer, value in buffers.items():
                buffer.copy_(value)


@contextmanager
def refusing_accumulation(parameters: list[Tensor]) -> Iterator[None]:
    """Raise if the block adds to gradients from before it, since a second run could not repeat those."""
    added: list[bool] = []
    with ExitStack() as hooks:
        for p in parameters:
            if p.grad is not None and p.requires_grad:
                hooks.enter_context(
                    p.register_hook(lambda _, p=p: added.append(p.grad is not None and p.grad.any()))
                )
        yield
    if any(added):
        raise RuntimeError(
            "Exact ADIANA cannot use gradients accumulated outside its closure. "
            "Run every micro-batch inside the closure, or use tuned=True."
        )
