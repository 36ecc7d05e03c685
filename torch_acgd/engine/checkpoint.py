"""Format 2 of what `RankState.state_dict` returns. `utils/migrations.py` turns format 1 into it.

| Key | Holds |
| --- | --- |
| `format` | 2 |
| `steps` | the steps of the whole run |
| `step` | the number of the next message, which seeds the compressors; under FSDP2, each unit's message counts |
| `world_size`, `exchange`, `layout` | what the shifts were laid out for |
| `shapes` | the shape of each parameter, in the model's order |
| `auto` | the compressor that "auto" has chosen, or "" |
| `timings` | what that choice rests on; see `policy/timings.py`. It may be empty or missing. |
| `delay` | the delay that "auto" has chosen for its rounds. It may be missing. |
| `start` | only under ``local_steps="auto"``: the `flatness` with which rounds begin. It may be empty or missing. |
| `totals` | the sums in this rank's `stats`. It may be empty or missing. |
| `has_shifts`, `ranks` | whether there are shifts, and each rank's |
| `rounds` | only in rounds of local steps; see `rounds/checkpoint.py` |

A rank's key in `ranks` is "rank_R_of_N_C", where C is the CRC-32 of "{exchange} {layout}" in hex. It holds flat
tensors: `own_K` is h_i, `mean_K` is h (under two stages and FSDP2, this rank's share) and `downlink_K` is the reply's
shift. K counts devices and dtypes, or sharded modules. Under DDP, the parameters that have shifts lie in them in
order, each padded to a multiple of 16. With `node_size`, only this rank's shares do.

`optim/saved.py` describes the optimizers' format, and `integrations/fit.py` that of the callbacks.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from .. import compressors
from ..comm.meter import are_totals
from ..comm.peers.status import FULL_FLATNESS
from ..utils import compat, migrations
from ..utils.arguments import check_format
from ..utils.nested import from_paths
from .policy.timings import are_timings
from .wrappers import Wrapper

FORMAT = 2
_FIELDS = {"step": int, "world_size": int, "exchange": str, "shapes": list, "has_shifts": bool, "auto": str}


def refusal(problem: str) -> ValueError:
    return ValueError(
        f"Cannot load this compression state: {problem}. Nothing was changed. "
        "Load a complete state_dict() that was saved from the same model."
    )


def checked(saved: Any, wrapper: Wrapper, compressor: str) -> dict[str, Any]:
    """`saved` in today's format. It raises unless that is a state of this model, whose own `compressor` is named."""
    if not isinstance(saved, Mapping) or not isinstance(saved.get("format"), int):
        raise refusal("it has no format number, so it is not one")
    check_format("compression state", saved["format"], FORMAT)
    if damaged := [name for name, kind in _FIELDS.items() if not isinstance(saved.get(name), kind)]:
        raise refusal(f"{damaged} are missing or damaged")
    saved = {**saved, "timings": migrations.timings(saved.get("timings", {}), saved["format"])}
    if not (are_totals(saved.get("totals", {})) and are_timings(saved["timings"])):
        raise refusal("its 'totals' or 'timings' are damaged")
    try:
        trainable = [list(parameter.shape) for parameter in wrapper.trainable]
        saved = migrations.state(saved, wrapper.shapes, trainable, wrapper.units)
    except (KeyError, TypeError, AttributeError):
        raise refusal("its 'rounds' are damaged") from None
    counts = saved["format"] - 1, saved["step"], saved.get("steps"), saved["world_size"] - 1
    if not all(isinstance(count, int) and count >= 0 for count in counts):
        raise refusal("its 'format', 'step', 'steps' or 'world_size' is impossible")
    if not (isinstance(delay := saved.get("delay", 1), int) and delay > 0):
        raise refusal("its 'delay' is impossible")
    if saved.get("start", {}) not in ({}, *({"flatness": value} for value in range(FULL_FLATNESS + 1))):
        raise refusal("its 'start' is damaged")
    if len(saved["shapes"]) != len(wrapper.shapes):
        raise refusal(f"it is for a model of {len(saved['shapes'])} parameters, not {len(wrapper.shapes)}")
    for index, (theirs, ours) in enumerate(zip(saved["shapes"], wrapper.shapes, strict=True)):
        if not isinstance(theirs, list) or repr(theirs) != repr(ours):
            raise refusal(f"its parameter {index} has shape {theirs}, not {ours}")
    try:  # the run that saved it may have had another compressor, which stays until "auto" times its steps again
        choice = saved["auto"] if saved["auto"] in ("", compressor) else compressors.get(saved["auto"]).name
    except ValueError:
        raise refusal(f"its 'auto' is {saved['auto']!r}, which names no compressor") from None
    return {**saved, "auto": choice}


def room_to_load(own: dict[str, Any], rank: int) -> dict[str, Any]:
    """What `state_dict` returns. That is `own`, unless torch.distributed.checkpoint is about to load into it.

    That library loads only what there is room for. So it then gets empty tensors in the shape of the stored state.
    """
    if not (loading := compat.being_loaded()):
        return own
    metadata, key = loading
    paths = {flat: path for flat, path in metadata.planner_data.items() if path[0] == key}
    starts = [path[:-1] for path in paths.values() if path[-1] == "has_shifts"]
    if len(starts) > 1:  # the script's own object holds several states, and any of them may be this one
        stored = {
            path[len(start)] for start in starts for path in paths.values() if path[: len(start)] == start
        }
        return {name: entry for name, entry in own.items() if name in stored}
    if not starts:
        return own
    depth, entries = len(starts[0]), {}
    for flat, path in paths.items():
        within, entry = path[depth:], metadata.state_dict_metadata[flat]
        if path[:depth] == starts[0] and (within[0] != "ranks" or within[1].startswith(f"rank_{rank}_of_")):
            is_tensor = hasattr(entry, "size")
            entries[within] = (
                torch.empty(entry.size, dtype=entry.properties.dtype, device="cpu") if is_tensor else None
            )
    return from_paths(entries)


def warn_of_dropped_shifts(saved: dict[str, Any]) -> None:
    if saved["has_shifts"]:
        reason = f"they were saved on {saved['world_size']} ranks and loaded on 1, which needs none"
        warnings.warn(f"torch_acgd dropped the shifts: {reason}.", stacklevel=3)


@contextmanager
def all_ranks_gathering() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        error.add_note(
            "All ranks must call gathered_state_dict(), and Accelerate's save_state. Keep them outside `if rank == 0`."
        )
        raise
