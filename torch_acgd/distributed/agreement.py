"""Ranks compare notes after a start or a load.

Any difference between h and the mean of the h_i would stay for good, as a bias. So shifts that may not
belong together are reset on all ranks.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor


class Notes(NamedTuple):
    settings: dict[str, Any]
    step: int
    checksums: list[int]  # of the shifts that all ranks hold alike
    problem: str | None
    auto: str | None


def checksums(tensors: Iterable[Tensor]) -> list[int]:
    return [int(tensor.view(torch.int32).sum(dtype=torch.int32)) for tensor in tensors]


def roll_call(wanted: bool, group: dist.ProcessGroup | None) -> Callable[[], bool]:
    """Start asking whether any rank wants to compare notes. The result waits for the answer."""
    answers = torch.empty(dist.get_world_size(group), dtype=torch.uint8, device="cpu")
    work: Any = dist.all_to_all_single(answers, torch.full_like(answers, wanted), group=group, async_op=True)

    def answer() -> bool:
        work.wait()
        return any(answers.tolist())

    return answer


def check_settings(notes: list[Notes]) -> None:
    for name in notes[0].settings:
        for rank, other in enumerate(notes):
            ours, theirs = notes[0].settings[name], other.settings.get(name)
            if ours != theirs:
                if name == "parameters":
                    pairs = enumerate(zip([*ours, "missing"], [*(theirs or []), "missing"], strict=False))
                    name, ours, theirs = next(
                        (f"parameters (number {i})", a, b) for i, (a, b) in pairs if a != b
                    )
                raise ValueError(
                    f"The ranks differ in {name}: rank 0 has {ours}, but rank {rank} has {theirs}. "
                    "Set up compression in the same way on every rank."
                )


def reason_to_reset(notes: list[Notes]) -> str | None:
    if problem := next((note.problem for note in notes if note.problem), None):
        return problem
    if len(steps := sorted({note.step for note in notes})) > 1:
        return f"the ranks are at different steps, {steps}, as when only some of them load a state"
    if any(note.checksums != notes[0].checksums for note in notes):
        return "the ranks loaded states from different runs, or some without shifts"
    return None
