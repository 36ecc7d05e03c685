"""``bench --target-loss``: the time that a ResNet-18 takes to reach a training loss on real images.

The link cannot change what a method computes. So each method trains once, uncapped, and its number of steps is
multiplied by the step time that was measured on each link.
"""

import statistics
from typing import NamedTuple

import torch
import torch.distributed as dist
from tqdm import tqdm

from ..report import table
from . import models
from .contestant import Contestant
from .data import Images
from .hooks import NO_COMMUNICATION
from .recipes import Recipe
from .speed import Timing, timed
from .tasks import Task, cnn
from .training import training_steps

_WINDOW = 50  # the training loss is averaged over this many steps
_LR, _WARM_UP, _MAX_STEPS = 0.01, 20, 1000


class Progress(NamedTuple):
    steps: int | None  # None if the target was not reached
    optimizer_seconds: float  # the step times leave the optimizer out, so it is timed here


def _train_to(loss: float, method: str, task: Task, device: torch.device) -> Progress:
    torch.manual_seed(0)
    recipe, losses, reached = Recipe("SGD", method, _LR), [], None
    with Contestant(task.build().to(device), recipe) as run:
        steps = training_steps(run, task, recipe, lambda step: min(1, 0.05 + 0.95 * step / _WARM_UP))
        label = f"{method} to a loss of {loss}"
        for step in tqdm(range(1, _MAX_STEPS + 1), label, disable=dist.get_rank() > 0):
            dist.all_reduce(value := next(steps) / dist.get_world_size())
            losses.append(value.item())
            if statistics.mean(losses[-_WINDOW:]) <= loss:
                reached = step
                break
        return Progress(reached, statistics.median(timed(run.update, device) for _ in range(5)))


def train_each(loss: float, methods: list[str], images: Images, device: torch.device) -> dict[str, Progress]:
    task = cnn(images)._replace(build=models.resnet18_on_grey, batch_size=16 * dist.get_world_size())
    return {method: _train_to(loss, method, task, device) for method in methods if method != NO_COMMUNICATION}


def seconds_to_target(timings: list[Timing], progress: dict[str, Progress]) -> dict[str, float | None]:
    """Each method's time on one link. All use the same optimizer, so all are charged its median time."""
    optimizer_seconds = statistics.median(found.optimizer_seconds for found in progress.values())
    step_seconds = {timing.method: timing.seconds + optimizer_seconds for timing in timings}
    return {
        method: steps * step_seconds[method] if steps else None for method, (steps, _) in progress.items()
    }


def describe(seconds_by_link: dict[str, dict[str, float | None]], progress: dict[str, Progress]) -> str:
    rows = []
    for method, (steps, _) in progress.items():
        times = [f"{seconds[method]:.0f}" if steps else "not reached" for seconds in seconds_by_link.values()]
        rows.append((method, steps or "-", *times))
    return table(("Method", "Steps", *seconds_by_link), rows)
