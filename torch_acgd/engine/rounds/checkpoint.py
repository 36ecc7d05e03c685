"""The ``"rounds"`` entry of a saved state.

It holds the counts `local_steps`, `number`, `steps`, `rounds` and `flatness`, and the flat `anchor` and `velocity`.
`ranks[R]` has that rank's `weights`, `buffers`, `optimizers`, place in the round, edits, and `flight`, the round that
it has sent. By index, it has its own `anchors`, the moves that are `owed`, the `frozen` parameters that changed, and
any recent `norms` of clipped gradients. ``shifts=False`` keeps only the counts. Under HSDP, the counts come with
``shards["S_of_N"]``, which holds such an entry for each shard.
"""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...comm.peers.flight import Outgoing
from ...comm.peers.status import FULL_FLATNESS, RankStatus
from ...utils import migrations
from ...utils.arguments import is_dense
from ...utils.nested import copy_to_cpu, outline, with_integer_keys
from ..checkpoint import refusal
from . import saved_optimizers
from .clipping import RECENT_NORMS
from .rounds import Rounds

Saved = dict[str, Any]
COUNTS = ("local_steps", "number", "steps", "rounds", "flatness")
_INDEX_SETS = ("rebased", "replaced", "repaired")
_BY_INDEX = ("anchors", "owed", "frozen")


def save(rounds: Rounds, whole: bool) -> Saved:
    """Unless it is `whole`, it holds only counts."""
    length, anchor = rounds.length, rounds.anchor
    counts = length.whole, rounds.number, length.steps, length.rounds, rounds.rule.flatness
    saved: Saved = dict(zip(COUNTS, counts, strict=True))
    if not whole:
        return saved
    shared = copy_to_cpu({"anchor": anchor.points, "velocity": anchor.velocity})
    return {**saved, **shared, "ranks": {rounds.topology.receivers.rank: _own_part(rounds)}}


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
            "frozen": {index: frozen[index] for index in rounds.frozen.changed()},
            "norms": rounds.clipped.norms,
            "flight": outgoing and [list(outgoing.status), outgoing.buffers, anchor.sent],
        }
        optimizers = [saved_optimizers.save(optimizer) for optimizer in weights.optimizers]
        return {**copy_to_cpu(live), "buffers": rounds.buffers.snapshot(), "optimizers": optimizers}


def gather(rounds: Rounds) -> Saved:
    """On rank 0, the parts of all ranks. The others get only the counts."""
    comm = rounds.topology.receivers
    if comm.rank > 0:
        comm.gather(_own_part(rounds))
        return save(rounds, whole=False)
    saved = save(rounds, whole=True)
    return {**saved, "ranks": dict(enumerate(comm.gather(saved["ranks"][0])))}


def checked(saved: Any, rounds: Rounds) -> Saved:
    """`saved` in today's form. It raises unless `load` can take all of it."""
    try:
        saved = with_integer_keys(saved)
        for part in saved.get("ranks", {}).values():  # torch.distributed.checkpoint leaves empty dicts out
            for owner, name in (
                *((part, name) for name in (*_BY_INDEX, "norms")),
                *((o, "state") for o in part["optimizers"]),
            ):
                owner.setdefault(name, {})
        saved = migrations.rounds(saved, FULL_FLATNESS, outline)
        fits = all(isinstance(saved[name], int) and saved[name] >= 0 for name in COUNTS)
        fits = fits and saved["flatness"] <= FULL_FLATNESS
        if fits and saved.keys() != set(COUNTS):
            anchor, velocity, parts = saved["anchor"], saved["velocity"], saved["ranks"].values()
            fits = all(is_dense(flat, rounds.anchor.points.shape) for flat in (anchor, velocity))
            fits = fits and not anchor.isnan().any() and bool(velocity.isfinite().all())
            fits = fits and bool(parts) and all(_fits(part, rounds) for part in parts)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        fits = False
    if not fits:
        raise refusal(
            "its 'rounds' are damaged, or are for a model with other buffers or other frozen parameters"
        )
    return saved


def _fits(part: Saved, rounds: Rounds) -> bool:
    parameters, points, buffers = rounds.weights.shards, rounds.anchor.point_views, [part["buffers"]]
    checks = [is_dense(x, p.shape) for x, p in zip(part["weights"], parameters, strict=True)]
    for name, tensors in zip(_BY_INDEX, (points, points, rounds.frozen.shards), strict=True):
        checks += [is_dense(x, tensors[index].shape) for index, x in part[name].items()]
    checks += [is_dense(x, (RECENT_NORMS,)) and bool(x.isfinite().all()) for x in part["norms"].values()]
    checks += [x.shape == rounds.watch.state[name].shape for name, x in part["watch"].items()]
    checks += [index in range(len(parameters)) for name in _INDEX_SETS for index in part[name]]
    checks += [
        isinstance(part[name], int) and part[name] >= 0 for name in ("steps", "accumulates", "at_anchor")
    ]
    checks += map(saved_optimizers.fits, part["optimizers"])
    if part["flight"]:
        fields, snapshot, sent = part["flight"]
        status = RankStatus(*fields)
        checks += [is_dense(sent, rounds.anchor.sent.shape), len(status.anchors) == len(parameters)]
        checks += [isinstance(number, int) for number in status.numbers()]
        buffers.append(snapshot)
    for each in buffers:
        checks += [len(each) == len(rounds.buffers.names), *(b.dtype == torch.uint8 for b in each)]
    return all(checks)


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
            for index, x in own["frozen"].items():
                rounds.frozen.shards[index].copy_(x)
            rounds.buffers.write(dict(enumerate(own["buffers"])))
            self._restore_optimizers()
            rounds.watch.load(own["watch"])

    def restore_again(self) -> None:
        """Call it before training goes on. A tensor that does not come from this checkpoint was meant, and stays."""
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
        by_rank: Iterable[Sequence[Saved]] = zip(*(part["optimizers"] for part in self._all), strict=False)
        for optimizer, own, all_ranks in zip(
            self._rounds.weights.optimizers, self._own["optimizers"], by_rank, strict=False
        ):
            saved_optimizers.restore(optimizer, own, all_ranks)


def _is_one_of(tensor: Tensor, versions: Sequence[Tensor]) -> bool:
    live = tensor.detach().cpu().flatten()
    found = (version.to(live).flatten() for version in versions if version.numel() == len(live))
    return any(torch.allclose(live, version, rtol=0, atol=0, equal_nan=True) for version in found)


def load(saved: Saved | None, world_size: int, rounds: Rounds) -> Loaded | None:
    """Take a state that `checked` has returned, and that was saved on `world_size` ranks.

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
    rounds.rule.flatness = saved["flatness"]
    rounds.clock.restart()
    if length.planner:
        length.whole = max(length.planner.shortest, saved["local_steps"])
    if not parts:
        rounds.clipped.norms = {}
        rounds.start_from_the_weights()
        return None
    part = parts.get(rank) or list(parts.values())[rank % len(parts)]
    rounds.clipped.norms = copy_to_cpu(part["norms"])
    anchor.points.copy_(saved["anchor"])
    anchor.velocity.copy_(saved["velocity"])
    for name, views in (("anchors", anchor.point_views), ("owed", anchor.sent_views)):
        for index, values in part[name].items():
            views[index].copy_(values)
    rounds.counter.begun, rounds.counter.accumulates = part["steps"], part["accumulates"]
    rounds.at_anchor, rounds.owed, rounds.frozen.loaded = (
        part["at_anchor"],
        set(part["owed"]),
        set(part["frozen"]),
    )
    for name in _INDEX_SETS:
        setattr(rounds, name, set(part[name]))
    if part["flight"]:
        fields, buffers, sent = copy_to_cpu(part["flight"])
        rounds.outgoing = Outgoing(RankStatus(*fields), buffers)
        anchor.sent.copy_(sent)
    loaded = Loaded(saved, part, rounds)
    loaded.restore()
    return loaded
