"""Under HSDP each shard has rounds of its own, so a saved ``"rounds"`` holds their counts and an entry for each."""

import warnings
from collections.abc import Mapping
from typing import Any

from ...comm.communicator import Communicator
from . import checkpoint
from .checkpoint import COUNTS, Saved
from .rounds import Rounds


def _key(shards: Communicator, rank: int | None = None) -> str:
    return f"{shards.rank if rank is None else rank}_of_{shards.size}"


def _counts(entry: Mapping[str, Any]) -> Saved:
    return {name: entry[name] for name in COUNTS if name in entry}


def save(rounds: Rounds, whole: bool) -> Saved:
    mine, shards = checkpoint.save(rounds, whole), rounds.topology.shards
    return {**_counts(mine), "shards": {_key(shards): mine}} if shards and whole else mine


def gather(rounds: Rounds) -> Saved:
    """The first replica collects from its counterparts, and its first rank from the other shards."""
    mine, shards = checkpoint.gather(rounds), rounds.topology.shards
    if not shards or rounds.topology.across.rank > 0:
        return mine
    entries = shards.gather(mine)
    found = {"shards": {_key(shards, rank): entry for rank, entry in enumerate(entries)}} if entries else {}
    return _counts(mine) | found


def select(entry: Any, world_size: int, rounds: Rounds) -> tuple[Any, int]:
    """This shard's part of a saved entry, and on how many ranks that shard was saved."""
    if not isinstance(entry, Mapping) or entry.keys() <= set(COUNTS):
        return entry, world_size
    shards, found = rounds.topology.shards, entry.get("shards")
    if not shards and found is None:
        return entry, world_size
    if shards and isinstance(found, Mapping) and _key(shards) in found:
        return found[_key(shards)], world_size // shards.size
    warnings.warn(
        "torch_acgd: this state holds the local steps of other shards. A new round begins from the model's weights.",
        stacklevel=3,
    )
    return _counts(entry), world_size
