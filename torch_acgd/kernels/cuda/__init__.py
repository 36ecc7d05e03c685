"""The Triton back end. A device uses a kernel only after it has agreed with the reference there."""

import functools
import importlib
import threading
import warnings
from types import ModuleType

import torch

from ..formats import Balanced, Raw, Rotated
from ..plan import Combining, Encoding, Plan
from . import selfcheck

_FALLBACK = "It uses the reference kernels instead, which send the same format but are much slower."
_lock = threading.RLock()
_passed: dict[tuple[str, torch.dtype, torch.device], bool] = {}


def supports(plan: Plan, device: torch.device) -> bool:
    fmt = plan.codec.format
    if not isinstance(fmt, Raw | Rotated | Balanced) or plan.dtype == torch.float64:
        return False
    key = (repr(fmt), plan.dtype, device)  # as tuples, Balanced(2) and Rotated(2) are equal
    if key not in _passed:
        with _lock:
            if key not in _passed:
                _passed[key] = _passes_check(plan, device)
    return _passed[key]


def encode(job: Encoding) -> None:
    _launch().encode(job)


def combine(job: Combining) -> None:
    _launch().combine(job)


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


def _passes_check(plan: Plan, device: torch.device) -> bool:
    if not _importable():
        return False
    try:
        selfcheck.run(_launch(), plan.codec, plan.dtype, device)
    except Exception as error:
        which = f"torch_acgd's Triton kernels for {plan.codec.format} of {plan.dtype}"
        warnings.warn(f"{which} failed their check on {device} ({error!r}). {_FALLBACK}", stacklevel=2)
        return False
    return True
