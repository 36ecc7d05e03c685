"""The contestant: a model that trains by a recipe. Every benchmark takes its steps through one."""

from collections.abc import Callable
from contextlib import ExitStack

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

    Without an optimizer in the recipe, a step is a forward and a backward pass.
    """

    def __init__(
        self,
        model: nn.Module,
        recipe: Recipe,
        bucket_mb: int | None = None,
        scaler: torch.amp.GradScaler | None = None,
    ) -> None:
        super().__init__()
        self.model, self.optimizers = model, recipe.make_optimizers(model)
        self.state: RankState | None = None
        self._scaler, options = scaler or torch.amp.GradScaler("cpu", enabled=False), dict(recipe.options)
        # Where whole training steps are timed, the peer that does not communicate does without DDP too.
        alone = recipe.hook == hooks.NO_COMMUNICATION and self.optimizers
        if recipe.hook == peers.DILOCO:
            self.enter_context(peers.diloco(model, self.optimizers[0], int(recipe.local_steps), **options))
        elif recipe.hook == hooks.REPLICAS:  # each rank is one
            address, ranks = (
                Communicator().all_gather_objects(lighthouse.free_address())[0],
                dist.get_world_size(),
            )
            if dist.get_rank() == 0:
                self.enter_context(lighthouse.running(address))
            options = {"local_steps": recipe.local_steps, "lighthouse": address, "min_replicas": ranks}
            self.state = register(model, self.optimizers, **options)
            self.callback(dist.barrier)
            self.callback(self.state.finish)
        elif recipe.hook != peers.DEMO and not alone:
            options |= {
                "shift_rate": recipe.shift_rate,
                "seed": recipe.seed,
                "local_steps": recipe.local_steps,
            }
            self.model, self.state = hooks.wrap(
                model, recipe.hook, self.optimizers, bucket_mb, scaler=scaler, **options
            )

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
