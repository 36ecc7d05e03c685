"""The Triton back end. A device uses a kernel only after it has agreed with the reference there."""

import functools
import importlib
import threading
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType

import torch

from ..formats import Balanced, Raw, Rotated
from ..plan import Combining, Encoding, Plan
from ..updates import Operands, Update
from . import selfcheck

TAKES_WHOLE_JOBS = True
_FALLBACK = "It uses plain torch instead, which computes the same but is much slower."
_lock = threading.RLock()
_passed: dict[tuple[str, torch.dtype, torch.device], bool] = {}


def supports(plan: Plan, device: torch.device) -> bool:
    fmt = plan.codec.format
    if not isinstance(fmt, Raw | Rotated | Balanced) or plan.dtype == torch.float64:
        return False
    return works(
        repr(fmt), plan.dtype, device, lambda: selfcheck.run(_launch(), plan.codec, plan.dtype, device)
    )


def works(purpose: str, dtype: torch.dtype, device: torch.device, check: Callable[[], None]) -> bool:
    """Whether the kernels for this `purpose` work. `check` raises if they do not, and is called only once."""
    if (key := (purpose, dtype, device)) not in _passed:
        with _lock:
            if key not in _passed:
                _passed[key] = _importable() and _runs(check, f"{purpose} of {dtype}", device)
    return _passed[key]


def encode(job: Encoding) -> None:
    _launch().encode(job)


def combine(job: Combining) -> None:
    _launch().combine(job)


def step(update: Update, parameters: Sequence[Operands], lr: torch.Tensor | None = None) -> None:
    _launch().step(update, parameters, lr)


@functools.cache
def _launch() -> ModuleType:
    return importlib.import_module(f"{__name__}.launch")


@functools.cache
def _importable() -> bool:
    try:
        _launch()
    except Exception as error:  # a broken or too old Triton raises more than ImportError
        problem = f"torch_acgd cannot load its Triton kernels ({error!r})."
        warnings.warn(f"{problem} {_FALLBACK} Install the triton that matches your torch.", stacklevel=2)
        return False
    return True


def _runs(check: Callable[[], None], purpose: str, device: torch.device) -> bool:
    try:
        check()
    except Exception as error:
        which = f"torch_acgd's Triton kernels for {purpose}"
        warnings.warn(f"{which} failed their check on {device} ({error!r}). {_FALLBACK}", stacklevel=2)
        return False
    return True
