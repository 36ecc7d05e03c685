"""A model with the optimizer and the communication that a recipe names. All benchmarks train through it."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ... import register
from ...comm.communicator import Communicator
from ...engine.state import RankState
from . import hooks, lighthouse, peers
from .recipes import Recipe


class Contestant(ExitStack):
    """Use it in a ``with`` block, since a peer may start servers. `model` is the module to call.

    Without an optimizer in the recipe, a step is a forward and a backward pass. DDP broadcasts the weights, unless
    those of all ranks `are_equal`.
    """

    def __init__(
        self,
        model: nn.Module,
        recipe: Recipe,
        bucket_mb: int | None = None,
        scaler: torch.amp.GradScaler | None = None,
        are_equal: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.optimizers = model, recipe.make_optimizers(model)
        self.state: RankState | None = None
        self._scaler, options = scaler or torch.amp.GradScaler("cpu", enabled=False), dict(recipe.options)
        # With an optimizer, the baseline without communication is the bare model, with no DDP around it.
        alone = recipe.hook == hooks.NO_COMMUNICATION and self.optimizers
        if recipe.hook in (peers.DILOCO, peers.STREAMING_DILOCO):
            length, streaming = int(recipe.local_steps), recipe.hook == peers.STREAMING_DILOCO
            self.enter_context(peers.diloco(model, self.optimizers[0], length, streaming, **options))
        elif recipe.hook == hooks.REPLICAS:
            self._join_replicas(recipe)
        elif not alone:
            options.update(shift_rate=recipe.shift_rate, seed=recipe.seed, local_steps=recipe.local_steps)
            self.model, self.state = hooks.wrap(
                model, recipe.hook, self.optimizers, bucket_mb, are_equal, scaler=scaler, **options
            )

    def _join_replicas(self, recipe: Recipe) -> None:
        """Make each rank a replica, under a Lighthouse that rank 0 runs."""
        address = Communicator().all_gather_objects(lighthouse.free_address())[0]
        if dist.get_rank() == 0:
            self.enter_context(lighthouse.running(address))
        settings: dict[str, Any] = {"local_steps": recipe.local_steps, "min_replicas": dist.get_world_size()}
        self.state = register(
            self.model, self.optimizers, lighthouse=address, shift_rate=recipe.shift_rate, **settings
        )
        self.callback(dist.barrier)
        self.callback(self.state.finish)

    def step(self, loss_of: Callable[[nn.Module], Tensor]) -> Tensor:
        self.model.zero_grad()
        self._scaler.scale(loss := loss_of(self.model)).backward()
        self.update()
        return loss.detach()

    def update(self) -> None:
        """The optimizers' part of a step."""
        for optimizer in self.optimizers:
            self._scaler.step(optimizer)
        self._scaler.update()
