"""Local steps beside every other method, on one task: the loss for the bytes, and the time to a target loss."""

import math
from pathlib import Path
from typing import NamedTuple

import torch.distributed as dist
from tqdm import tqdm

from ...comm.settings import DEFAULT_COMPRESSOR
from . import links, peers
from .links import Link
from .quality import Row, Runs
from .recipes import Recipe
from .rounds import LOCAL
from .tasks import Task
from .training import train

_RATES = (0.01, 0.02, 0.04)
_DEMO_RATES = (0.003, 0.01, 0.03)
# The outer rates and momenta to try for DiLoCo: its usual pair, ours, and a milder one.
_OUTER_STEPS = ((0.7, 0.9), (1.0, 0.6), (0.8, 0.5))
# The numbers of rounds in a run. The first is the one that is tuned and timed.
_DILOCO_ROUNDS = (75, 15, 5)
_OUR_ROUNDS = (75, 300, 15)
_BUDGETS = (20, 25, 30, 35, 40, 50, 60, 75, 100, 150)  # lengths of the runs to the target loss, in rounds


class Arrival(NamedTuple):
    recipe: Recipe
    steps: int | None  # None if no budget reached the target
    seconds: dict[Link, float]


def by_bytes(task: Task, steps: int, seeds: int, file: Path | None) -> dict[str, list[Row]]:
    """Each method's results at several sizes of its messages. Its first row is the one that was tuned.

    Plain DDP chooses the learning rate for all that use AdamW. Each peer then gets the best of three settings.
    """
    runs = Runs(task, steps, file)

    def best(candidates: list[Recipe]) -> Recipe:
        losses = {recipe: runs(recipe)[0] for recipe in candidates}
        return min(
            candidates, key=lambda recipe: losses[recipe] if math.isfinite(losses[recipe]) else math.inf
        )

    def in_rounds(recipe: Recipe, counts: tuple[int, ...]) -> list[Recipe]:
        return [recipe._replace(local_steps=steps // count) for count in counts if steps >= 2 * count]

    plain = best([Recipe("AdamW", "fp32", lr) for lr in _RATES])
    ours = plain._replace(hook=DEFAULT_COMPRESSOR)
    diloco = in_rounds(plain._replace(hook=peers.DILOCO), _DILOCO_ROUNDS)[0]
    diloco = best(
        [diloco._replace(options=(("outer_lr", s), ("outer_momentum", m))) for s, m in _OUTER_STEPS]
    )
    demo = best([Recipe("DeMo", peers.DEMO, lr) for lr in _DEMO_RATES])
    methods = {
        "plain DDP": [plain],
        "PowerSGD": [plain._replace(hook="powersgd")],
        DEFAULT_COMPRESSOR: [ours],
        peers.DEMO: [demo, demo._replace(options=(("top_k", 4),))],
        peers.DILOCO: in_rounds(diloco, _DILOCO_ROUNDS),
        LOCAL: in_rounds(ours, _OUR_ROUNDS),
    }
    return {
        name: [Row(r, [runs(r._replace(seed=seed))[0] for seed in range(seeds)], runs(r)[1]) for r in recipes]
        for name, recipes in tqdm(methods.items(), "Loss against bytes", disable=dist.get_rank() > 0)
    }


def by_time(
    task: Task, recipes: dict[str, Recipe], target: float, each: list[Link], file: Path | None
) -> dict[str, Arrival]:
    """Find each method's shortest run, with a full decay of the rate, that reaches the target. Time it on each link."""
    arrivals, unit = {}, int(recipes[LOCAL].local_steps)
    for name, recipe in tqdm(recipes.items(), f"Time to a loss of {target}", disable=dist.get_rank() > 0):
        budgets = (count * unit for count in _BUDGETS)
        steps = next((steps for steps in budgets if Runs(task, steps, file)(recipe)[0] <= target), None)
        arrivals[name] = Arrival(recipe, steps, {})
        for link in each if steps else ():
            with links.using(link):
                arrivals[name].seconds[link] = train(task, recipe, steps or 0).seconds
    return arrivals
