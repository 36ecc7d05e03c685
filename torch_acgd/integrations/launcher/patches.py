"""The launcher's changes to torch and to the trainers.

They are made in the middle of those packages' imports, also in processes that never train, such as torchrun's own. So
the rest of torch_acgd is imported only when a script builds an optimizer or a wrapper.
"""

import functools
import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .attach import Attacher

_attacher: "Attacher | None" = None


def apply_to(module: ModuleType) -> None:
    """Call it when one of the modules that `sitecustomize` watches has been imported."""
    match module.__name__:
        case "torch" if module.distributed.is_available():
            _wrap(module.optim.Optimizer, "__init__", _build)
            _wrap(module.amp.GradScaler, "__init__", _build)
            _wrap(module.nn.parallel.DistributedDataParallel, "__init__", _build_ddp)
            _serve_calls(module.nn.parallel.DistributedDataParallel)
            for owner in (module.distributed, module.distributed.distributed_c10d):
                _wrap(owner, "destroy_process_group", _destroy)
        case "torch.distributed.fsdp":
            _serve_calls(module.FSDPModule)
        case "lightning.pytorch":
            _wrap(module.Trainer, "fit", _fit)
        case "transformers.trainer":
            _wrap(module.Trainer, "train", _train)


def _wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, wrapped)


def _serve_calls(cls: Any) -> None:
    """A forward hook would come too late, since the hooks that `register` adds must run in the same call."""

    def call(model: Any, /, *args: Any, **kwargs: Any) -> Any:
        if _attacher is not None:
            _attacher.before_call(model)
        return super(cls, model).__call__(*args, **kwargs)

    cls.__call__ = call


def _the_attacher() -> "Attacher":
    global _attacher
    if _attacher is None:
        from .attach import Attacher

        _attacher = Attacher()
    return _attacher


def _build(init: Callable[..., None], built: Any, /, *args: Any, **kwargs: Any) -> None:
    init(built, *args, **kwargs)
    _the_attacher().note(built)


def _build_ddp(init: Callable[..., None], /, *args: Any, **kwargs: Any) -> None:
    from ...utils import compat
    from .first_broadcast import broadcast_what_differs

    with compat.wrapping_first_broadcast(broadcast_what_differs):
        init(*args, **kwargs)


def _destroy(destroy: Callable[..., None], group: Any = None) -> None:
    """After an error, the other ranks may never answer."""
    error = sys.exception()
    has_failed = error is not None and not (isinstance(error, SystemExit) and not error.code)
    if _attacher and group in (None, sys.modules["torch"].distributed.group.WORLD) and not has_failed:
        _attacher.finish()
    destroy(group)


def _fit(fit: Callable[..., Any], trainer: Any, /, *args: Any, **kwargs: Any) -> Any:
    from .lightning import add_callback

    add_callback(trainer)
    return fit(trainer, *args, **kwargs)


def _train(train: Callable[..., Any], trainer: Any, /, *args: Any, **kwargs: Any) -> Any:
    from .huggingface import train_compressed

    return train_compressed(trainer, functools.partial(train, trainer), *args, **kwargs)
