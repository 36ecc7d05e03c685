"""What local steps cannot work with. Each is refused by name, before it can do harm."""

import sys
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import LBFGS, Optimizer

from ...optim.unwrap import our_optimizers
from ...utils import compat
from ...utils.arguments import check_parameter
from ...utils.shards import local_part
from ..optimizer_hooks import parameters_of
from .weights import hides_weights

_COMMUNICATING = ("ZeroRedundancyOptimizer", "PostLocalSGDOptimizer")
_BYTES_A_VALUE = 16  # the anchor and its buffers take up to 12, and the rest is for temporaries


def check(trainable: Sequence[Tensor], optimizers: Sequence[Optimizer]) -> None:
    stepped = {parameter for optimizer in optimizers for parameter in parameters_of(optimizer)}
    if stepped.isdisjoint(map(check_parameter, trainable)):
        raise ValueError(
            "local_steps needs the optimizer that trains this model, to count its steps. "
            "Call register(model, optimizer, local_steps=...)."
        )
    check_optimizers(optimizers)
    if len({parameter.device for parameter in trainable}) > 1:
        raise ValueError("local_steps needs each rank's trainable parameters on one device. Move them there.")


def check_optimizers(optimizers: Sequence[Optimizer]) -> None:
    if torch_optim := sys.modules.get("torch.distributed.optim"):  # whoever has one of these has imported it
        for name in _COMMUNICATING:
            if any(isinstance(optimizer, getattr(torch_optim, name)) for optimizer in optimizers):
                raise ValueError(f"local_steps cannot work with {name}, which communicates. Use a plain one.")
    if any(isinstance(optimizer, LBFGS) for optimizer in optimizers):
        raise ValueError(
            "local_steps cannot work with LBFGS, whose estimate of the curvature an outer step would spoil. "
            "Use another optimizer, or leave local_steps out."
        )
    if any(optimizer.theoretical for optimizer in our_optimizers(list(optimizers))):
        raise ValueError("No theorem covers local_steps. Use the optimizer's constructor, not from_theory.")


def _synchronizes_batch_norm(model: nn.Module) -> bool:
    return any(isinstance(module, nn.SyncBatchNorm) for module in model.modules())


def reason_to_avoid(model: nn.Module, optimizers: Sequence[Optimizer]) -> str | None:
    """Why "auto" takes no local steps. The script may have changed its optimizers since `register`."""
    try:
        check_optimizers(optimizers)
    except ValueError as error:
        return str(error)
    if _synchronizes_batch_norm(model):
        return "SyncBatchNorm communicates at every step."
    if hiding := [type(optimizer).__name__ for optimizer in optimizers if hides_weights(optimizer)]:
        return f"{hiding[0]} keeps a copy of the weights outside its `state`, and would undo the outer steps."
    return None


def lacks_memory(trainable: Sequence[Tensor]) -> bool:
    """Whether the rounds' buffers might not fit on the GPU beside the most that training has used so far."""
    if (device := trainable[0].device).type != "cuda":
        return False
    room = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    needed = _BYTES_A_VALUE * sum(local_part(parameter).numel() for parameter in trainable)
    return room - torch.cuda.max_memory_allocated(device) < needed


def warn_of_communication(model: nn.Module) -> None:
    if _synchronizes_batch_norm(model):
        message = (
            "torch_acgd: SyncBatchNorm communicates at every step, even under local_steps. Use BatchNorm."
        )
        warnings.warn(message, stacklevel=5)


def check_backend(device: torch.device, backends: str) -> None:
    if f"{device.type}:" not in backends:
        raise ValueError(
            "local_steps exchanges the shards where they lie, and the process group has no back end there. "
            'With CPUOffloadPolicy, call init_process_group("cpu:gloo,cuda:nccl").'
        )


def check_ddp(ddp: DistributedDataParallel) -> None:
    if compat.uses_python_reducer(ddp):
        raise ValueError("local_steps cannot work with Dynamo's python_reducer. Change its optimize_ddp.")
    check_no_join(ddp)


def check_no_join(ddp: DistributedDataParallel) -> None:
    if compat.joins_uneven_inputs(ddp):
        raise RuntimeError(
            "local_steps cannot work under join(), and does not need it. Leave it out: a rank that has run out of "
            "inputs calls state.synchronize(), and waits there for the others."
        )
