"""What we add to a checkpoint of Hugging Face's Trainer, and the choice of the checkpoint to resume.

The Trainer writes `trainer_state.json` last, and only then deletes older checkpoints. That file carries our stamp.
"""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from ..comm.communicator import Communicator
from . import rank_files
from .fit import Fit

logger = logging.getLogger("torch_acgd")
_SHARED_FILE, _KEY = "torch_acgd.pt", "torch_acgd"
_WRITES = "should_save_on_this_rank"
_NOT_SHARED = (
    "The ranks do not see the same checkpoints. If the machines have a disk each, train with save_on_each_node=True, "
    "and give each machine the same node rank when you resume."
)


def is_checkpoint(folder: str | None, step: int) -> bool:
    return Path(folder or "").name == f"{PREFIX_CHECKPOINT_DIR}-{step}"


@contextmanager
def writing_the_model(folder: Path, trainer: Any) -> Iterator[None]:
    """A folder that is written anew does not count as a whole checkpoint until that is done.

    In transformers 5.27 only rank 0 writes a model's weights, so a second machine could not resume from its own disk.
    """
    args = trainer.args
    if args.should_save:
        (folder / TRAINER_STATE_NAME).unlink(missing_ok=True)
    models = [m for m in trainer.model.modules() if args.save_on_each_node and hasattr(m, _WRITES)]
    for model in models:
        vars(model)[_WRITES] = lambda is_main_process: is_main_process and args.should_save
    try:
        yield
    finally:
        for model in models:
            del vars(model)[_WRITES]


def save(folder: Path, trainer: Any, fit: Fit, save_shifts: bool) -> None:
    """All ranks must call it."""
    stamp, args = fit.new_stamp(), trainer.args
    if has_ranks := fit.state is not None and save_shifts:
        fit.write_rank_file(folder, stamp)
    hook_state = fit.state_beside_files(whole=has_ranks and args.should_save)
    shared = fit.weights.checkpoint(trainer.model, hook_state, keep=args.should_save)
    if args.should_save:
        rank_files.write(folder / _SHARED_FILE, shared | {"has_ranks": has_ranks}, stamp)
    trainer.state.stateful_callbacks[_KEY] = {"stamp": stamp, "step": trainer.state.global_step}


def _trainer_state(folder: Path) -> dict[str, Any] | None:
    try:
        return json.loads((folder / TRAINER_STATE_NAME).read_bytes())
    except (OSError, ValueError):
        return None


def latest(output: Path, comm: Communicator | None) -> Path:
    """The last checkpoint that is whole for all ranks, which must all call it."""
    folders = [f for f in output.glob("*") if re.fullmatch(rf"{PREFIX_CHECKPOINT_DIR}-\d+", f.name)]
    folders.sort(key=lambda folder: int(folder.name.rpartition("-")[2]))
    mine = {folder.name for folder in folders if _trainer_state(folder)}
    by_rank = comm.all_gather_objects(mine) if comm else [mine]
    if not (whole := [folder for folder in folders if all(folder.name in names for names in by_rank)]):
        raise ValueError(
            _NOT_SHARED if any(by_rank) else f"No valid checkpoint found in output directory ({output})"
        )
    if whole[-1] != folders[-1]:
        logger.warning("torch_acgd: %s was not saved to the end, so %s is resumed.", folders[-1], whole[-1])
    return whole[-1]


def load(folder: Path, comm: Communicator | None, node_size: int | None) -> dict[str, Any] | None:
    """The shared entry with this rank's state as its `hook`, or None if the checkpoint was saved without us.

    All ranks must call it.
    """
    with rank_files.failing_together(comm):
        shared, stamp = _shared_entry(folder, comm.rank if comm else 0)
    hook_state = rank_files.read_rank(folder, stamp, shared or {}, comm, node_size)
    return shared and shared | {"hook": hook_state}


def _shared_entry(folder: Path, rank: int) -> tuple[dict[str, Any] | None, str | None]:
    if (state := _trainer_state(folder)) is None:
        problem = f"{folder / TRAINER_STATE_NAME} is missing or damaged. Resume from an earlier checkpoint."
        raise ValueError(f"{problem} {_NOT_SHARED}" if rank else problem)
    # A run that resumed without us carries the entry of an earlier step along.
    entry = (state.get("stateful_callbacks") or {}).get(_KEY, {})
    stamp = entry["stamp"] if entry.get("step") == state["global_step"] else None
    if (shared := rank_files.read(folder / _SHARED_FILE, stamp)) is None and stamp:
        raise ValueError(
            f"{folder / _SHARED_FILE} is missing, or from another run. Resume an earlier checkpoint."
        )
    return shared, stamp
