"""`register`: the one call that turns compression on."""

import sys
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..compat import has_comm_hook
from ..compressors import Compressor
from ..optim.unwrap import Optimizers
from .ddp import ShiftState, shift_hook
from .overrides import Overrides
from .rounds.state import LocalState
from .settings import Settings
from .state import RankState


def register(
    ddp: nn.Module,
    optimizer: Optimizers = None,
    *,
    compressor: str | Compressor | None = None,
    scaler: torch.amp.GradScaler | None = None,
    shift_rate: float | None = None,
    exchange: str = "auto",
    min_numel: int | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
    local_steps: int | str = 1,
    delay: int | None = None,
    outer_lr: float | None = None,
    outer_momentum: float | None = None,
    flatten: bool = True,
) -> RankState:
    """Compress the gradients of a DDP or FSDP2 model. Call it on every rank, before the first backward pass.

    Args:
        ddp: a ``DistributedDataParallel`` model, or one sharded by ``fully_shard``. Its process group is used.
        optimizer: any optimizer, or a list of them. Ours hand their compression over to the hook.
        compressor: a name, a `Compressor`, or ``"auto"``. By default the optimizer's, else ``"balanced:2"``.
        scaler: the ``GradScaler``, if there is one, so that the shifts stay free of the loss scale.
        shift_rate: how fast the shifts follow the gradients; 0.05 by default, and never above
            1 / (1 + omega). With 0 there are no shifts, and they take no memory.
        exchange: ``"all_gather"``, ``"two_stage"``, or ``"auto"``, which takes two stages from three ranks on.
        min_numel: smaller tensors are sent uncompressed, except under an optimizer from `from_theory`. By default,
            it is 1024, but `balanced` also compresses the smaller ones if together they hold 1% of the values.
        seed: of the compressors' randomness, the same on all ranks. With 0 it is the optimizer's.
        overrides: compressors by parameter, such as ``{"embed.*": "none"}``. The keys are shell patterns on the
            unwrapped model's parameter names, and the first that matches wins.
        local_steps: above 1, each rank takes so many steps alone, and then all take one compressed outer step.
            ``"auto"`` takes the fewest that hide the link, up to 128. It needs DDP and the `optimizer`. Call
            ``state.synchronize()`` before you validate or export the model.
        delay: the steps that run while a round's exchange is under way; by default 2, or 1 in rounds of
            fewer than 32 steps, or 0 in those of fewer than 16.
        outer_lr: the outer step's rate; 1 by default.
        outer_momentum: its Nesterov momentum; 0.6 by default, or 0 without `flatten`.
        flatten: even out the singular values of each hidden matrix's progress before it is sent.

    Under FSDP2, `exchange` has no effect, and `min_numel` applies to each sharded module as a whole.

    Returns:
        The state, with `synchronize`, `stats`, `report`, `state_dict`, `gathered_state_dict` and `load_state_dict`.
    """
    shared: dict[str, Any] = {"scaler": scaler, "shift_rate": shift_rate, "exchange": exchange, "seed": seed}
    shared |= {"compressor": compressor, "min_numel": min_numel, "overrides": overrides}
    settings = Settings(
        **shared,
        local_steps=local_steps,
        delay=delay,
        outer_lr=outer_lr,
        outer_momentum=outer_momentum,
        flatten=flatten,
    )
    modules = list(ddp.modules()) if isinstance(ddp, nn.Module) else []
    for model in modules:  # torch.compile and Lightning Fabric put wrappers of their own around DDP's
        if isinstance(model, DistributedDataParallel) and set(model.parameters()) == set(ddp.parameters()):
            if has_comm_hook(model):
                raise ValueError("ddp already has a communication hook, and takes only one. Register once.")
            if settings.local_steps != 1:
                return LocalState(model, optimizer, settings)
            state = ShiftState(model, optimizer=optimizer, **shared)
            model.register_comm_hook(state, shift_hook)
            return state
    if "torch.distributed.fsdp" in sys.modules:  # it takes a second to import, and its users have done that
        from .fsdp import FSDPModule, ShardedShiftState

        if any(isinstance(module, FSDPModule) for module in modules):
            if settings.local_steps != 1:
                raise ValueError(
                    "local_steps cannot work under FSDP2, whose ranks exchange weights at every step. "
                    "Use DistributedDataParallel, or leave local_steps out."
                )
            return ShardedShiftState(ddp, optimizer, settings)
    raise TypeError(
        f"ddp must be a DistributedDataParallel or fully_shard model, not a {type(ddp).__name__}. Wrap the model "
        "first and pass the wrapper. In a single process, give the optimizer compressor= instead."
    )
