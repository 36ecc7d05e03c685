"""What a rank keeps, under DDP and FSDP2 alike: its settings, shifts and figures."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from .. import compressors
from ..arguments import check_integer, check_parameter, check_range
from ..compressors import Compressor
from ..optim.base import CompressedOptimizer
from ..shifts import Channel, announce, hook_on
from . import agreement, checkpoint
from .auto import Tuner
from .collectives import gather_objects
from .exchanges import Link
from .stats import Meter, Stats

DEFAULT_COMPRESSOR = "rotated:2"
Optimizers = Optimizer | Sequence[Optimizer] | None
logger = logging.getLogger("torch_acgd")


def our_optimizers(optimizers: Optimizers, shards: bool = False) -> list[CompressedOptimizer]:
    """Those that are ours, out of wrappers such as Lightning's or Accelerate's, and with `shards` ZeRO's."""
    found = []
    for item in (
        optimizers if isinstance(optimizers, list | tuple) else [] if optimizers is None else [optimizers]
    ):
        optimizer: Any = item
        while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
            optimizer = inner
        optimizer = getattr(optimizer, "optim", optimizer) if shards else optimizer
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"optimizer must be a torch.optim.Optimizer, not {item!r}. Pass other settings by keyword."
            )
        if isinstance(optimizer, CompressedOptimizer):
            found.append(optimizer)
    return found


class RankState(Channel):
    """Subclasses set `exchange`, `_layout_name`, `_sizes` and `_buffers`, and then call `_attach`."""

    exchange: str
    _layout_name: str  # whatever else decides where a shift lives

    def __init__(
        self,
        parameters: list[Tensor],
        optimizer: Optimizers,
        group: dist.ProcessGroup | None,
        compressor: str | Compressor | None,
        scaler: torch.amp.GradScaler | None,
        shift_rate: float | None,
        seed: int,
    ) -> None:
        self._optimizers = our_optimizers(optimizer, shards=True)
        self._theoretical = any(ours.theoretical for ours in self._optimizers)
        self._tuner = Tuner() if compressor == "auto" else None
        if compressor is None or self._tuner:
            theirs = [ours.compressor for ours in self._optimizers if ours.compressor and not self._tuner]
            compressor = theirs[0] if theirs else DEFAULT_COMPRESSOR
        compressor = compressors.get(compressor)
        if shift_rate is not None:
            check_range("shift_rate", shift_rate, high=1, ends="[]")
        if scaler is not None and not hasattr(scaler, "is_enabled"):
            raise TypeError(f"scaler must be a torch.amp.GradScaler or None, not {scaler!r}.")
        self._scaler = scaler if scaler is not None and scaler.is_enabled() else None
        for parameter in parameters:
            check_parameter(parameter)
        self._shapes = [list(p.shape) for p in dict.fromkeys(parameters)]
        self._parameters = [p for p in dict.fromkeys(parameters) if p.requires_grad]
        if not self._parameters:
            raise ValueError("params holds no parameter that needs a gradient. Pass model.parameters().")
        served = {p for ours in our_optimizers(optimizer) for p in ours.all_parameters()}
        if served and served.isdisjoint(self._parameters):
            warnings.warn(
                "optimizer holds none of this model's parameters. Build it from the model that you wrapped.",
                stacklevel=4,
            )
        self._check_theory(shift_rate)
        if not dist.is_initialized():
            raise RuntimeError(
                "There is no process group. Call torch.distributed.init_process_group first. "
                "In a single process, give the optimizer compressor= instead."
            )
        seed = check_integer("seed", seed) or next((ours.seed for ours in self._optimizers), 0)
        super().__init__(compressor, (), dist.get_world_size(group), seed, shift_rate)
        if self._optimizers:
            self.serve(self._optimizers[0])
        self._group = group
        self._link = Link(dist.get_rank(group), self.workers, Meter(self.workers))
        self._buffers: dict[str, Tensor] = {}
        self._step = 0
        self._unchecked = True  # started or loaded since the ranks last compared notes
        self._problem: str | None = None

    def _check_theory(self, shift_rate: float | None) -> None:
        if self._theoretical and (self._tuner or shift_rate is not None or len(self._optimizers) > 1):
            raise ValueError(
                "An optimizer from from_theory needs a fixed omega and sets the shift rate itself. "
                "Use it alone, without compressor='auto' and without shift_rate."
            )
        for ours in self._optimizers if self._theoretical else ():
            if any(hook_on(p) for p in set(ours.all_parameters()) - set(self._parameters)):
                raise ValueError(
                    "An optimizer from from_theory can serve only one hook. Wrap the models in one DDP."
                )
        if self._scaler and any(ours.needs_closure for ours in self._optimizers):
            raise ValueError("Exact ADIANA cannot run under a scaler. Use bf16 or fp32, or tuned=True.")

    def _attach(self) -> None:
        for ours in self._optimizers:
            ours.connect(self)
        announce(self, self._parameters)

    @property
    def _shifted(self) -> bool:
        return self.omega > 0 and self.shift_rate > 0

    @property
    def _device(self) -> torch.device:
        return next(iter(self._buffers.values()), self._parameters[0]).device

    def _loss_scale(self, device: torch.device) -> Tensor | None:
        # Unlike get_scale(), this does not wait for the device.
        return None if self._scaler is None else self._scaler.scale(torch.ones(1, device=device))

    @property
    def stats(self) -> Stats:
        """What compression has saved and cost so far. ``print(state.stats)`` gives one line."""
        prefix = "" if self._tuner is None else "auto, chose " if self._tuner.choice else "auto, trying "
        return self._link.meter.read(prefix + self.compressor.name, self.exchange, self.omega)

    @property
    def auto_choice(self) -> str | None:
        """The setting that ``compressor="auto"`` settled on, or None."""
        return self._tuner.choice if self._tuner else None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.compressor.name} by {self.exchange}; see .stats>"

    def shifts(self) -> dict[str, Tensor]:
        """The live shifts, for inspection, under their names in a checkpoint."""
        return dict(self._buffers)

    # Saving and loading.

    def state_dict(self, *, shifts: bool = True) -> dict[str, Any]:
        """A copy of this rank's part, on the CPU. It does not communicate.

        With ``shifts=False`` it is tiny and the same on all ranks. The shifts are then learned anew.
        """
        state: dict[str, Any] = {
            "format": checkpoint.FORMAT,
            "step": self._step,
            "world_size": self.workers,
            "exchange": self.exchange,
            "layout": self._layout_name,
            "shapes": [list(shape) for shape in self._shapes],
            "auto": self.auto_choice or "",
            # Shifts that are about to be reset must not come back as if they were sound.
            "has_shifts": shifts and bool(self._buffers) and self._problem is None,
        }
        if state["has_shifts"]:
            copies = {name: buffer.to("cpu", copy=True) for name, buffer in self._buffers.items()}
            state["ranks"] = {checkpoint.rank_key(self._link.rank, state): copies}
        return state

    def gathered_state_dict(self) -> dict[str, Any]:
        """On rank 0, every rank's part in one dict that any rank can load. All ranks must call it.

        The others get ``state_dict(shifts=False)``. Each rank sends rank 0 about one model's worth of bytes.
        """
        return checkpoint.gather(
            self.state_dict(), self._group, self._common(), self._fingerprint(), self._device
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this rank's part whole, or raise and change nothing. It does not communicate.

        If the ranks' shifts do not belong together, the next exchange resets them all, with one warning.
        """
        loaded = checkpoint.read(state_dict, self.state_dict(shifts=False), self._link.rank, self._buffers)
        self._set_shifts(loaded.shifts)
        self._step, self._problem = loaded.step, loaded.problem
        self._unchecked |= bool(self._buffers) or self.omega > 0
        if self._tuner:
            self._restart_tuner(loaded.auto)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle is the `state_dict`: a process group cannot be copied, but a DDP model can."""
        return dict, (self.state_dict(),)

    @torch.no_grad()
    def _set_shifts(self, values: Any) -> None:
        for name, buffer in self._buffers.items():
            buffer.zero_() if values is None else buffer.copy_(values[name])

    def _restart_tuner(self, choice: str | None) -> None:
        self._tuner = Tuner(choice)
        self._use(compressors.get(choice or DEFAULT_COMPRESSOR))

    # Agreement.

    def _common(self) -> list[str]:
        """The shifts that are the same on every rank."""
        return [
            name
            for name in self._buffers
            if name.startswith("mean" if self.exchange == "all_gather" else "down")
        ]

    def _fingerprint(self) -> list[int]:
        """Equal on ranks whose shifts belong together. Under FSDP2 it tells only whether there are any."""
        learned = any(bool(buffer.any()) for buffer in self._buffers.values())
        return [learned, *agreement.checksums(self._buffers[name] for name in self._common())]

    def _roll_call(self, device: torch.device) -> Callable[[], bool]:
        """Whether the ranks must compare notes.

        On a CPU they ask each other at every step, for a byte, which makes it safe for some ranks to load a
        state in mid-run while others do not. On a GPU the answer would make the host wait, so they do not.
        """
        if device.type == "cpu" and self.workers > 1 and (self.omega > 0 or self._tuner or self._unchecked):
            return agreement.roll_call(self._unchecked, self._group)
        return lambda: self._unchecked

    def _compare_notes(self) -> None:
        settings = {
            "compressor": "auto" if self._tuner else self.compressor.name,
            "seed": self.seed,
            "parameters": [f"{tuple(p.shape)} of {p.dtype}" for p in self._parameters],
            "exchange": self.exchange,
            "layout": self._layout_name,
            "shift_rate": self._given_rate if self._tuner else self.shift_rate,
            "scaler": self._scaler is not None,
            "the optimizer's seed": [ours.seed for ours in self._optimizers if ours.needs_closure],
        }
        sums = self._fingerprint()
        notes = gather_objects(
            agreement.Notes(settings, self._step, sums, self._problem, self.auto_choice),
            self._group,
            self._device,
        )
        agreement.check_settings(notes)
        self._unchecked, self._problem, self._step = False, None, max(note.step for note in notes)
        if self._tuner:
            self._restart_tuner(self.auto_choice if len({note.auto for note in notes}) == 1 else None)
        if (reason := agreement.reason_to_reset(notes)) and self._buffers:
            self._set_shifts(None)
            warnings.warn(
                f"torch_acgd reset the shifts on all ranks: {reason}. They will be learned anew.",
                stacklevel=2,
            )
        if self._link.rank == 0:
            logger.info(
                "Compressing gradients with %s by %s on %d ranks",
                settings["compressor"],
                self.exchange,
                self.workers,
            )
