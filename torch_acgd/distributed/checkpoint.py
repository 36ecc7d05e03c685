"""Format 1 of a hook's saved state.

| Key | Holds |
| --- | --- |
| `format` | 1 |
| `step` | the counter behind the compressors' randomness and the fine start; under FSDP2, each unit counts |
| `world_size`, `exchange`, `layout` | what the shifts were laid out for |
| `shapes` | the shape of each parameter |
| `auto` | the choice of ``compressor="auto"``, or "" |
| `has_shifts`, `ranks` | whether there are shifts, and each rank's |
| `rounds` | only under local steps; see `rounds/saved.py` |

A rank's key in `ranks` is "rank_R_of_N_C", where C is the CRC-32 of "{exchange} {layout}" in hex. It holds flat
tensors: `own_K` is h_i, `mean_K` is h (under two stages and FSDP2, this rank's share) and `downlink_K` is the reply's
shift. K counts devices and dtypes, or sharded modules. Under DDP, the parameters that have shifts lie in them in
order, each padded to a multiple of 16. With `node_size`, only this rank's shares do.

`optim/saved.py` describes the optimizers' format, and `trainers.py` that of the callbacks.
"""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .. import compat
from ..arguments import check_format, is_dense
from .agreement import counterparts_differ, fingerprint
from .auto import CANDIDATES, EARLIER_CANDIDATES
from .collectives import Members, gather_objects, waits_on_device
from .reducer import Reducer

FORMAT = 1
_FIELDS = {"step": int, "world_size": int, "exchange": str, "shapes": list, "has_shifts": bool, "auto": str}


def rank_key(rank: int, state: dict[str, Any]) -> str:
    """Distributed checkpointing keeps one copy of each name, and wants one name to have one size."""
    layout = zlib.crc32(f"{state['exchange']} {state['layout']}".encode())
    return f"rank_{rank}_of_{state['world_size']}_{layout:08x}"


class Loaded(NamedTuple):
    step: int
    auto_choice: str | None
    shifts: Mapping[str, Tensor] | None  # None: start from zeros
    problem: str | None  # why the saved shifts do not fit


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
    if not in_range or saved["auto"] not in ("", *CANDIDATES, *EARLIER_CANDIDATES):
        raise refusal("its 'format', 'step', 'world_size' or 'auto' is impossible")
    if len(saved["shapes"]) != len(shapes):
        raise refusal(f"it is for a model of {len(saved['shapes'])} parameters, not {len(shapes)}")
    for index, (theirs, ours) in enumerate(zip(saved["shapes"], shapes, strict=True)):
        if not isinstance(theirs, list) or repr(theirs) != repr(ours):
            raise refusal(f"its parameter {index} has shape {theirs}, not {ours}")


def has_shifts(saved: Any) -> bool:
    return isinstance(saved, Mapping) and saved.get("has_shifts") is True


def room_for_shifts(rank: int, state: dict[str, Any], reducer: Reducer) -> dict[str, Any]:
    """What to add to a `state` without shifts, if torch.distributed.checkpoint is loading one that has this rank's."""
    key, entries = rank_key(rank, state), compat.entries_being_loaded()
    saved = {(name.partition("ranks.")[2], getattr(entry, "size", None)) for name, entry in entries.items()}
    shifts = reducer.new_shifts(wanted=bool(entries)).by_name
    fits = shifts and all((f"{key}.{name}", shift.shape) in saved for name, shift in shifts.items())
    return {"ranks": {key: shifts}} if fits else {}


def read(saved: Any, live: dict[str, Any], rank: int, buffers: Mapping[str, Tensor]) -> Loaded:
    """What this rank should take from `saved`. `live` is its own state without shifts."""
    check(saved, live["shapes"])
    loaded = Loaded(saved["step"], saved["auto"] or None, shifts=None, problem=None)
    if not saved["has_shifts"] or not buffers:
        return loaded
    if saved["world_size"] != live["world_size"]:
        problem = f"they were saved on {saved['world_size']} ranks and loaded on {live['world_size']}"
        return loaded._replace(problem=problem)
    if not isinstance(saved.get("layout"), str):
        raise refusal("['layout'] is missing or damaged")
    if (saved["exchange"], saved["layout"]) != (live["exchange"], live["layout"]):
        settings = [f"{state['exchange']} with {state['layout']}" for state in (saved, live)]
        return loaded._replace(problem=f"they were saved for {settings[0]} and loaded for {settings[1]}")
    key = rank_key(rank, live)
    if not (isinstance(saved.get("ranks"), Mapping) and saved["ranks"]):
        raise refusal(
            "its shifts are missing. Give torch.distributed.checkpoint the state itself and not its state_dict(), "
            "or pass shift_rate=0.05 to register"
        )
    if key not in saved["ranks"]:
        advice = "save each rank's state_dict(), or gathered_state_dict()"
        return loaded._replace(problem=f"rank {rank} loaded another rank's state ({advice})")
    shifts = saved["ranks"][key]
    for name, buffer in buffers.items():
        value: Any = shifts.get(name) if isinstance(shifts, Mapping) else None
        if not is_dense(value, buffer.shape) or value.dtype != buffer.dtype:
            raise refusal(f"its {name!r} is missing or cut short")
        if value.numel() and not all(end.isfinite() for end in value.aminmax()):
            raise refusal(f"its {name!r} is not finite")
    return loaded._replace(shifts=shifts)


@contextmanager
def all_ranks_gathering() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        error.add_note("All ranks must call gathered_state_dict(). Keep it outside `if rank == 0`.")
        raise


def gather(
    state: dict[str, Any], reducer: Reducer, everyone: Members, share: int, device: torch.device
) -> dict[str, Any]:
    """Merge every rank's `state` on rank 0. Replicated shifts are sent and stored once for each `share`."""
    (group, rank, _), replicated = everyone, reducer.shifts.replicated
    mine = state.pop("ranks", {}).get(rank_key(rank, state), {})
    with all_ranks_gathering():
        sizes = {name: len(value) for name, value in mine.items()}
        summary = (state["has_shifts"], state["step"]), share, fingerprint(reducer.shifts), sizes
        identities, shares, fingerprints, all_sizes = zip(
            *gather_objects(summary, group, device), strict=True
        )
    # Shifts that the next exchange would reset are left out, since merging them would hide the mismatch.
    if not mine or len(set(identities)) > 1 or counterparts_differ(zip(shares, fingerprints, strict=True)):
        return {**state, "has_shifts": False}
    if not waits_on_device(group, device):  # gloo's send and recv take no CUDA tensors
        device = torch.device("cpu")
    parts = [mine]
    for source, sizes in enumerate(all_sizes[1:], start=1):
        counterpart = shares.index(shares[source])
        parts.append({})
        for name, size in sizes.items():
            known = name in replicated and counterpart < source
            if rank == 0 and known:
                parts[source][name] = parts[counterpart][name]
            elif rank == 0:
                buffer = mine[name].new_empty(size, device=device)
                if size:
                    dist.recv(buffer, group=group, group_src=source)
                parts[source][name] = buffer.cpu()
            elif rank == source and size and not known:
                dist.send(mine[name].to(device), group=group, group_dst=0)
    ranks = {rank_key(source, state): part for source, part in enumerate(parts)}
    return {**state, "ranks": ranks} if rank == 0 else {**state, "has_shifts": False}
