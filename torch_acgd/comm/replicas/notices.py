"""What a replica tells its user about the others."""

import itertools
import logging
import math
import warnings

from .quorum import Quorum

logger = logging.getLogger("torch_acgd")
_SAME_PROGRESS, _ROUNDS_BEFORE_WARNING = 0.01, 2  # the first is a distance, relative to the progress


class Notices:
    def __init__(self) -> None:
        self._names: set[str] | None = None
        self._rounds_alike = 0

    def after_round(self, quorum: Quorum, rank: int, step: int, steps_heard: dict[str, int]) -> None:
        """The run is now at this `step`. Since the round before, its replicas were heard to have those steps."""
        names, count = set(quorum.names), len(quorum.members)
        before, self._names = self._names, names
        if before is None:
            events = ["this replica joined"] * (count > 1)
        else:
            changes = {"left": len(before - names), "joined": len(names - before)}
            events = [f"{n} replica{'s' * (n > 1)} {verb}" for verb, n in changes.items() if n]
        if rank in quorum.behind:
            events.append(f"{'it' if before is None else 'this replica'} took the state of another")
        most_steps = max((steps for name, steps in steps_heard.items() if name not in names), default=0)
        if most_steps > quorum.leader.shared_steps:
            events.append(
                f"a replica that was at step {most_steps} is gone, so this model may differ from its own"
            )
        elif all(
            set(each.missing) - names for each in quorum.members if each.version == quorum.leader.version
        ):
            events.append("a replica that is gone may have finished with another model")
        if events:
            logger.warning(
                "torch_acgd: at step %d, %s. The run has %d now.", step, ", and ".join(events), count
            )
        self._compare_progress(quorum)

    def _compare_progress(self, quorum: Quorum) -> None:
        sums = [member.sums for member in quorum.members if member.own_steps and any(member.sums)]
        if any(math.dist(a, b) < _SAME_PROGRESS * math.hypot(*a) for a, b in itertools.combinations(sums, 2)):
            self._rounds_alike += 1
            if self._rounds_alike == _ROUNDS_BEFORE_WARNING:
                warnings.warn(
                    "torch_acgd: two replicas make the same progress, so they seem to train on the same batches, and "
                    "one of them adds nothing. Give each its own data, or its own seed for drawing batches, as "
                    "torch.seed() does.",
                    stacklevel=2,
                )
