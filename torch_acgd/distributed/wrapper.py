"""The DDP wrapper: finding it, and refusing the options that a hook cannot serve."""

import gc

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

PYTHON_REDUCER = (
    "Dynamo's python_reducer gives a hook no buckets. Use another torch._dynamo.config.optimize_ddp."
)


def find_wrapper(parameter: Tensor) -> DistributedDataParallel | None:
    """The one wrapper around `parameter`. torch tells a hook nothing about its model, so this searches."""
    wrappers = [item for item in gc.get_objects() if issubclass(type(item), DistributedDataParallel)]
    owners = [w for w in wrappers if any(p is parameter for p in getattr(w, "_module_parameters", ()))]
    return owners[0] if len(owners) == 1 else None


def check_options(ddp: DistributedDataParallel) -> None:
    if getattr(ddp, "skip_all_reduce_unused_params", False):
        raise ValueError(
            "skip_all_reduce_unused_params=True hides the end of a step from the hook. Leave it off."
        )
    if getattr(ddp, "_use_python_reducer", False):
        raise ValueError(PYTHON_REDUCER)
    check_join(ddp)


def check_join(ddp: DistributedDataParallel) -> None:
    config = ddp._join_config
    if config.enable and not config.throw_on_early_termination:
        raise RuntimeError(
            "torch_acgd does not support uneven inputs under join(): a rank that has run out takes no optimizer "
            "steps, so the replicas would drift apart. Give every rank the same number of batches, as "
            "DistributedSampler does, or pass throw_on_early_termination=True."
        )
