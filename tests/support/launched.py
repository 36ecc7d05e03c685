"""The launcher inside a test's own process, without the command."""

import contextlib
import io
import json
import logging

import pytest
import torch
import torch.distributed as dist
import torch.distributed.fsdp
from torch.optim import optimizer

from torch_acgd.integrations import launcher
from torch_acgd.integrations.launcher import notices, patches
from torch_acgd.optim.gradient_source import hook_on

PATCHED = [
    (torch.optim.Optimizer, "__init__"),
    (torch.amp.GradScaler, "__init__"),
    (torch.nn.parallel.DistributedDataParallel, "__init__"),
    (torch.nn.parallel.DistributedDataParallel, "__call__"),
    (torch.distributed.fsdp.FSDPModule, "__call__"),
    (dist, "destroy_process_group"),
    (dist.distributed_c10d, "destroy_process_group"),
]


@contextlib.contextmanager
def launched(**keywords):
    """It yields what the launcher prints."""
    logger = logging.getLogger("torch_acgd.summary")
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stderr(io.StringIO()) as printed:
        for owner, name in PATCHED:  # so that they are restored
            patch.setattr(owner, name, getattr(owner, name), raising=False)
        patch.setenv(launcher.KEYWORDS, json.dumps({"local_steps": "auto", **keywords}))
        patch.setattr(patches, "_attacher", None)
        patch.setattr(notices, "has_decided", False)
        patch.setattr(logger, "handlers", [])
        notices._show_summaries.cache_clear()
        patches.apply_to(torch)
        patches.apply_to(torch.distributed.fsdp)
        try:
            yield printed
        finally:
            logger.setLevel(logging.NOTSET)
            logger.propagate = True
            for hooks in (optimizer._global_optimizer_pre_hooks, optimizer._global_optimizer_post_hooks):
                for key in [key for key, hook in hooks.items() if "Attacher" in hook.__qualname__]:
                    del hooks[key]


def state_of(model):
    return next(filter(None, map(hook_on, model.parameters())), None)
