"""Format 1 of what `RankState.state_dict` returns.

| Key | Holds |
| --- | --- |
| `format` | 1 |
| `step` | the counter behind the compressors' randomness and the fine start; under FSDP2, each unit counts |
| `world_size`, `exchange`, `layout` | what the shifts were laid out for |
| `shapes` | the shape of each parameter |
| `auto` | the compressor that "auto" has chosen, or "" |
| `timings` | what that choice rests on; see `tuning/tuner.py`. It may be empty or missing. |
| `start` | only under ``local_steps="auto"``: the `flatness` with which rounds begin. It may be empty or missing. |
| `totals` | the sums in this rank's `stats`. It may be empty or missing. |
| `has_shifts`, `ranks` | whether there are shifts, and each rank's |
| `rounds` | only under local steps; see `local_sgd/checkpoint.py` |

A rank's key in `ranks` is "rank_R_of_N_C", where C is the CRC-32 of "{exchange} {layout}" in hex. It holds flat
tensors: `own_K` is h_i, `mean_K` is h (under two stages and FSDP2, this rank's share) and `downlink_K` is the reply's
shift. K counts devices and dtypes, or sharded modules. Under DDP, the parameters that have shifts lie in them in
order, each padded to a multiple of 16. With `node_size`, only this rank's shares do.

`optim/saved.py` describes the optimizers' format, and `integrations/fit.py` that of the callbacks.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from ..comm.transport import Transport
from ..utils import compat
from ..utils.arguments import check_format
from ..utils.nested import from_paths
from .gradients.timer import are_timings
from .totals import are_totals

FORMAT = 1
_FIELDS = {"step": int, "world_size": int, "exchange": str, "shapes": list, "has_shifts": bool, "auto": str}


def header(transport: Transport, step: int) -> dict[str, Any]:
    """What every state has. It is the same on all ranks."""
    ranks, exchange = transport.topology.everyone.size, transport.reducer.exchange_class.name
    return bare_header(step, ranks, exchange, transport.layout_name, transport.shapes)


def bare_header(step: int, ranks: int, exchange: str, layout: str, shapes: list[list[int]]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "step": step,
        "world_size": ranks,
        "exchange": exchange,
        "layout": layout,
        "shapes": [list(shape) for shape in shapes],
        "auto": "",
        "has_shifts": False,
    }


def steps_of(saved: dict[str, Any]) -> int:
    """The steps of the run that saved this checked state."""
    return saved.get("totals", {}).get("steps") or saved.get("rounds", {}).get("steps") or saved["step"]


def optional(name: str, entry: dict[str, Any]) -> dict[str, Any]:
    """An entry that a stored state may lack. torch.distributed.checkpoint refuses to load if it misses a name."""
    stored = room_to_load(name)
    return {name: entry if stored is None else stored}


def room_to_load(name: str) -> dict[str, Any] | None:
    """While torch.distributed.checkpoint loads, an empty entry in the shape of the stored one, if there is any."""
    if not (loading := compat.being_loaded()):
        return None
    metadata, key = loading
    paths = {flat: path for flat, path in metadata.planner_data.items() if path[0] == key}
    starts = [(*path[:-1], name) for path in paths.values() if path[-1] == "has_shifts"]
    if len(starts) != 1:
        return None
    depth, entries = len(starts[0]), {}
    for flat, path in paths.items():
        if path[:depth] == starts[0]:
            entry = metadata.state_dict_metadata[flat]
            is_tensor = hasattr(entry, "size")
            entries[path[depth:]] = (
                torch.empty(entry.size, dtype=entry.properties.dtype, device="cpu") if is_tensor else None
            )
    return from_paths(entries) if entries else {}


def refusal(problem: str) -> ValueError:
    return ValueError(
        f"Cannot load this compression state: {problem}. Nothing was changed. "
        "Load a complete state_dict() that was saved from the same model."
    )


def check(saved: Any, shapes: list[list[int]]) -> None:
    """Raise unless `saved` is a state of this model."""
    if not isinstance(saved, Mapping) or not isinstance(saved.get("format"), int):
        raise refusal("it has no format number, so it is not one")
    check_format("compression state", saved["format"], FORMAT)
    if damaged := [name for name, kind in _FIELDS.items() if not isinstance(saved.get(name), kind)]:
        raise refusal(f"{damaged} are missing or damaged")
    in_range = saved["format"] >= 1 and saved["step"] >= 0 and saved["world_size"] >= 1
    if not in_range:
        raise refusal("its 'format', 'step' or 'world_size' is impossible")
    if not (are_totals(saved.get("totals", {})) and are_timings(saved.get("timings", {}))):
        raise refusal("its 'totals' or 'timings' are damaged")
    if len(saved["shapes"]) != len(shapes):
        raise refusal(f"it is for a model of {len(saved['shapes'])} parameters, not {len(shapes)}")
    for index, (theirs, ours) in enumerate(zip(saved["shapes"], shapes, strict=True)):
        if not isinstance(theirs, list) or repr(theirs) != repr(ours):
            raise refusal(f"its parameter {index} has shape {theirs}, not {ours}")


@contextmanager
def all_ranks_gathering() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        error.add_note(
            "All ranks must call gathered_state_dict(), and Accelerate's save_state. Keep them outside `if rank == 0`."
        )
        raise
