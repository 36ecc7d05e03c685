"""`ShiftState`, the hook's state for DDP as users see it."""

import weakref
from collections.abc import Iterable
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..comm.settings import CompressionSettings
from ..compressors import Compressor
from ..optim.unwrap import Optimizers, our_optimizers
from ..utils import compat
from ..utils.arguments import check_parameter
from .gradients.ddp import DDPState
from .settings import Settings
from .wiring import connect, fit_to_optimizers


class ShiftState(DDPState):
    """The state of `shift_hook`. `register` returns one, and explains the `settings`. It takes no local steps.

    To register it yourself: ``ddp.register_comm_hook(ShiftState(ddp), shift_hook)``. `params` may also be the model's
    parameters. Their DDP wrapper, whose process group and options matter, must then be searched for.
    A state that you build yourself keeps shifts under any optimizer.
    """

    def __init__(
        self,
        params: DistributedDataParallel | Iterable[Tensor],
        compressor: str | Compressor | None = None,
        *,
        optimizer: Optimizers = None,
        process_group: dist.ProcessGroup | None = None,
        **settings: Any,
    ) -> None:
        self._set_up(params, optimizer, CompressionSettings(compressor, **settings), process_group, True)

    def _set_up(
        self,
        params: object,
        optimizer: Optimizers,
        settings: CompressionSettings,
        group: dist.ProcessGroup | None = None,
        always_shifts: bool = False,
    ) -> None:
        parameters, ddp = _parameters_and_wrapper(params)
        super().__init__(parameters, ddp, group, fit_to_optimizers(settings, optimizer, parameters))
        self._exact = weakref.WeakSet(
            o for o in our_optimizers(optimizer, inside_zero=True) if o.needs_closure
        )
        connect(self, optimizer, parameters, always_shifts)

    def _settings_to_compare(self) -> dict[str, Any]:
        """Exact ADIANA tosses a coin, which must fall alike on all ranks."""
        return super()._settings_to_compare() | {"the optimizer's seed": [each.seed for each in self._exact]}


class RegisteredState(ShiftState):
    """What `register` builds under DDP. It keeps shifts only where the optimizer or the settings call for them."""

    def __init__(self, ddp: DistributedDataParallel, optimizer: Optimizers, settings: Settings) -> None:
        self._set_up(ddp, optimizer, settings)


def _parameters_and_wrapper(params: object) -> tuple[list[Tensor], DistributedDataParallel | None]:
    ddp = params if isinstance(params, DistributedDataParallel) else None
    params = compat.reduced_parameters(ddp) if ddp else params
    if not isinstance(params, Iterable) or isinstance(params, Tensor):
        raise TypeError(f"params must be a DDP model or its parameters(), not a {type(params).__name__}.")
    parameters = list(dict.fromkeys(check_parameter(p, may_be_complex=True) for p in params))
    return parameters, ddp or (compat.find_ddp(parameters[0]) if parameters else None)
