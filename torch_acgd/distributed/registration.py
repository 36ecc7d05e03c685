"""`register`: the one call that turns compression on."""

import sys
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..compat import has_comm_hook
from ..compressors import Compressor
from ..optim.unwrap import Optimizers
from .ddp import RegisteredState, shift_hook
from .overrides import Overrides
from .rounds.state import LocalState
from .rounds.wrappers import Replicated, Sharded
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
    reply_compressor: str | Compressor | None = None,
    node_size: int | None = None,
) -> RankState:
    """Compress the gradients of a DDP or FSDP2 model. Call it on every rank, before the first backward pass.

    Args:
        ddp: a ``DistributedDataParallel`` model, or one sharded by ``fully_shard``. Its process group is used.
        optimizer: any optimizer, or a list of them. Ours hand their compression over to the hook.
        compressor: a name, a `Compressor`, or ``"auto"``. By default it is the optimizer's, or else
            ``"balanced:4"`` for 200 steps and then ``"balanced:2"``. Local steps use 2 bits throughout.
        scaler: the ``GradScaler``, if there is one, so that the shifts stay free of the loss scale.
        shift_rate: how fast the shifts follow the gradients, up to 1 / (1 + omega). With 0 there are no shifts.
            By default it is 0 for `balanced` under any optimizer but ours, and otherwise 0.05.
        exchange: ``"all_gather"``, ``"two_stage"``, or ``"auto"``, which takes two stages from three ranks on.
        min_numel: smaller tensors are sent uncompressed, except under an optimizer from `from_theory`. By default,
            it is 1024, but `balanced` also compresses the smaller ones if together they hold 1% of the values.
        seed: of the compressors' randomness, the same on all ranks. With 0 it is the optimizer's.
        overrides: compressors by parameter, such as ``{"embed.*": "none"}``. The keys are shell patterns on the
            unwrapped model's parameter names, and the first that matches wins.
        local_steps: above 1, each rank takes so many steps alone, and then all take one compressed outer step.
            ``"auto"`` takes the fewest that hide the link, up to 128. It needs DDP or HSDP, and the `optimizer`. Call
            ``state.synchronize()`` before you validate or export the model.
        delay: the steps that run while a round's exchange is under way; by default 2, or 1 in rounds of
            fewer than 32 steps, or 0 in those of fewer than 16.
        outer_lr: the outer step's rate; 1 by default.
        outer_momentum: its Nesterov momentum; 0.6 by default, or 0 without `flatten`.
        flatten: even out the singular values of each hidden matrix's progress before it is sent.
        reply_compressor: takes the place of `compressor` in the second of two stages.
        node_size: so many consecutive ranks share a fast link, and only what goes between such nodes is compressed.

    Under FSDP2, `min_numel` applies to each sharded module as a whole. On a one-dimensional mesh, `exchange` and
    `reply_compressor` have no effect. On a two-dimensional one, only the reduction across replicas is compressed.

    Returns:
        The state, with `synchronize`, `stats`, `report`, `state_dict`, `gathered_state_dict` and `load_state_dict`.
    """
    shared: dict[str, Any] = {"scaler": scaler, "shift_rate": shift_rate, "exchange": exchange, "seed": seed}
    shared |= {"compressor": compressor, "min_numel": min_numel, "overrides": overrides}
    shared |= {"reply_compressor": reply_compressor, "node_size": node_size}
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
                return LocalState(model, Replicated(model, settings), optimizer, settings)
            state = RegisteredState(model, optimizer=optimizer, **shared)
            model.register_comm_hook(state, shift_hook)
            return state
    if "torch.distributed.fsdp" in sys.modules:  # it takes a second to import, and its users have done that
        from torch.distributed.fsdp import FSDPModule

        from .fsdp import ShardedShiftState

        if any(isinstance(module, FSDPModule) for module in modules):
            if settings.node_size not in (None, 1):
                raise ValueError(
                    "node_size needs DDP. Under FSDP2, leave it out, and shard the model over a two-dimensional mesh "
                    "of nodes and their ranks."
                )
            if settings.local_steps != 1:
                return LocalState(ddp, Sharded(ddp), optimizer, settings)
            return ShardedShiftState(ddp, optimizer, settings)
    raise TypeError(
        f"ddp must be a DistributedDataParallel or fully_shard model, not a {type(ddp).__name__}. Wrap the model "
        "first and pass the wrapper. With Hugging Face's Trainer, call compress(trainer) from torch_acgd.huggingface. "
        "In a single process, give the optimizer compressor= instead."
    )
