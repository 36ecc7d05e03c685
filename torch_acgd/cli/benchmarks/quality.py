"""The quality benchmark: what each method reaches at the learning rate that is best without compression."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch.distributed as dist
from tqdm import tqdm

from ...comm.communicator import Communicator
from ...comm.messages.shifts import PRACTICAL_RATE
from . import network, non_iid, tasks
from .cache import Cache
from .data import load_images, load_text
from .hooks import DEFAULT
from .recipes import Recipe
from .tasks import Task
from .training import train


class Job(NamedTuple):
    load: Callable[[Any, Any], Task]  # from the folder of images and the text file; either may be None
    steps: int
    rates: tuple[float, ...]  # the learning rates to try, unless its studies name theirs


JOBS = {
    "cnn": Job(lambda images, _: tasks.cnn(load_images(images)), 600, (0.06, 0.12, 0.24)),
    "resnet": Job(lambda images, _: tasks.resnet(load_images(images)), 500, (0.05, 0.15, 0.45)),
    "transformer": Job(lambda _, text: tasks.transformer(load_text(text)), 600, (0.01, 0.02, 0.04)),
    "long": Job(lambda _, text: tasks.transformer(load_text(text)), 5400, (0.007, 0.015, 0.03)),
    "large": Job(lambda _, text: tasks.large_transformer(load_text(text)), 960, (1e-3, 2e-3)),
    "words": Job(lambda _, text: tasks.tied_words(load_text(text)), 300, (0.003, 0.01, 0.03)),
    "recommender": Job(lambda *_: tasks.recommender(), 800, (0.1, 0.2, 0.4)),
    "quiet": Job(lambda images, _: tasks.large_batches(load_images(images)), 500, (3e-3, 1e-2, 3e-2)),
    "finetune": Job(lambda _, text: tasks.fine_tune(load_text(text)), 100, (1e-4, 3e-4, 1e-3)),
    "sorted": Job(lambda images, _: non_iid.sorted_by_class(tasks.cnn(load_images(images))), 600, ()),
    "dirichlet": Job(lambda images, _: non_iid.dirichlet(tasks.cnn(load_images(images))), 600, ()),
    "normed": Job(lambda images, _: non_iid.dirichlet(tasks.resnet(load_images(images))), 500, ()),
    "corpora": Job(lambda _, text: non_iid.two_corpora(load_text(text)), 600, ()),
    "lora": Job(lambda _, text: tasks.fine_tune(load_text(text), lora_rank=16), 150, (1e-3, 3e-3, 1e-2)),
}


class Study(NamedTuple):
    job: str
    ranks: int
    recipes: list[Recipe]  # the first is the baseline
    lr: float | None = None  # for all recipes, in place of a search


def _local(optimizer: str, local_steps: int = 10) -> Recipe:
    return Recipe(optimizer, DEFAULT, local_steps=local_steps)


def _usual(optimizer: str, link: str = "10mbit") -> list[Recipe]:
    """Plain DDP, the default, rounds of ten steps, and "auto" on `link`."""
    automatic = Recipe(optimizer, DEFAULT, local_steps="auto", link=link)
    return [Recipe(optimizer, "fp32"), Recipe(optimizer, DEFAULT), _local(optimizer), automatic]


def _on_many_ranks(job: str, ranks: int, optimizer: str, lr: float) -> Study:
    return Study(job, ranks, [Recipe(optimizer, "fp32"), _local(optimizer)], lr)


def _on_differing_data(job: str, ranks: int, optimizer: str, lr: float) -> Study:
    """Plain DDP, rounds of eight steps with and without shifts, FedAvg, and "auto"."""
    plain, *_, automatic = _usual(optimizer)
    unshifted = (rounds := _local(optimizer, 8))._replace(shift_rate=0)
    averaging = unshifted._replace(hook="none", options=(("flatten", False),))
    return Study(job, ranks, [plain, rounds, unshifted, averaging, automatic], lr)


_QUIET = [*_usual("AdamW"), Recipe("AdamW", DEFAULT, shift_rate=PRACTICAL_RATE)]
_LONG = [*_usual("AdamW"), _local("AdamW", 96)]
# A study without an lr takes that of the previous study of its job, so the search happens once, on two ranks.
STUDIES = {
    "cnn": Study("cnn", 2, _usual("SGD")),
    "cnn-4": Study("cnn", 4, _usual("SGD")),
    "resnet": Study("resnet", 2, _usual("SGD")),
    "resnet-4": Study("resnet", 4, _usual("SGD")),
    "transformer": Study("transformer", 2, _usual("AdamW")),
    "transformer-4": Study("transformer", 4, [*_usual("AdamW"), Recipe("AdamW", "balanced:1")]),
    "words": Study("words", 2, _usual("AdamW")),
    "words-4": Study("words", 4, _usual("AdamW")),
    "recommender": Study("recommender", 2, [*_usual("Adagrad"), Recipe("Adagrad", "rotated:2")]),
    "recommender-4": Study("recommender", 4, _usual("Adagrad")),
    "finetune": Study("finetune", 2, _usual("AdamW", "100mbit")),
    "finetune-4": Study("finetune", 4, _usual("AdamW", "100mbit")),
    "lora": Study("lora", 2, _usual("AdamW")),
    "lora-4": Study("lora", 4, _usual("AdamW")),
    "sorted-4": _on_differing_data("sorted", 4, "SGD", lr=0.12),
    "sorted-4-half": _on_differing_data("sorted", 4, "SGD", lr=0.06),
    "sorted-4-adamw": _on_differing_data("sorted", 4, "AdamW", lr=0.003),
    "dirichlet-8": _on_differing_data("dirichlet", 8, "SGD", lr=0.06),
    "dirichlet-8-adamw": _on_differing_data("dirichlet", 8, "AdamW", lr=0.003),
    "normed-4": _on_differing_data("normed", 4, "SGD", lr=0.05),
    "corpora-4": _on_differing_data("corpora", 4, "SGD", lr=0.3),
    "corpora-4-adamw": _on_differing_data("corpora", 4, "AdamW", lr=0.02),
    "quiet-2": Study("quiet", 2, _QUIET, lr=0.01),
    "quiet-4": Study("quiet", 4, _QUIET, lr=0.01),
    "long-2": Study("long", 2, _LONG, lr=0.007),
    "long-4": Study("long", 4, _LONG, lr=0.007),
    "long-8": Study("long", 8, _LONG, lr=0.007),
    "cnn-8": _on_many_ranks("cnn", 8, "SGD", lr=0.12),
    "words-8": _on_many_ranks("words", 8, "AdamW", lr=0.01),
    "transformer-8": _on_many_ranks("transformer", 8, "AdamW", lr=0.04),
    "transformer-16": _on_many_ranks("transformer", 16, "AdamW", lr=0.04),
    "large": Study("large", 2, _usual("AdamW", "100mbit")),
    "large-4": Study("large", 4, _usual("AdamW", "100mbit")),
}


class Row(NamedTuple):
    recipe: Recipe
    scores: list[float]  # one for each seed
    bytes_a_step: float  # on the loopback interface, for each rank


class Runs:
    """Trains each recipe once, and returns its score and bytes a step. A `file` caches the results on disk."""

    def __init__(self, task: Task, steps: int, file: Path | None) -> None:
        self._task, self._steps, self._cache = task, steps, Cache(file, writes=dist.get_rank() == 0)
        self._cache.results = Communicator().all_gather_objects(self._cache.results)[0]

    def __call__(self, recipe: Recipe) -> list[float]:
        key = self._task.name, len(self._task.train[1]), self._steps, dist.get_world_size(), *recipe
        return self._cache.get(key, lambda: self._train(recipe))

    def _train(self, recipe: Recipe) -> list[float]:
        if recipe.local_steps == "auto":
            recipe = recipe._replace(options=(("total_steps", self._steps),))
        outcome = train(self._task, recipe, self._steps)
        if not outcome.identical and math.isfinite(outcome.score):
            raise RuntimeError(f"The replicas differ after {recipe}.")
        return [outcome.score, outcome.loopback_bytes / self._steps / dist.get_world_size()]


def run_study(
    name: str, task: Task, steps: int, seeds: int, lr: float | None, file: Path | None
) -> list[Row]:
    """Train all of a study's recipes at one learning rate. If none is given, find the baseline's best."""
    study, runs = STUDIES[name], Runs(task, steps, file)

    def scores(recipe: Recipe, count: int) -> list[float]:
        return [runs(recipe._replace(seed=seed))[0] for seed in range(count)]

    def badness(rate: float, count: int) -> float:
        total = sum(scores(study.recipes[0]._replace(lr=rate), count))
        if not math.isfinite(total):
            return math.inf
        return -total if task.by_accuracy else total

    if lr is None:  # the winner on one seed may diverge on the next, so the best two run on all seeds
        finalists = sorted(JOBS[study.job].rates, key=lambda rate: badness(rate, 1))[:2]
        lr = min(finalists, key=lambda rate: badness(rate, seeds))
    can_cap = network.in_own_namespace()
    recipes = [recipe._replace(lr=lr) for recipe in study.recipes if can_cap or not recipe.link]
    progress = tqdm(recipes, name, disable=dist.get_rank() > 0, unit="method")
    return [Row(recipe, scores(recipe, seeds), runs(recipe)[1]) for recipe in progress]
