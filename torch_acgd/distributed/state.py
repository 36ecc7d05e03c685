"""The object that `register` returns: a reducer, with its statistics, its checkpoints and the ranks' agreement."""

import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.futures import Future

from .. import compressors
from ..arguments import as_real
from ..compressors import Compressor
from ..kernels.bands import width_in_memory
from ..kernels.hashing import checksums
from ..layout import UNCOMPRESSED, Part
from ..optim.unwrap import Optimizers, our_optimizers
from ..shards import is_sharded, local_part
from ..sources import GradientSource, announce_hook, has_our_optimizer, hook_on
from . import agreement, checkpoint, overrides
from .agreement import RankSummary
from .auto import Tuner, logger
from .collectives import Group, Members, gather_objects
from .exchanges.base import Exchange
from .masks import MaskWatch
from .nodes import Grid, NodeReducer
from .reducer import Bucket, Reducer
from .report import Report
from .settings import DEFAULT_COMPRESSOR, Settings
from .stats import Stats


class Flattened(NamedTuple):
    """Tensors that each hold the gradients of several parameters, and the exchange that averages them."""

    tensors: Sequence[Tensor]
    parts: Sequence[Sequence[Part]]
    exchange: type[Exchange] | None = None


class RankState(GradientSource):
    """One rank's state of compression, under DDP or FSDP2.

    `parameters` are the model's, frozen ones included. The trainable ones' gradients are averaged: each by itself, or
    as `flattened` says. `model` gives them their names. `layout_details` is the text by which a checkpoint tells
    whether its shifts fit. With a `grid` of nodes or of sharded replicas, `group` is this rank's counterparts.
    """

    warns_of_own_weights = True  # under local steps; a trainer that exports `shared_weights` turns it off
    _always_shifts = False  # whatever the optimizer and the compressor
    _counts_a_step = 1  # how far a step moves the reducer's `step_number`

    def __init__(
        self,
        model: nn.Module | None,
        parameters: Sequence[Tensor],
        optimizer: Optimizers,
        settings: Settings,
        group: Group,
        layout_details: str,
        flattened: Flattened | None = None,
        grid: Grid | None = None,
    ) -> None:
        ours = our_optimizers(optimizer, inside_zero=True)
        settings = settings.for_optimizers(ours)
        self._trainable = [parameter for parameter in parameters if parameter.requires_grad]
        _check_optimizers(optimizer, set(self._trainable))
        method_rate = ours[0].shift_rate if ours else lambda omega, workers: None
        self._everyone = Members.of(None if grid else group) if dist.is_initialized() else Members(None, 0, 1)
        self._share, self._told = grid.within.rank if grid else 0, False
        if grid and grid.across.size == 1:
            settings = settings.without_compression()
            self._warn_once(
                f"all {grid.within.size} ranks make up one node or one replica, and only what goes between several is "
                "compressed. Leave node_size out, or shard the model over a one-dimensional mesh."
            )
        self._choices = overrides.choose(model, self._trainable, settings.overrides or {})
        tensors, parts, exchange = flattened or _each_by_itself(self._trainable)
        chosen = [
            tuple(p._replace(compressor=self._choices[p.parameter].compressor) for p in held)
            for held in parts
        ]
        names = [choice.name for choice in self._choices]
        if grid and not is_sharded(self._trainable[0]):
            self._reducer: Reducer = NodeReducer(tensors, settings, grid, method_rate, chosen, names)
        else:
            self._reducer = Reducer(tensors, settings, group, exchange, method_rate, chosen, names)
        self._reducer.masked = MaskWatch(model, self._trainable)
        self._starts_fine = settings.starts_fine
        self._always_shifts |= bool(ours)
        self._add_shifts_if(self._wants_shifts())
        self._tuner = Tuner() if settings.compressor == "auto" else None
        self._shapes = [list(parameter.shape) for parameter in parameters]
        self._layout_name = f"min_numel={settings.small_below}, {layout_details}"
        if grid:
            self._layout_name += f", shares={grid.within.size}"
        if exempt := self._reducer.exempt:
            self._layout_name += f", uncompressed={exempt}"
        if (
            self.omega == 0
            and self.compressor != UNCOMPRESSED
            and not settings.overrides
            and self.workers > 1
        ):
            self._explain_why_nothing_is_saved(tensors)
        self._exact_optimizers = weakref.WeakSet(o for o in ours if o.needs_closure)
        self._unchecked = True  # started or loaded since the ranks last compared their states
        self._votes = False  # the last comparison found state that ties the ranks together
        self._load_problem: str | None = None
        self._in_step = False  # some buckets have moved their shifts, and others have not
        for each in ours:
            each.connect(self)
        announce_hook(self, self._trainable)

    def _explain_why_nothing_is_saved(self, tensors: Sequence[Tensor]) -> None:
        limit = self._reducer.settings.small_below
        if all(tensor.numel() < limit for tensor in tensors) and self._everyone.rank == 0:
            logger.warning(
                "torch_acgd saves no bytes: every trainable tensor has fewer than min_numel=%d values, and %s leaves "
                "these uncompressed. Pass min_numel=0 to compress them too.",
                limit,
                self.compressor.name,
            )

    def _warn_once(self, text: str) -> None:
        if not self._told and self._everyone.rank == 0:
            self._told = True
            warnings.warn(f"torch_acgd: {text}", stacklevel=2)

    def _wants_shifts(self) -> bool:
        """Whether there are shifts even if no checkpoint brings any."""
        return (
            self._always_shifts
            or self._reducer.needs_shifts()
            or any(map(has_our_optimizer, self._trainable))
        )

    def _add_shifts_if(self, wanted: bool) -> None:
        if wanted and not self.shifts():
            self._reducer.shifts = self._reducer.new_shifts()

    @property
    def compressor(self) -> Compressor:
        """The one in use. Set it between steps, and alike on all ranks. That ends the default's fine start."""
        return self._reducer.compressor

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None:
        self._reducer.use(compressors.get(compressor))
        self._starts_fine = False
        self._add_shifts_if(self._wants_shifts())
        self._votes |= bool(self.shifts()) and not self._unchecked

    def _follow_schedule(self) -> None:
        if self._starts_fine:
            reducer = self._reducer
            reducer.use(reducer.settings.compressor_at(reducer.step_number // self._counts_a_step))

    @property
    def shift_rate(self) -> float:
        """It is 0 if there are no shifts."""
        return self._reducer.shift_rate(self.next_gradient.shift_rate).value if self.shifts() else 0.0

    # The settings in use. The default and "auto" change some of them as they go.
    exchange: Any = property(lambda self: self._reducer.exchange_class.name)
    seed: Any = property(lambda self: self._reducer.settings.seed)
    workers: Any = property(lambda self: self._reducer.world_size)
    omega: Any = property(lambda self: self._reducer.omega)
    variance: Any = property(lambda self: self._reducer.exchange_class.variance(self.omega, self.workers))

    @property
    def auto_choice(self) -> str | None:
        """The setting that ``compressor="auto"`` settled on, or None."""
        return self._tuner.choice if self._tuner else None

    @property
    def local_steps(self) -> int | None:
        """The steps in a round. Under ``local_steps="auto"`` it is None until the choice is made."""
        return 1

    def synchronize(self) -> None:
        """End the round of local steps now, so that all ranks hold the same model. All ranks must call it.

        Call it before you validate or export the model. Without local steps it does nothing.
        """

    def finish(self) -> None:
        """`synchronize` at the end of a run, and warn if the run had too few rounds."""

    def shared_weights(self) -> dict[Tensor, Tensor]:
        """For each parameter that local steps have moved on this rank alone, the latest value that all ranks share."""
        return {}

    @property
    def stats(self) -> Stats:
        """What compression has saved and cost so far. ``print(state.stats)`` gives one line."""
        name = self.compressor.name
        if self._tuner:
            name = f"auto, chose {name}" if self._tuner.choice else f"auto, trying {name}"
        error = self._reducer.errors.error() if self.omega > 0 else 0.0
        return self._reducer.meter.read(name, self.exchange, self.omega, error)

    def report(self) -> Report:
        """A table by parameter: its compressor, its bytes, and its error on this rank. It does not communicate."""
        return self._reducer.report()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.compressor.name} by {self.exchange}; see .stats>"

    def shifts(self) -> dict[str, Tensor]:
        """The live shifts, for inspection, under their names in a checkpoint."""
        return dict(self._reducer.shifts.by_name)

    def drift(self) -> float:
        """The relative gap between the mean shift and the average of the ranks' own. All ranks must call it.

        Rounding alone leaves about 1e-7 of the largest size that the shifts have had since they were last dropped.
        """
        return agreement.drift(self._reducer, self._device)

    @property
    def _device(self) -> torch.device:
        return next(iter(self.shifts().values()), self._trainable[0]).device

    def state_dict(self, *, shifts: bool = True) -> dict[str, Any]:
        """A copy of this rank's part, on the CPU. It does not communicate.

        Without shifts, or with ``shifts=False``, it is tiny and the same on all ranks. Shifts that were left out
        are learned anew, and under local steps a new round begins from the model's weights.
        """
        state: dict[str, Any] = {
            "format": checkpoint.FORMAT,
            "step": self._reducer.step_number,
            "world_size": self._everyone.size,
            "exchange": self.exchange,
            "layout": self._layout_name,
            "shapes": [list(shape) for shape in self._shapes],
            "auto": self.auto_choice or "",
            # Shifts that the next step will reset, or that a step has half moved, must not be saved as good.
            "has_shifts": shifts and bool(self.shifts()) and self._load_problem is None and not self._in_step,
        }
        if state["has_shifts"]:
            copies = {name: buffer.to("cpu", copy=True) for name, buffer in self.shifts().items()}
            state["ranks"] = {checkpoint.rank_key(self._everyone.rank, state): copies}
        elif shifts and not self.shifts():
            state |= checkpoint.room_for_shifts(self._everyone.rank, state, self._reducer)
        return state

    def gathered_state_dict(self) -> dict[str, Any]:
        """On rank 0, every rank's part in one dict that any rank can load. All ranks must call it.

        The others get ``state_dict(shifts=False)``. With shifts, each rank sends rank 0 about one model's worth of
        bytes. Without, all ranks have the whole state already.
        """
        if not self._votes and not self._unchecked:
            return self.state_dict()
        return checkpoint.gather(self.state_dict(), self._reducer, self._everyone, self._share, self._device)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this rank's part whole, or raise and change nothing. It does not communicate.

        If the ranks' shifts do not belong together, the next exchange resets them all, with one warning.
        Under local steps it also restores this rank's own weights, buffers and optimizer state.
        """
        reducer = self._reducer
        shifts = reducer.shifts if self.shifts() else reducer.new_shifts(checkpoint.has_shifts(state_dict))
        loaded = checkpoint.read(
            state_dict, self.state_dict(shifts=False), self._everyone.rank, shifts.by_name
        )
        shifts.load(loaded.shifts)
        reducer.shifts = shifts if loaded.shifts or self._wants_shifts() else reducer.new_shifts(wanted=False)
        reducer.step_number, self._load_problem, self._in_step = loaded.step, loaded.problem, False
        self._unchecked |= self._votes or bool(shifts.by_name)
        self._restart_tuner(loaded.auto_choice)
        self._follow_schedule()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle is the `state_dict`: a process group cannot be copied, but a DDP model can."""
        return dict, (self.state_dict(),)

    def _reduce(
        self, bucket: Bucket, values: Tensor, out: Tensor, *, first: bool, last: bool
    ) -> Future[Tensor]:
        """Average one bucket. Before a step's `first` bucket, the ranks make sure that they agree."""
        reducer, reduction = self._reducer, None
        if first:
            self._unchecked |= self._in_step and self._votes  # the last step failed halfway
            self._follow_schedule()
            reducer.begin_step(self.next_gradient)
            reducer.stamps_steps = not self._votes
            tuning = self._tuner is not None and self._tuner.choice is None
            some_rank_is_unchecked = self._start_vote(values.device)
            if not self._unchecked and not tuning and reducer.encodes_alone:  # encode while the vote travels
                reduction = reducer.encode(bucket, values, out, self.next_gradient)
            if some_rank_is_unchecked():
                self._compare_ranks()
                reduction = None  # the shifts or the step number may have changed
            if self._tuner and self._tuner.choice is None:
                reducer.use(compressors.get(self._tuner.next_setting(self._everyone.group, values.device)))
            reducer.tries_compressors = self._tuner is not None and self._tuner.choice is None
        reduction = reduction or reducer.encode(bucket, values, out, self.next_gradient)
        self._in_step = not last
        result = reducer.send(reduction)
        if last:
            reducer.end_step(self.next_gradient)
            reducer.complete()
        return result

    def _start_vote(self, device: torch.device) -> Callable[[], bool]:
        """With shifts, ranks on a CPU vote at every step, so it is safe for only some to load a state in mid-run.

        On a GPU each goes by its own state, since the answer would make the host wait.
        """
        if self._votes and device.type == "cpu" and self._everyone.size > 1:
            return agreement.start_vote(self._unchecked, self._everyone.group)
        return lambda: self._unchecked

    def _settings_to_compare(self) -> dict[str, Any]:
        reducer, sharded = self._reducer, is_sharded(self._trainable[0])  # shards may differ in shape
        rate = reducer.shift_rate(self.next_gradient.shift_rate).value
        changes = self._tuner or self._starts_fine  # so a rank that has loaded a state may be ahead
        return {
            "compressor": (reducer.settings.compressor or "the default") if changes else self.compressor.name,
            "reply_compressor": reducer.reply and reducer.reply.name,
            "seed": self.seed,
            "parameters": [f"{tuple(p.shape)} of {p.dtype}" for p in self._trainable],
            "overrides": {name: chosen.name for name, chosen in self._choices if chosen},
            "memory format": []
            if sharded
            else [part.width for held in reducer.contents for part in held.parts],
            "exchange": self.exchange,
            "layout": self._layout_name,
            "min_numel": reducer.settings.min_numel,
            "shift_rate": reducer.settings.shift_rate if changes else rate,
            "scaler": reducer.settings.active_scaler is not None,
            "the optimizer's seed": [optimizer.seed for optimizer in self._exact_optimizers],
        }

    def _compare_ranks(self) -> None:
        reducer, settings, wants_shifts = self._reducer, self._settings_to_compare(), self._wants_shifts()
        self._add_shifts_if(wants_shifts)  # one of our optimizers may have been built since
        fingerprint = agreement.fingerprint(reducer.shifts)
        mine = RankSummary(settings, reducer.step_number, fingerprint, self._load_problem, self.auto_choice)
        mine = mine._replace(share=self._share, weights=self._checksums_of_replica())
        mine = mine._replace(sketch=agreement.sketch(reducer) if any(fingerprint) else None)
        mine = mine._replace(holds_shifts=bool(self.shifts()), wants_shifts=wants_shifts)
        summaries = gather_objects(mine, self._everyone.group, self._device)
        agreement.check_settings(summaries)
        agreement.check_replicas(summaries)
        self._unchecked, self._load_problem = False, None
        reducer.step_number = max(summary.step for summary in summaries)
        self._restart_tuner(self.auto_choice if len({s.auto_choice for s in summaries}) == 1 else None)
        self._follow_schedule()
        had_shifts = any(summary.holds_shifts or summary.load_problem for summary in summaries)
        if had_shifts and (reason := agreement.reason_to_reset(summaries)):
            self._reset_shifts(reason, keep=any(summary.wants_shifts for summary in summaries))
        self._votes = bool(self.shifts() or self._tuner)
        if self._everyone.rank == 0:
            text = "Compressing gradients with %s by %s on %d ranks"
            logger.info(text, settings["compressor"], self.exchange, self.workers)

    def _reset_shifts(self, reason: str, keep: bool) -> None:
        self._add_shifts_if(keep)
        if keep:
            self._reducer.shifts.load(None)
            message = f"torch_acgd reset the shifts on all ranks: {reason}. They will be learned anew."
        else:
            self._reducer.shifts = self._reducer.new_shifts(wanted=False)
            message = f"torch_acgd dropped the shifts on all ranks: {reason}. These settings need none."
        warnings.warn(message, stacklevel=3)

    def _checksums_of_replica(self) -> list[int] | None:
        if not is_sharded(self._trainable[0]) or self._reducer.exchange_class.returns_shard:
            return None
        return checksums(local_part(parameter).detach().flatten() for parameter in self._trainable)

    def _restart_tuner(self, choice: str | None) -> None:
        if self._tuner:
            self._tuner = Tuner(choice)
            self._reducer.use(compressors.get(choice or DEFAULT_COMPRESSOR))


def _each_by_itself(parameters: Sequence[Tensor]) -> Flattened:
    tensors = [as_real(parameter) for parameter in parameters]
    return Flattened(tensors, [[Part(i, 0, t.numel(), width_in_memory(t))] for i, t in enumerate(tensors)])


def _check_optimizers(optimizer: Optimizers, trainable: set[Tensor]) -> None:
    if not trainable:
        raise ValueError("params holds no parameter that needs a gradient. Pass model.parameters().")
    stepped = {p for ours in our_optimizers(optimizer) for p in ours.all_parameters()}
    if stepped and stepped.isdisjoint(trainable):
        message = "optimizer holds none of this model's parameters. Build it from the model that you wrapped."
        warnings.warn(message, stacklevel=5)
    for ours in our_optimizers(optimizer, inside_zero=True):
        if ours.theoretical and any(hook_on(p) for p in set(ours.all_parameters()) - trainable):
            raise ValueError("A from_theory optimizer can serve only one hook. Wrap the models in one DDP.")
