"""Our files in or beside a checkpoint. Each rank writes its own state, so that none crosses the link.

Each file has the *stamp* of the save that wrote it, and so has the file that the trainer writes last. A file with
another stamp was left by another run, and is never used. Files from 39ad752 have no stamp.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from ..comm.communicator import Communicator

_RANK_FILE = "torch_acgd_rank_{}.pt"


def write(file: Path, entry: dict[str, Any], stamp: str) -> None:
    """A kill leaves the whole file or none."""
    file.parent.mkdir(parents=True, exist_ok=True)
    torch.save({**entry, "stamp": stamp}, partial := file.with_suffix(".partial"))
    partial.replace(file)


def read(file: Path, stamp: str | None) -> dict[str, Any] | None:
    """None if it is missing or belongs to another save."""
    if not file.exists():
        return None
    try:
        entry = torch.load(file, "cpu", weights_only=True, mmap=True)
        return entry if entry.pop("stamp", None) == stamp else None
    except Exception as error:  # torch's reader has many kinds
        raise ValueError(
            f"{file} is damaged or cut short. Copy it again, or resume from an earlier checkpoint. If you delete a "
            "rank's file, training goes on from this checkpoint, but not bit for bit."
        ) from error


def write_rank(folder: Path, rank: int, state: dict[str, Any], stamp: str) -> None:
    write(folder / _RANK_FILE.format(rank), state, stamp)


def read_rank(
    folder: Path, stamp: str | None, entry: dict[str, Any], comm: Communicator | None, node_size: int | None
) -> dict[str, Any] | None:
    """This worker's state, or else another's, or else that in the checkpoint's `entry`. All ranks must call it."""
    rank = comm.rank if comm else 0
    mine = (folder / _RANK_FILE.format(each) for each in (rank, rank - rank % (node_size or 1)))
    with failing_together(comm):
        own = next(filter(None, (read(file, stamp) for file in mine)), None)
        others = sorted(folder.glob(_RANK_FILE.format("*")))
        state = own or next(filter(None, (read(other, stamp) for other in others)), None)
    # The shards of a replica must all be at the same place in their round, and another rank's file may not say so.
    found = [own is None, state is not None and "shards" in state.get("rounds", {})]
    if all(map(any, zip(*(comm.all_gather_numbers(found) if comm else [found]), strict=True))):
        state = None
    if state is None and entry.get("has_ranks"):
        warnings.warn(
            f"torch_acgd: {folder} lacks a rank's file. Training goes on, but not bit for bit.", stacklevel=2
        )
    # The trainer loads rank 0's optimizer on all ranks. With rank 0's part, the state can tell that from an edit.
    if state and (parts := (entry.get("hook") or {}).get("rounds", {}).get("ranks")):
        state["rounds"]["ranks"] = parts | state["rounds"]["ranks"]
    return state or entry.get("hook")


@contextmanager
def failing_together(comm: Communicator | None) -> Iterator[None]:
    """A ValueError on any rank is raised on all, since the others would otherwise wait for that one."""
    problem = None
    try:
        yield
    except ValueError as error:
        problem = error
    texts = comm.all_gather_objects(problem and str(problem)) if comm else []
    if problem:
        raise problem
    for rank, text in enumerate(texts):
        if text:
            raise ValueError(f"Rank {rank} cannot resume: {text}")
