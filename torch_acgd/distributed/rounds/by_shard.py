"""Under HSDP each shard has rounds of its own, so a saved ``"rounds"`` holds their counts and an entry for each."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch.distributed as dist

from ..collectives import Members, on_device
from . import saved
from .saved import COUNTS, Saved
from .schedule import Rounds


def _key(shards: Members, rank: int | None = None) -> str:
    return f"{shards.rank if rank is None else rank}_of_{shards.size}"


def _counts(entry: Mapping[str, Any]) -> Saved:
    return {name: entry.get(name) for name in COUNTS}


def save(rounds: Rounds, whole: bool) -> Saved:
    mine = saved.save(rounds, whole)
    return {**_counts(mine), "shards": {_key(rounds.shards): mine}} if rounds.shards and whole else mine


def gather(rounds: Rounds) -> Saved:
    """The first replica collects from its counterparts, and its first rank from the other shards."""
    mine, shards = saved.gather(rounds), rounds.shards
    if not shards or rounds.reducer.rank > 0:
        return mine
    entries: Any = [None] * shards.size if shards.rank == 0 else None
    with on_device(rounds.anchor.points.device):
        dist.gather_object(mine, entries, group=shards.group, group_dst=0)
    found = {"shards": {_key(shards, rank): entry for rank, entry in enumerate(entries)}} if entries else {}
    return _counts(mine) | found


def select(entry: Any, world_size: int, rounds: Rounds) -> tuple[Any, int]:
    """This shard's part of a saved entry, and on how many ranks that shard was saved."""
    if not isinstance(entry, Mapping) or entry.keys() == set(COUNTS):
        return entry, world_size
    shards, found = rounds.shards, entry.get("shards")
    if not shards and found is None:
        return entry, world_size
    if shards and isinstance(found, Mapping) and _key(shards) in found:
        return found[_key(shards)], world_size // shards.size
    warnings.warn(
        "torch_acgd: this state holds the local steps of other shards. A new round begins from the model's weights.",
        stacklevel=3,
    )
    return _counts(entry), world_size
