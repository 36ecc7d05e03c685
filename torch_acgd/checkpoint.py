"""Format 1 of what `RankState.state_dict` returns.

| Key | Holds |
| --- | --- |
| `format` | 1 |
| `step` | the counter behind the compressors' randomness and the fine start; under FSDP2, each unit counts |
| `world_size`, `exchange`, `layout` | what the shifts were laid out for |
| `shapes` | the shape of each parameter |
| `auto` | the choice of ``compressor="auto"``, or "" |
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

from .comm.settings import AUTO_CANDIDATES
from .comm.transport import Transport
from .migrations import EARLIER_AUTO_CHOICES
from .utils.arguments import check_format

FORMAT = 1
_FIELDS = {"step": int, "world_size": int, "exchange": str, "shapes": list, "has_shifts": bool, "auto": str}


def header(transport: Transport, step: int, auto_choice: str | None = None) -> dict[str, Any]:
    """A state without shifts or rounds. It is the same on all ranks."""
    return {
        "format": FORMAT,
        "step": step,
        "world_size": transport.topology.everyone.size,
        "exchange": transport.reducer.exchange_class.name,
        "layout": transport.layout_name,
        "shapes": [list(shape) for shape in transport.shapes],
        "auto": auto_choice or "",
        "has_shifts": False,
    }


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
    if not in_range or saved["auto"] not in ("", *AUTO_CANDIDATES, *EARLIER_AUTO_CHOICES):
        raise refusal("its 'format', 'step', 'world_size' or 'auto' is impossible")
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
        error.add_note("All ranks must call gathered_state_dict(). Keep it outside `if rank == 0`.")
        raise
