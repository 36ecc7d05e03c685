"""What the launcher says, and the models that it leaves alone."""

import functools
import logging
import os
import sys
import weakref

import torch.distributed as dist
from torch import nn

from ...engine import narration
from ...engine.wrappers import ddp_in
from ...optim.gradient_source import hook_on
from ...utils import compat
from ...utils.shards import reshard
from . import MARK, leave_mark

has_decided = False  # whether this process has attached to a model, or has left one alone
# The modules for which a trainer's callback has decided.
served_by_trainers: weakref.WeakSet[nn.Module] = weakref.WeakSet()


@functools.cache
def _show_summaries() -> None:
    narration.logger.addHandler(logging.StreamHandler())
    narration.logger.setLevel(logging.INFO)
    narration.logger.propagate = False


def attaching() -> None:
    """Call it before a model is registered."""
    note_decision()
    _show_summaries()
    narration.logger.disabled = False  # logging's dictConfig turns off the loggers that it finds


def leaving_alone(reason: str) -> None:
    note_decision()
    if not dist.is_initialized() or dist.get_rank() == 0:
        print(f"torch_acgd: the launcher leaves this model alone. {reason}", file=sys.stderr, flush=True)


def note_decision() -> None:
    global has_decided
    has_decided = True
    leave_mark(os.environ.get(MARK, ""))


def trainer_may_attach(wrapper: nn.Module) -> bool:
    """Call it once the trainer has wrapped its model."""
    served_by_trainers.update(wrapper.modules())
    if reason := reason_to_leave_alone(wrapper):
        leaving_alone(reason)
    else:
        attaching()
    return not reason


def reason_to_leave_alone(model: nn.Module) -> str | None:
    """For a DDP or FSDP2 model."""
    if ddp := ddp_in(model):
        if compat.joins_uneven_inputs(ddp):
            return "It trains under join(), which torch_acgd does not support."
        has_hook = compat.has_comm_hook(ddp)
    else:
        reshard(model)
        has_hook = any(map(hook_on, model.parameters())) or compat.fsdp_has_own_reduction(model)
    if has_hook:
        return "The script has registered it, or has given it a communication hook of its own."
    return None
