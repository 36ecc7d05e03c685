"""`register`: the one call that turns compression on."""

import sys

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..compressors import Compressor
from .hook import ShiftState, choose_exchange, shift_hook
from .state import Optimizers, RankState


def register(
    ddp: nn.Module,
    optimizer: Optimizers = None,
    *,
    compressor: str | Compressor | None = None,
    scaler: torch.amp.GradScaler | None = None,
    shift_rate: float | None = None,
    exchange: str = "auto",
    min_numel: int = 1024,
    seed: int = 0,
) -> RankState:
    """Compress the gradients of a DDP or FSDP2 model. Call it on every rank, before the first backward pass.

    Args:
        ddp: a ``DistributedDataParallel`` model, or one sharded by ``fully_shard``. Its process group is used.
        optimizer: any optimizer, or a list of them. Ours hand their compression over to the hook.
        compressor: a name, a `Compressor`, or ``"auto"``. By default the optimizer's, else ``"rotated:2"``.
        scaler: the ``GradScaler``, if there is one, so that the shifts stay free of the loss scale.
        shift_rate: how fast the shifts follow the gradients; 0.05 by default, and never above
            1 / (1 + omega). With 0 there are no shifts, and they take no memory.
        exchange: ``"all_gather"``, ``"two_stage"``, or ``"auto"``, which takes two stages from three ranks on.
        min_numel: smaller tensors are sent uncompressed, except under an optimizer from `from_theory`.
        seed: of the compressors' randomness, the same on all ranks. With 0 it is the optimizer's.

    Returns:
        The state, with `stats`, `state_dict`, `gathered_state_dict` and `load_state_dict`.
    """
    model = getattr(ddp, "_forward_module", ddp)  # inside Lightning Fabric's wrapper
    model = getattr(model, "_orig_mod", model)  # inside torch.compile's
    if isinstance(model, DistributedDataParallel):
        if model._get_ddp_logging_data().get("comm_hook"):
            raise ValueError("ddp already has a communication hook, and takes only one. Register just once.")
        state = ShiftState(
            model._module_parameters,
            compressor,
            optimizer=optimizer,
            scaler=scaler,
            shift_rate=shift_rate,
            exchange=exchange,
            min_numel=min_numel,
            seed=seed,
            _ddp=model,
        )
        model.register_comm_hook(state, shift_hook)
        return state
    if isinstance(model, nn.Module) and "torch.distributed.fsdp" in sys.modules:
        from . import sharded  # FSDP takes a second to import

        if sharded.sharded_modules(model):
            choose_exchange(exchange, 1, False)
            return sharded.ShardedShiftState(
                model, optimizer, compressor, scaler, shift_rate, min_numel, seed
            )
    raise TypeError(
        f"ddp must be a DistributedDataParallel or fully_shard model, not a {type(ddp).__name__}. Wrap the model "
        "first and pass the wrapper. In a single process, give the optimizer compressor= instead."
    )
