"""The ``"rounds"`` entry of a saved state.

It holds the counts `local_steps`, `number`, `flatness`, `parted` and `steps` (before this round), and the flat `anchor`
and `velocity`. `ranks[R]` has that rank's `weights`, `buffers`, `optimizers`, place in the round, edits, and `flight`,
the round that it has sent. By index, it has its own `anchors`, the outer updates that are `owed`, the `estimates` that
have landed, the `frozen` parameters that changed, and any recent `norms` of clipped gradients. Its `fit` is for the
next estimate. Its `shifts`, and the samples for `parting`, are as those modules save them, and may be missing.
``shifts=False`` keeps only the counts. A gathered entry has only the first rank of each node.
Under HSDP, the counts come with ``shards["S_of_N"]``, which holds such an entry for each shard.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...comm.peers.status import FULL_FLATNESS, RankStatus
from ...utils import migrations
from ...utils.arguments import is_dense
from ...utils.nested import bytes_in, copy_to_cpu, holds_nan, with_integer_keys
from ...utils.shards import local_part
from ..checkpoint import refusal
from . import saved_optimizers
from .clipping import RECENT_NORMS
from .offer import Outgoing
from .outer_step import FIRST_FIT, Fit
from .rounds import Rounds

Saved = dict[str, Any]
_COUNTS = ("local_steps", "number", "steps", "flatness", "parted")
_INDEX_SETS = ("rebased", "replaced", "repaired")
_BY_INDEX = ("anchors", "owed", "estimates", "frozen")


def save(rounds: Rounds, whole: bool) -> Saved:
    """Unless it is `whole`, it holds only counts."""
    if not whole:
        return _counts(rounds)
    mine, shards = _entry(rounds, {rounds.topology.receivers.rank: _own_part(rounds)}), rounds.topology.shards
    return _counts(rounds) | {"shards": {f"{shards.rank}_of_{shards.size}": mine}} if shards else mine


def gather(rounds: Rounds) -> Saved:
    """On rank 0, the parts of all workers. The others get only the counts."""
    rounds.peers.agree_to_gather()
    comm, shards = rounds.topology.receivers, rounds.topology.shards
    own = _own_part(rounds) if comm.rank == _first_of_node(rounds) else None
    if not (parts := comm.gather(own)):
        rounds.meter.add("bytes_sent", bytes_in(own))
        return _counts(rounds)
    mine = _entry(rounds, {rank: part for rank, part in enumerate(parts) if part})
    if not shards:
        return mine
    entries = {f"{rank}_of_{shards.size}": entry for rank, entry in enumerate(shards.gather(mine))}
    return _counts(rounds) | ({"shards": entries} if entries else {})


def _first_of_node(rounds: Rounds) -> int:
    """The ranks of a node take the same steps, so this rank's part serves them all."""
    nodes = rounds.topology.nodes
    return rounds.topology.receivers.rank - (nodes.rank if nodes else 0)


def _counts(rounds: Rounds) -> Saved:
    counts = rounds.plan.length, rounds.number, rounds.counter.round_start, rounds.rule.flatness
    return dict(zip(_COUNTS, (*counts, int(rounds.parting.has_parted)), strict=True))


def _entry(rounds: Rounds, parts: dict[int, Saved]) -> Saved:
    shared = copy_to_cpu({"anchor": rounds.anchor.points, "velocity": rounds.anchor.velocity})
    return {**_counts(rounds), **shared, "ranks": parts}


def recover_if_spoiled(rounds: Rounds) -> None:
    """A load refuses NaN. So a rank whose weights or moments hold one gives up its progress before it saves."""
    anchor, weights = rounds.anchor, rounds.weights
    with weights.writing():
        states = [state for optimizer in weights.optimizers for state in optimizer.state.values()]
        moments = [
            local_part(value) for state in states for value in state.values() if torch.is_tensor(value)
        ]
        if not holds_nan([weights.shards, moments]):
            return
        for index, point in enumerate(anchor.point_views):
            weights.put(index, slice(None), anchor.as_sent(index) if rounds.outgoing else point, shared=True)
        weights.clear_spoiled_state()
        rounds.watch.load({})
    rounds.owed = set()
    rounds.estimate.load({})
    rounds.warn_of_overflow("gives up its progress, so that the checkpoint can be loaded")


def _own_part(rounds: Rounds) -> Saved:
    anchor, weights, outgoing, frozen = rounds.anchor, rounds.weights, rounds.outgoing, rounds.frozen.shards
    with weights.writing():
        live = {
            "weights": weights.shards,
            "steps": rounds.counter.begun,
            "accumulates": rounds.counter.accumulates,
            "at_anchor": rounds.at_anchor,
            "watch": rounds.watch.saved(),
            **{name: sorted(getattr(rounds, name)) for name in _INDEX_SETS},
            # An anchor that has followed an edit may differ from the other ranks' until a round mends that.
            "anchors": {index: anchor.point_views[index] for index in rounds.rebased},
            "owed": {index: anchor.sent_views[index] for index in rounds.owed},
            "estimates": rounds.estimate.taken,
            "fit": list(rounds.rule.fit),
            "frozen": {index: frozen[index] for index in rounds.frozen.changed()},
            "norms": rounds.clipping.norms,
            "flight": outgoing
            and {**outgoing._asdict(), "status": outgoing.status._asdict(), "sent": anchor.sent},
            "shifts": rounds.shifts.saved(),
            "parting": rounds.parting.saved(),
        }
        optimizers = saved_optimizers.save(weights)
        return {**copy_to_cpu(live), "buffers": rounds.buffers.snapshot(), "optimizers": optimizers}


def checked(state: Saved, rounds: Rounds) -> Saved:
    """This rank's or shard's entry of a whole `state`, in today's form. It raises unless `load` can take all of it."""
    if "rounds" not in state:
        flatness = state.get("start", {}).get("flatness", 0)
        return dict(zip(_COUNTS, (0, state["steps"], state["steps"], flatness, 0), strict=True))
    try:
        saved, world_size = _own_shard(state["rounds"], state["world_size"], rounds)
        saved = with_integer_keys(saved)
        for part in saved.get("ranks", {}).values():  # torch.distributed.checkpoint leaves empty dicts out
            for owner, name in (
                *((part, name) for name in (*_BY_INDEX, "norms", "shifts", "parting")),
                *((o, "state") for o in part["optimizers"]),
            ):
                owner.setdefault(name, {})
        if state["format"] == 1:
            saved = migrations.rounds(saved, FULL_FLATNESS)
        fits = all(isinstance(saved[name], int) and saved[name] >= 0 for name in _COUNTS)
        fits = fits and saved["flatness"] <= FULL_FLATNESS
        if fits and saved.keys() != set(_COUNTS):
            anchor, velocity, parts = saved["anchor"], saved["velocity"], saved["ranks"].values()
            fits = all(is_dense(flat, rounds.anchor.points.shape) for flat in (anchor, velocity))
            fits = fits and not anchor.isnan().any() and bool(velocity.isfinite().all())
            fits = (
                fits
                and bool(parts)
                and all(_fits(part, rounds.anchor.views(anchor), rounds) for part in parts)
            )
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        fits = False
    if not fits:
        raise refusal(
            "its 'rounds' are damaged or not finite, or are for a model with other buffers or other frozen parameters"
        )
    comm, parts = rounds.topology.receivers, saved.get("ranks")
    if parts and (world_size != comm.size or not parts.keys() & {comm.rank, _first_of_node(rounds)}):
        warnings.warn(
            f"torch_acgd: this state holds the local steps of {len(parts)} of {world_size} ranks, and was loaded on "
            f"{comm.size}. Training goes on from it, but not bit for bit.",
            stacklevel=3,
        )
        for part in parts.values():  # they add up to zero only on the ranks that saved them
            part["shifts"] = {}
    return saved


def _own_shard(entry: Mapping[str, Any], world_size: int, rounds: Rounds) -> tuple[Any, int]:
    """This shard's part of a saved entry, and on how many ranks that shard was saved."""
    shards, found = rounds.topology.shards, entry.get("shards", {})
    if not (found or (shards and "ranks" in entry)):
        return entry, world_size
    if shards and (key := f"{shards.rank}_of_{shards.size}") in found:
        return found[key], world_size // shards.size
    warnings.warn(
        "torch_acgd: this state holds the local steps of other shards. A new round begins from the model's weights.",
        stacklevel=4,
    )
    return {name: entry[name] for name in _COUNTS if name in entry}, world_size


def _fits(part: Saved, points: Sequence[Tensor], rounds: Rounds) -> bool:
    parameters, buffers = rounds.weights.shards, [part["buffers"]]
    checks = [is_dense(x, p.shape) for x, p in zip(part["weights"], parameters, strict=True)]
    for name, tensors in zip(_BY_INDEX, (points, points, points, rounds.frozen.shards), strict=True):
        checks += [is_dense(x, tensors[index].shape) for index, x in part[name].items()]
    checks += [is_dense(x, (RECENT_NORMS,)) and bool(x.isfinite().all()) for x in part["norms"].values()]
    checks += [x.shape == rounds.watch.state[name].shape for name, x in part["watch"].items()]
    checks += [index in range(len(parameters)) for name in _INDEX_SETS for index in part[name]]
    checks += [
        isinstance(part[name], int) and part[name] >= 0 for name in ("steps", "accumulates", "at_anchor")
    ]
    checks += [isinstance(x, float) and math.isfinite(x) for x in Fit(*part["fit"])]
    checks += [rounds.shifts.fits(part["shifts"]), rounds.parting.fits(part["parting"])]
    checks += map(saved_optimizers.fits, part["optimizers"])
    if flight := part["flight"]:
        status = RankStatus(**flight["status"])
        checks += [is_dense(flight["sent"], rounds.anchor.sent.shape), len(status.anchors) == len(parameters)]
        checks += [isinstance(number, int) for number in status.numbers()]
        checks += [flight["notes"].dtype == torch.uint8, flight["notes"].dim() == 1]
        buffers.append(flight["buffers"])
    for each in buffers:
        checks += [len(each) == len(rounds.buffers.names), *(b.dtype == torch.uint8 for b in each)]
    names = "weights", "anchors", "owed", "estimates", "flight"
    return all(checks) and not holds_nan([part[name] for name in names])


class Loaded:
    """This rank's own weights, buffers and optimizer states, which a script may yet overwrite with another rank's."""

    def __init__(self, saved: Saved, part: Saved, rounds: Rounds) -> None:
        self._own, self._all, self._rounds = copy_to_cpu(part), list(saved["ranks"].values()), rounds
        self._anchors = rounds.anchor.views(saved["anchor"])  # trainers export these

    def restore(self) -> None:
        rounds, own = self._rounds, self._own
        with rounds.weights.writing():
            for parameter, x in zip(rounds.weights.shards, own["weights"], strict=True):
                parameter.copy_(x)
            rounds.frozen.write(own["frozen"])
            rounds.buffers.write(dict(enumerate(own["buffers"])))
            self._restore_optimizers()
            rounds.watch.load(own["watch"])
            if rounds.at_anchor or rounds.counter.begun == 1:
                rounds.watch.look_closely(rounds.watch.everything)

    def restore_again(self) -> None:
        """Call it before training goes on. It keeps the tensors that the user has loaded from elsewhere."""
        rounds, own, restored = self._rounds, self._own, False
        with rounds.weights.writing():
            for index, parameter in enumerate(rounds.weights.shards):
                if _is_one_of(parameter, [*self._versions("weights", index), self._anchors[index]]):
                    parameter.copy_(own["weights"][index])
                    restored = True
            for index, x in own["frozen"].items():
                if _is_one_of(parameter := rounds.frozen.shards[index], self._versions("frozen", index)):
                    parameter.copy_(x)
            live = enumerate(rounds.buffers.snapshot())
            rounds.buffers.write(
                {i: own["buffers"][i] for i, b in live if _is_one_of(b, self._versions("buffers", i))}
            )
            if restored:
                self._restore_optimizers()

    def _versions(self, name: str, index: int) -> list[Tensor]:
        return [part[name][index] for part in self._all if name != "frozen" or index in part[name]]

    def _restore_optimizers(self) -> None:
        all_ranks = [part["optimizers"] for part in self._all]
        saved_optimizers.restore(self._rounds.weights, self._own["optimizers"], all_ranks)


def _is_one_of(tensor: Tensor, versions: Sequence[Tensor]) -> bool:
    live = tensor.detach().cpu().flatten()
    found = (version.to(live).flatten() for version in versions if version.numel() == len(live))
    return any(torch.allclose(live, version, rtol=0, atol=0, equal_nan=True) for version in found)


def load(saved: Saved, steps: int, rounds: Rounds) -> Loaded | None:
    """Take an entry that `checked` has returned, from a run of so many `steps`.

    Without the ranks' parts, a new round begins from the weights that the model has at its next step.
    """
    anchor, first = rounds.anchor, _first_of_node(rounds)
    rank, worker = rounds.topology.receivers.rank, rounds.topology.across.rank
    rounds.abandon_flight()
    if saved["number"] != rounds.number:  # peers that have ended their run did so on another anchor
        rounds.ending = None
    rounds.number, rounds.rule.flatness = saved["number"], saved["flatness"]
    parts = saved.get("ranks")
    part = parts and (parts.get(rank) or parts.get(first) or list(parts.values())[worker % len(parts)])
    rounds.shifts.load(part["shifts"] if part else {})
    rounds.parting.load(part["parting"] if part else {"is_first": not saved["local_steps"]})
    rounds.parting.has_parted = bool(saved["parted"])
    rounds.follow_policy()
    rounds.clock.restart()
    if not part:
        rounds.counter.go_to(steps)
        rounds.clipping.norms, rounds.rule.fit = {}, FIRST_FIT
        rounds.start_from_the_weights()
        return None
    rounds.clipping.norms, rounds.rule.fit = copy_to_cpu(part["norms"]), Fit(*part["fit"])
    anchor.points.copy_(saved["anchor"])
    anchor.velocity.copy_(saved["velocity"])
    for name, views in (("anchors", anchor.point_views), ("owed", anchor.sent_views)):
        for index, values in part[name].items():
            views[index].copy_(values)
    rounds.counter.go_to(saved["steps"] + part["steps"], begun=part["steps"])
    rounds.counter.accumulates, rounds.at_anchor = part["accumulates"], part["at_anchor"]
    rounds.owed, rounds.frozen.loaded = set(part["owed"]), set(part["frozen"])
    for name in _INDEX_SETS:
        setattr(rounds, name, set(part[name]))
    if flight := part["flight"]:
        rounds.outgoing = Outgoing(
            RankStatus(**flight["status"]), *copy_to_cpu([flight["buffers"], flight["notes"]])
        )
        anchor.sent.copy_(flight["sent"])
        rounds.estimate.load(part["estimates"])
    loaded = Loaded(saved, part, rounds)
    loaded.restore()
    return loaded
