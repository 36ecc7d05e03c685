"""Time to a target loss: a ResNet-18 on real images.

The link cannot change what a method computes. So each method is trained once, uncapped, and its steps are
priced at the step time measured on each link.
"""

import statistics
from typing import NamedTuple

import torch
import torch.distributed as dist
from tqdm import tqdm

from . import models
from .contestant import Contestant
from .data import Images
from .recipes import Recipe
from .speed import Timing, timed
from .tasks import Task, cnn
from .training import training_steps

WINDOW = 50  # steps that the training loss is averaged over
_LR, _WARM_UP = 0.01, 20


class Progress(NamedTuple):
    steps: list[int | None]  # for each seed; None if the target was not reached
    optimizer_seconds: float


def _steps_to(
    loss: float, method: str, task: Task, seed: int, limit: int, device: torch.device
) -> tuple[int | None, float]:
    """The steps to the loss, and the seconds of the optimizer's step. All methods use the same optimizer."""
    torch.manual_seed(seed)
    recipe, losses, reached = Recipe("SGD", method, _LR, seed), [], None
    with Contestant(task.build().to(device), recipe) as run:
        steps = training_steps(run, task, recipe, lambda step: min(1, 0.05 + 0.95 * step / _WARM_UP))
        for step in tqdm(range(1, limit + 1), f"{method} to a loss of {loss}", disable=dist.get_rank() > 0):
            dist.all_reduce(value := next(steps) / dist.get_world_size())
            losses.append(value.item())
            if statistics.mean(losses[-WINDOW:]) <= loss:
                reached = step
                break
        return reached, statistics.median(timed(run.update, device) for _ in range(5))


def race(
    loss: float, methods: list[str], data: Images, seeds: int, limit: int, device: torch.device
) -> dict[str, Progress]:
    task = cnn(data)._replace(build=models.resnet18_on_grey, batch_size=16 * dist.get_world_size())
    runs = {m: [_steps_to(loss, m, task, seed, limit, device) for seed in range(seeds)] for m in methods}
    optimizer_seconds = statistics.median(seconds for results in runs.values() for _, seconds in results)
    return {m: Progress([steps for steps, _ in results], optimizer_seconds) for m, results in runs.items()}


def seconds_to_target(timing: Timing, progress: Progress) -> float | None:
    reached = [steps for steps in progress.steps if steps is not None]
    if len(reached) < len(progress.steps):
        return None
    return statistics.mean(reached) * (timing.seconds + progress.optimizer_seconds)
