"""Saving and loading a hook's shifts. `torch_acgd.checkpoint` describes the format."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ... import compressors
from ...comm.messages.shifts import Shifts
from ...comm.transport import Transport, counterparts_differ
from ...utils import compat
from ...utils.arguments import is_dense
from ..checkpoint import all_ranks_gathering, check, refusal
from .consistency import fingerprint
from .timer import Timings


def rank_key(rank: int, state: dict[str, Any]) -> str:
    """Distributed checkpointing keeps one copy of each name, and wants one name to have one size."""
    layout = zlib.crc32(f"{state['exchange']} {state['layout']}".encode())
    return f"rank_{rank}_of_{state['world_size']}_{layout:08x}"


class Loaded(NamedTuple):
    step: int
    auto_choice: str | None
    timings: Timings | None
    shifts: Mapping[str, Tensor] | None  # None: start from zeros
    problem: str | None  # why the saved shifts do not fit


def has_shifts(saved: Any) -> bool:
    return isinstance(saved, Mapping) and saved.get("has_shifts") is True


def room_for_shifts(rank: int, state: dict[str, Any], new_shifts: Callable[[bool], Shifts]) -> dict[str, Any]:
    """What to add to a `state` without shifts, if torch.distributed.checkpoint is loading one that has this rank's."""
    key, loading = rank_key(rank, state), compat.being_loaded()
    entries = loading[0].state_dict_metadata if loading else {}
    saved = {(name.partition("ranks.")[2], getattr(entry, "size", None)) for name, entry in entries.items()}
    shifts = new_shifts(bool(entries)).by_name
    fits = shifts and all((f"{key}.{name}", shift.shape) in saved for name, shift in shifts.items())
    return {"ranks": {key: shifts}} if fits else {}


def auto_choice(name: str, main: str) -> str | None:
    """The run that saved it may have had another compressor, which stays until "auto" looks again."""
    try:
        return (name if name in ("", main) else compressors.get(name).name) or None
    except ValueError:
        raise refusal(f"its 'auto' is {name!r}, which names no compressor") from None


def read(saved: Any, live: dict[str, Any], rank: int, buffers: Mapping[str, Tensor], main: str) -> Loaded:
    """What this rank should take from `saved`. `live` is its own header, and `main` its compressor's name."""
    check(saved, live["shapes"])
    timings = Timings(**saved["timings"]) if saved.get("timings") else None
    loaded = Loaded(saved["step"], auto_choice(saved["auto"], main), timings, shifts=None, problem=None)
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


def gather(state: dict[str, Any], transport: Transport) -> dict[str, Any]:
    """Merge every rank's `state` on rank 0. A replicated shift is sent and stored only by the first worker."""
    topology, shifts = transport.topology, transport.reducer.shifts
    mine = state.pop("ranks", {}).get(rank_key(topology.everyone.rank, state), {})
    with all_ranks_gathering():
        summary = (state["has_shifts"], state["step"]), (topology.column, fingerprint(shifts))
        identities, fingerprints = zip(*topology.everyone.all_gather_objects(summary), strict=True)
    # Shifts that the next exchange would reset are left out, since merging them would hide the mismatch.
    if not mine or len(set(identities)) > 1 or counterparts_differ(fingerprints):
        return {**state, "has_shifts": False}
    left_out = shifts.replicated if topology.across.rank > 0 else []
    parts = topology.everyone.gather({name: shift for name, shift in mine.items() if name not in left_out})
    if not parts:
        return {**state, "has_shifts": False}
    columns = [column for column, _ in fingerprints]
    whole = [parts[columns.index(column)] | part for column, part in zip(columns, parts, strict=True)]
    return {**state, "ranks": {rank_key(rank, state): part for rank, part in enumerate(whole)}}
