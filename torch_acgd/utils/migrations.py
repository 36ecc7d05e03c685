"""Code that keeps what earlier releases stored readable. Each entry has a sample in `tests/checkpoints/`.

`moved.py` has the names of modules that pickles hold.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from .nested import holds_nan, outline

_STATUS_IN_FORMAT_1 = (
    "number length steps idle healthy spoiled_buffers step_time work_time wire_time overflowed flatness hidden_norm "
    "unmoved_bytes anchors buffer_sizes buffer_checksums"
)


def pickled_optimizer(state: dict[str, Any], no_edits: Callable[[], object]) -> dict[str, Any]:
    """In format 1 it held a `turn`, which follows from its form, and kept no record of edits to the weights."""
    state.pop("turn", None)
    return {"_written": no_edits(), "_edited": {}, **state}


def pickled_callback(state: dict[str, Any], build: Callable[..., object]) -> dict[str, Any]:
    """In format 1, Lightning's callback held its settings as keywords."""
    if not isinstance(keywords := state["_settings"], dict):
        return state
    options = {name: state[f"_{name}"] for name in ("scaler", "save_shifts", "skip_nonfinite")}
    return vars(build(**keywords, **options))


def state(saved: Mapping[str, Any], shapes: list[Any], trainable: list[Any], units: int) -> dict[str, Any]:
    """A compression state with the small entries of format 2. It keeps its format number, which `rounds` goes by.

    The live model has these `shapes`, of which some are `trainable`, and exchanges its gradients in so many `units`.
    """
    if saved["format"] > 1:
        return dict(saved)
    totals, found = dict(saved.get("totals", {})), saved["shapes"]
    if entry := saved.get("rounds"):
        parts = next(iter(entry.get("shards", {}).values()), entry).get("ranks", {})
        part: Any = next(iter(parts.values()), {})
        steps = max(entry["steps"] + part.get("steps", 0), totals.get("steps", 0))
        if totals.get("rounds") and part.get("flight"):
            totals["rounds"] -= 1  # a round counted when it was sent, and now counts when it ends
    else:
        # Both counts are of exchanges. One of them counts each unit's, and the other both of exact ADIANA's.
        steps = min(totals["steps"], saved["step"]) if "steps" in totals else saved["step"] // units
    # The state of FSDP2's exchange listed only the trainable parameters, unit by unit.
    if "chunks=" in str(saved.get("layout")) and sorted(map(repr, found)) == sorted(map(repr, trainable)):
        found = shapes
    return {**saved, "steps": steps, "totals": totals, "shapes": found}


def timings(saved: Any, saved_format: int) -> Any:
    """In format 1, the cost of a round included its exchange."""
    if saved_format == 1 and isinstance(saved, Mapping) and "round_cost" in saved:
        return {**saved, "wire": saved["round_cost"]}
    return saved


def rounds(saved: dict[str, Any], full_flatness: int) -> dict[str, Any]:
    """The entry of local steps, from format 1. It changes `saved`, but not its tensors."""
    if "flatness" not in saved:
        saved = _rounds_of_39ad752(saved, full_flatness)
    for part in saved.get("ranks", {}).values():
        part["fit"] = [1.0, 1.0]
        if part["flight"]:
            numbers, buffers, sent = part["flight"]
            status = dict(zip(_STATUS_IN_FORMAT_1.split(), numbers, strict=True))
            del status["length"]
            status |= {"step": saved["steps"], "linear": 0}
            status |= {"note_bytes": 0, "shifted": 0, "shift_projection": 0, "shift_norm": 0}
            part["flight"] = {"status": status, "buffers": buffers, "sent": sent}
            part["flight"]["notes"] = torch.empty(0, dtype=torch.uint8, device="cpu")
    # A rank that had overflowed saved its NaNs. It now takes another rank's part, with a warning.
    if sound := {
        rank: part for rank, part in saved.get("ranks", {}).items() if not holds_nan(part["weights"])
    }:
        saved = {**saved, "ranks": sound}
    return {name: entry for name, entry in saved.items() if name != "rounds"} | {"parted": 0}


def _rounds_of_39ad752(saved: dict[str, Any], full_flatness: int) -> dict[str, Any]:
    """That release always flattened fully."""
    for part in saved.get("ranks", {}).values():
        edited = torch.zeros(len(part["weights"]), dtype=torch.bool, device="cpu")
        edited[part.pop("edited")] = True
        part |= {
            "watch": {"changed": edited, "replaced": edited},
            "replaced": part["rebased"],
            "repaired": [],
        }
        part["rebased"] = list(part["anchors"])
        if part["flight"]:
            part["flight"][0][3] = 0  # `idle` has taken the place of `ending`
            part["flight"][0][9:9] = [0, full_flatness, 0, 0]
        for optimizer in part["optimizers"]:
            optimizer |= {"groups": [], "outline": outline(_as_adam_keeps_it(optimizer))}
    return {**saved, "flatness": full_flatness}


def _as_adam_keeps_it(optimizer: dict[str, Any]) -> dict[Any, Any]:
    """Those states had no outline. For Adam, we know what it must have been."""
    if not optimizer["kind"].startswith(("Adam ", "AdamW ")):
        return optimizer["state"]
    entries = optimizer["state"].items()
    return {
        key: e and {**e, "step": e["step"], "exp_avg": e["exp_avg_sq"], "exp_avg_sq": e["exp_avg"]}
        for key, e in entries
    }
