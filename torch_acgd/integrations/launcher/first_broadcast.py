"""DDP begins by sending rank 0's whole model. On a slow link, that can take longer than a fine-tune itself."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn

from ...comm.communicator import Communicator
from ...engine.rounds.buffers import as_bytes, checksum


def broadcast_what_differs(
    broadcast: Callable[..., None],
    *,
    module: nn.Module,
    process_group: Any,
    params_and_buffers_to_ignore: Collection[str],
    **rest: Any,
) -> None:
    """It leaves out the tensors that all ranks hold already, as they do after loading one file or setting one seed."""
    ignored = set(params_and_buffers_to_ignore)
    tensors = {
        name: t for name, t in (*module.named_parameters(), *module.named_buffers()) if name not in ignored
    }
    comm = Communicator(process_group, next(iter(tensors.values())).device)
    if comm.size > 1:
        mine = {
            (name, tensor.shape, checksum(as_bytes(tensor)))
            for name, tensor in tensors.items()
            if _is_plain(tensor)
        }
        ignored.update(name for name, *_ in set.intersection(*comm.all_gather_objects(mine)))
    broadcast(module=module, process_group=process_group, params_and_buffers_to_ignore=ignored, **rest)


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and not tensor.is_meta
