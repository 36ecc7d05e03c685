"""The ``"rounds"`` entry of a saved state.

It holds the counts `local_steps`, `number`, `steps` and `rounds`, and the flat `anchor` and `velocity`. `ranks[R]` has
that rank's `weights`, `buffers`, `optimizers`, place in the round, edits, and `flight`, the round that it has sent.
``shifts=False`` keeps only the counts. Under HSDP, the counts come with ``shards["S_of_N"]``, which holds such an
entry for each shard.
"""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..checkpoint import refusal
from ..utils.arguments import is_dense
from ..utils.shards import is_sharded, local_part, sharded_like
from .buffers import as_bytes, checksum
from .pending_sync import Outgoing
from .schedule import Rounds
from .status import RankStatus

Saved = dict[str, Any]
COUNTS = ("local_steps", "number", "steps", "rounds")


def save(rounds: Rounds, whole: bool) -> Saved:
    """Unless it is `whole`, it holds only counts."""
    length, anchor, weights, outgoing = rounds.length, rounds.anchor, rounds.weights, rounds.outgoing
    saved: Saved = dict(zip(COUNTS, (length.chosen, rounds.number, length.steps, length.rounds), strict=True))
    if not whole:
        return saved
    with weights.writing():
        mine = {
            "weights": _copy_to_cpu(weights.shards),
            "buffers": rounds.buffers.snapshot(),
            "optimizers": [_describe(optimizer) for optimizer in weights.optimizers],
            "steps": rounds.counter.begun,
            "accumulates": rounds.counter.accumulates,
            "at_anchor": rounds.at_anchor,
            "edited": sorted(weights.edited),
            "rebased": sorted(rounds.rebased),
            # An anchor that has followed an edit may differ from the other ranks' until a round mends that.
            "anchors": {index: _copy_to_cpu(anchor.point(index)) for index in _own_anchors(rounds)},
            "flight": outgoing and _copy_to_cpu([list(outgoing.status), outgoing.buffers, anchor.sent]),
        }
    shared = {"anchor": _copy_to_cpu(anchor.points), "velocity": _copy_to_cpu(anchor.velocity)}
    return {**saved, **shared, "ranks": {rounds.topology.receivers.rank: mine}}


def _own_anchors(rounds: Rounds) -> set[int]:
    flags = rounds.outgoing.status.anchors if rounds.outgoing else []
    return rounds.rebased | {index for index, flag in enumerate(flags) if flag % 2}


def _describe(optimizer: Optimizer) -> Saved:
    state = _convert(optimizer, optimizer.state_dict()["state"], _to_shard)
    return {"kind": _kind(optimizer), "state": _copy_to_cpu(state)}


def _convert(optimizer: Optimizer, state: Mapping[Any, Any], convert: Callable[[Tensor, Any], Any]) -> Saved:
    """Apply ``convert(parameter, value)`` to the state of sharded parameters. A replica's state is its own."""
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    sharded = {index: parameter for index, parameter in enumerate(parameters) if is_sharded(parameter)}
    return {
        key: {name: convert(sharded[key], value) for name, value in entry.items()}
        if key in sharded
        else entry
        for key, entry in state.items()
    }


def _to_shard(parameter: Tensor, value: Any) -> Any:
    return {"shard": local_part(value)} if is_sharded(value) and value.shape == parameter.shape else value


def _from_shard(parameter: Tensor, value: Any) -> Any:
    return (
        sharded_like(parameter, value["shard"].to(parameter.device)) if isinstance(value, Mapping) else value
    )


def _kind(optimizer: Optimizer) -> str:
    return f"{type(optimizer).__name__} {[len(group['params']) for group in optimizer.param_groups]}"


def _copy_to_cpu(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.detach().to("cpu", copy=True)
    if isinstance(item, Mapping):
        return {key: _copy_to_cpu(value) for key, value in item.items()}
    return [_copy_to_cpu(value) for value in item] if isinstance(item, list) else copy.deepcopy(item)


def gather(rounds: Rounds) -> Saved:
    """On rank 0, the parts of all ranks. The others get only the counts."""
    saved, comm = save(rounds, whole=True), rounds.topology.receivers
    parts = comm.gather(saved["ranks"][comm.rank])
    return {**saved, "ranks": dict(enumerate(parts))} if parts else save(rounds, whole=False)


def check(saved: Any, rounds: Rounds) -> None:
    """Raise unless `load` can take all of `saved`."""
    try:
        fits = all(isinstance(saved[name], int) and saved[name] >= 0 for name in COUNTS)
        if fits and saved.keys() != set(COUNTS):
            flats = [saved["anchor"], saved["velocity"]]
            fits = all(is_dense(flat, rounds.anchor.points.shape) and flat.isfinite().all() for flat in flats)
            parts = saved["ranks"].values()
            fits = fits and bool(parts) and all(_fits(part, rounds) for part in parts)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        fits = False
    if not fits:
        raise refusal(
            "its 'rounds' are damaged, or are for a model with other buffers or other frozen parameters"
        )


def _fits(part: Saved, rounds: Rounds) -> bool:
    parameters, buffers = rounds.weights.shards, [part["buffers"]]
    checks = [is_dense(x, p.shape) for x, p in zip(part["weights"], parameters, strict=True)]
    checks += [is_dense(x, rounds.anchor.point(index).shape) for index, x in part["anchors"].items()]
    checks += [index in range(len(parameters)) for index in part["edited"] + part["rebased"]]
    checks += [
        isinstance(part[name], int) and part[name] >= 0 for name in ("steps", "accumulates", "at_anchor")
    ]
    checks += [isinstance(o["kind"], str) and isinstance(o["state"], Mapping) for o in part["optimizers"]]
    if part["flight"]:
        fields, snapshot, sent = part["flight"]
        status = RankStatus(*fields)
        checks += [is_dense(sent, rounds.anchor.sent.shape), len(status.anchors) == len(parameters)]
        buffers.append(snapshot)
    for each in buffers:
        checks += [len(each) == len(rounds.buffers.names), *(b.dtype == torch.uint8 for b in each)]
    return all(checks)


class Loaded:
    """This rank's own weights, buffers and optimizer states, which a script may yet overwrite with rank 0's."""

    def __init__(self, saved: Saved, part: Saved, rounds: Rounds) -> None:
        self._part, self._rounds = _copy_to_cpu(part), rounds
        versions = [other["weights"] for other in saved["ranks"].values()]
        versions.append(rounds.anchor.views(saved["anchor"]))
        self._known = [self._fingerprint(weights) for weights in versions]

    def _fingerprint(self, weights: Any) -> list[int]:
        pairs = zip(weights, self._rounds.weights.shards, strict=True)
        return [checksum(as_bytes(x.to(parameter.dtype))) for x, parameter in pairs]

    def restore(self) -> None:
        weights, part = self._rounds.weights, self._part
        with weights.writing():
            for parameter, x in zip(weights.shards, part["weights"], strict=True):
                parameter.copy_(x)
            self._rounds.buffers.write(dict(enumerate(part["buffers"])))
            for optimizer, theirs in zip(weights.optimizers, part["optimizers"], strict=False):
                if theirs["kind"] == _kind(optimizer):  # its settings, such as the learning rate, stay
                    state = _convert(optimizer, _copy_to_cpu(theirs["state"]), _from_shard)
                    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
        weights.edited = set(part["edited"])

    def restore_again(self) -> None:
        """Call it before training goes on. Weights that do not come from this checkpoint were meant, and stay."""
        weights = self._rounds.weights
        with weights.writing():
            from_checkpoint = self._fingerprint(weights.shards) in self._known
        if from_checkpoint:
            self.restore()


def load(saved: Saved | None, world_size: int, rounds: Rounds) -> Loaded | None:
    """Take a state that has passed `check`, and was saved on `world_size` ranks.

    Without the ranks' parts, a new round begins from the weights that the model has at its next step.
    """
    length, anchor, rank = rounds.length, rounds.anchor, rounds.topology.receivers.rank
    saved = saved or dict.fromkeys(COUNTS, 0)
    parts = saved.get("ranks")
    if parts and (world_size != rounds.topology.receivers.size or rank not in parts):
        warnings.warn(
            f"torch_acgd: this state holds the local steps of {len(parts)} of {world_size} ranks, and was loaded on "
            f"{rounds.topology.receivers.size}. Training goes on from it, but not bit for bit.",
            stacklevel=3,
        )
    rounds.abandon_sync()
    rounds.counter.close()
    rounds.number, length.steps, length.rounds = saved["number"], saved["steps"], saved["rounds"]
    if length.automatic:
        length.chosen = saved["local_steps"]
        length.restart_probing()
    if not parts:
        rounds.counter.begun, rounds.at_anchor = 0, True
        rounds.rebased = set(range(len(anchor.offsets)))
        return None
    part = parts.get(rank) or list(parts.values())[rank % len(parts)]
    anchor.points.copy_(saved["anchor"])
    anchor.velocity.copy_(saved["velocity"])
    for index, point in part["anchors"].items():
        anchor.point(index).copy_(point)
    rounds.counter.begun, rounds.counter.accumulates = part["steps"], part["accumulates"]
    rounds.at_anchor, rounds.rebased = part["at_anchor"], set(part["rebased"])
    if part["flight"]:
        fields, buffers, sent = _copy_to_cpu(part["flight"])
        rounds.outgoing = Outgoing(RankStatus(*fields), buffers)
        anchor.sent.copy_(sent)
    loaded = Loaded(saved, part, rounds)
    loaded.restore()
    return loaded
