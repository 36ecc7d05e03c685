"""What `register` returns."""

from collections.abc import Iterable
from typing import Any, Protocol, runtime_checkable

import torch.distributed as dist
from torch import Tensor, nn

from ..comm.report import Report
from ..compressors import Compressor
from ..optim.gradient_source import GradientSource
from ..utils import compat
from .stats import Stats


@runtime_checkable
class RankState(GradientSource, Protocol):
    """One rank's state of compression. The hooks implement it, and so do local steps."""

    exchange: str
    seed: int
    warns_of_own_weights: bool = (
        True  # under local steps; a trainer that exports `shared_weights` turns it off
    )

    @property
    def step(self) -> int:
        """The optimizer steps of the whole run. A hook alone counts its exchanges in their place."""

    @property
    def compressor(self) -> Compressor:
        """The one in use. Set it between steps, and alike on all ranks. That ends the fine start and any tuning."""

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None: ...

    @property
    def stats(self) -> Stats:
        """What compression has saved and cost so far. ``print(state.stats)`` gives one line."""

    def report(self) -> Report:
        """A table by parameter: its compressor, its bytes, and its error on this rank. It does not communicate."""

    def state_dict(self, *, shifts: bool = True) -> dict[str, Any]:
        """A copy of this rank's part, on the CPU. It does not communicate.

        Without shifts, or with ``shifts=False``, it is tiny, and any rank's serves all. Shifts that were left out
        are learned anew, and under local steps a new round begins from the model's weights.

        Accelerate's ``save_state`` and Fabric's ``save`` keep only rank 0's result, so they get `gathered_state_dict`.
        """
        if not (shifts and compat.saved_by_rank_zero()):
            return self.own_part(shifts)
        gathered = self.gathered_state_dict()
        # With a disk for each machine, Accelerate also keeps the result of each machine's first rank.
        return self.own_part(shifts) if dist.is_initialized() and dist.get_rank() > 0 else gathered

    def own_part(self, shifts: bool) -> dict[str, Any]:
        """`state_dict`, whoever asks for it."""

    def gathered_state_dict(self) -> dict[str, Any]:
        """On rank 0, every rank's part in one dict that any rank can load. All ranks must call it.

        The others get ``state_dict(shifts=False)``. With shifts, each rank sends rank 0 about one model's worth of
        bytes. Without, all ranks have the whole state already.
        """

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this rank's part whole, or raise and change nothing. It does not communicate.

        If the ranks' shifts do not belong together, the next exchange resets them all, with one warning.
        Under local steps it also restores this rank's own weights, buffers and optimizer state.
        """

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.compressor.name} by {self.exchange}; see .stats>"

    # Only the hooks override these defaults.

    @property
    def auto_choice(self) -> str | None:
        """The compressor that "auto" has settled on, or None. ``"balanced:2"`` stands for the default."""
        return None

    @property
    def shift_rate(self) -> float:
        """It is 0 if there are no shifts."""
        return 0.0

    def shifts(self) -> dict[str, Tensor]:
        """The live shifts, for inspection, under their names in a checkpoint."""
        return {}

    def drift(self) -> float:
        """The relative gap between the mean shift and the average of the ranks' own. All ranks must call it.

        Rounding alone leaves about 1e-7 of the largest size that the shifts have had since they were last dropped.
        """
        return 0.0

    # Only local steps override these defaults.

    @property
    def local_steps(self) -> int | None:
        """The steps in a round. Under ``local_steps="auto"`` it is None until the choice is made."""
        return 1

    def expect(self, total_steps: int) -> None:
        """Tell it the run's length, as the keyword `total_steps` does. Call it on all ranks, before they train."""
        return

    def join(self, counts_own_steps: bool = False) -> None:
        """With a Lighthouse, wait for the end of a round and take the state of the run. `register` calls it.

        A trainer `counts_own_steps` and does not go by `step`, so its rounds stay whole even if it is slow.
        """
        return

    def begin_batch(self) -> None:
        """It stands for a forward pass of the registered module, for a trainer that calls only the module's parts."""
        return

    def clip_grad_norm_(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, *args: Any, **kwargs: Any
    ) -> Tensor:
        """torch's ``clip_grad_norm_``, which keeps its meaning under local steps. It returns the norm before clipping.

        In a round, torch's function would clip each rank's gradient by its own norm, where DDP clips the ranks'
        average. This one clips by an estimate of the norm on all ranks, and does not communicate with other workers.
        """
        return nn.utils.clip_grad_norm_(parameters, max_norm, *args, **kwargs)

    def synchronize(self) -> None:
        """End the round of local steps now, so that all ranks hold the same model. All ranks must call it.

        Call it before you validate or export the model. Without local steps it does nothing.
        """
        return

    def finish(self) -> None:
        """`synchronize` at the end of a run, and warn if the run had too few rounds."""
        return

    def shared_weights(self) -> dict[Tensor, Tensor]:
        """For each parameter that local steps have moved on this rank alone, the latest value that all ranks share."""
        return {}
