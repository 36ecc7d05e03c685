"""Saving and loading the shifts. `engine/checkpoint.py` describes the format."""

import zlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...comm.transport import Transport, counterparts_differ
from ...utils.arguments import is_dense
from ...utils.nested import bytes_in
from ..checkpoint import all_ranks_gathering, refusal
from .consistency import fingerprint


def rank_key(rank: int, state: dict[str, Any]) -> str:
    """Distributed checkpointing keeps one copy of each name, and wants one name to have one size."""
    layout = zlib.crc32(f"{state['exchange']} {state['layout']}".encode())
    return f"rank_{rank}_of_{state['world_size']}_{layout:08x}"


def read(
    saved: dict[str, Any], live: dict[str, Any], rank: int, buffers: Mapping[str, Tensor]
) -> tuple[Mapping[str, Tensor] | None, str | None]:
    """This rank's saved shifts for its `buffers`, or else why they do not fit. `live` is the rank's own header."""
    if not saved["has_shifts"] or not buffers:
        return None, None
    if saved["world_size"] != live["world_size"]:
        return None, f"they were saved on {saved['world_size']} ranks and loaded on {live['world_size']}"
    if not isinstance(saved.get("layout"), str):
        raise refusal("['layout'] is missing or damaged")
    if (saved["exchange"], saved["layout"]) != (live["exchange"], live["layout"]):
        settings = [f"{state['exchange']} with {state['layout']}" for state in (saved, live)]
        return None, f"they were saved for {settings[0]} and loaded for {settings[1]}"
    key = rank_key(rank, live)
    if not (isinstance(saved.get("ranks"), Mapping) and saved["ranks"]):
        raise refusal(
            "its shifts are missing. Give torch.distributed.checkpoint the state itself and not its state_dict(), "
            "or pass shift_rate=0.05 to register"
        )
    if key not in saved["ranks"]:
        advice = "save each rank's state_dict(), or gathered_state_dict()"
        return None, f"rank {rank} loaded another rank's state ({advice})"
    shifts = saved["ranks"][key]
    for name, buffer in buffers.items():
        value: Any = shifts.get(name) if isinstance(shifts, Mapping) else None
        if not is_dense(value, buffer.shape) or value.dtype != buffer.dtype:
            raise refusal(f"its {name!r} is missing or cut short")
        if value.numel() and not all(end.isfinite() for end in value.aminmax()):
            raise refusal(f"its {name!r} is not finite")
    return shifts, None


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
    sent = {name: shift for name, shift in mine.items() if name not in left_out}
    parts = topology.everyone.gather(sent)
    transport.meter.add("bytes_sent", bytes_in(sent) if topology.across.rank > 0 else 0)
    if not parts:
        return {**state, "has_shifts": False}
    columns = [column for column, _ in fingerprints]
    whole = [parts[columns.index(column)] | part for column, part in zip(columns, parts, strict=True)]
    return {**state, "ranks": {rank_key(rank, state): part for rank, part in enumerate(whole)}}
