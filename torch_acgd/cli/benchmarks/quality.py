"""The quality benchmark: what each method reaches at the learning rate that is best without compression."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch.distributed as dist
from tqdm import tqdm

from ...comm.communicator import Communicator
from ...comm.messages.shifts import PRACTICAL_RATE
from . import network, tasks
from .data import load_images, load_text
from .hooks import DEFAULT
from .recipes import Recipe
from .tasks import Task
from .training import train


class Job(NamedTuple):
    load: Callable[[Any, Any], Task]  # from the folder of images and the text file; either may be None
    steps: int
    rates: tuple[float, ...]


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
    "lora": Job(lambda _, text: tasks.fine_tune(load_text(text), lora_rank=16), 150, (1e-3, 3e-3, 1e-2)),
}


class Study(NamedTuple):
    job: str
    ranks: int
    recipes: list[Recipe]  # the first is the baseline
    lr: float | None = None  # for all recipes, in place of a search


def _each(optimizer: str, *hooks: str, **more: Any) -> list[Recipe]:
    return [Recipe(optimizer, hook, **more) for hook in hooks]


def _local(optimizer: str, local_steps: int) -> Recipe:
    return Recipe(optimizer, DEFAULT, local_steps=local_steps)


def _automatic(optimizer: str, link: str = "10mbit") -> Recipe:
    return Recipe(optimizer, DEFAULT, local_steps="auto", link=link)


def _one_bit_with(reply: str) -> Recipe:
    return Recipe("AdamW", "balanced:1", options=(("reply_compressor", reply),))


def _on_two_and_four(job: str, optimizer: str, *on_both: Recipe, on_two: list[Recipe]) -> dict[str, Study]:
    automatic = _automatic(optimizer, "100mbit") if job == "finetune" else _automatic(optimizer)
    recipes = [*_each(optimizer, "fp32", DEFAULT), *on_both, _local(optimizer, 10), automatic]
    return {job: Study(job, 2, recipes + on_two), f"{job}-4": Study(job, 4, recipes)}


_PLAIN, _DEFAULT = _each("AdamW", "fp32", DEFAULT)
_AUTO = _automatic("AdamW")
_ADIANA, _ADAPTIVE = (_each(optimizer, DEFAULT) for optimizer in ("ADIANA", "adaptive ADIANA"))
_SHIFTS = [
    *_each("SGD", "fp32", DEFAULT, sorted_shards=True),
    Recipe("SGD", DEFAULT, shift_rate=PRACTICAL_RATE, sorted_shards=True),
    _local("SGD", 10)._replace(sorted_shards=True),
    _automatic("SGD")._replace(sorted_shards=True),
]
_QUIET = [_PLAIN, _DEFAULT, _DEFAULT._replace(shift_rate=PRACTICAL_RATE), _local("AdamW", 10), _AUTO]
_LONG = [_PLAIN, _DEFAULT, _local("AdamW", 10), _local("AdamW", 96), _AUTO]
_LARGE = [_PLAIN, _DEFAULT, _local("AdamW", 10), _automatic("AdamW", "100mbit")]
_MANY_RANKS = [
    ("cnn", 8, "SGD", 0.12),
    ("words", 8, "AdamW", 0.01),
    ("transformer", 8, "AdamW", 0.04),
    ("transformer", 16, "AdamW", 0.04),
]
STUDIES = {
    **_on_two_and_four("cnn", "SGD", on_two=_each("SGD", "balanced:1", "powersgd") + _ADIANA),
    **_on_two_and_four("resnet", "SGD", on_two=_ADIANA),
    **_on_two_and_four(
        "transformer", "AdamW", Recipe("AdamW", "balanced:1"), on_two=_each("AdamW", "powersgd") + _ADAPTIVE
    ),
    **_on_two_and_four("words", "AdamW", on_two=_each("AdamW", "rotated:2")),
    **_on_two_and_four("recommender", "Adagrad", on_two=_each("Adagrad", "rotated:2")),
    **_on_two_and_four("finetune", "AdamW", on_two=[]),
    **_on_two_and_four("lora", "AdamW", on_two=_ADAPTIVE),
    "reply-4": Study("transformer", 4, [_PLAIN, *map(_one_bit_with, ("balanced:2", "balanced:4"))], lr=0.04),
    "sorted-4": Study("cnn", 4, _SHIFTS),
    **{f"quiet-{ranks}": Study("quiet", ranks, _QUIET, lr=0.01) for ranks in (2, 4)},
    **{f"long-{ranks}": Study("long", ranks, _LONG, lr=0.007) for ranks in (2, 4, 8)},
    **{
        f"{job}-{ranks}": Study(job, ranks, [Recipe(optimizer, "fp32"), _local(optimizer, 10)], lr=lr)
        for job, ranks, optimizer, lr in _MANY_RANKS
    },
    "long-uncompressed": Study("long", 1, [_PLAIN, _local("AdamW", 16), Recipe("Muon", "fp32")], lr=0.007),
    "large": Study("large", 2, _LARGE),
    "large-4": Study("large", 4, _LARGE),
}


class Row(NamedTuple):
    recipe: Recipe
    scores: list[float]  # one for each seed
    bytes_a_step: float  # on the loopback interface, for each rank


class Runs:
    """Trains each recipe once. With a `file`, finished runs outlast an interruption."""

    def __init__(self, task: Task, steps: int, file: Path | None) -> None:
        self._task, self._steps, self._file = task, steps, file
        saved = json.loads(file.read_text()) if file and file.exists() and dist.get_rank() == 0 else {}
        self._done: dict[str, list[float]] = Communicator().all_gather_objects(saved)[0]

    def __call__(self, recipe: Recipe) -> list[float]:
        key = repr((self._task.name, len(self._task.train[1]), self._steps, dist.get_world_size(), *recipe))
        if key not in self._done:
            outcome = train(self._task, recipe, self._steps)
            if not outcome.identical and math.isfinite(outcome.score):
                raise RuntimeError(f"The replicas differ after {recipe}.")
            self._done[key] = [outcome.score, outcome.loopback_bytes / self._steps / dist.get_world_size()]
            if self._file and dist.get_rank() == 0:
                partial = self._file.with_suffix(".partial")
                partial.write_text(json.dumps(self._done, indent=0))
                partial.replace(self._file)
        return self._done[key]


def run_study(
    name: str, task: Task, steps: int, seeds: int, lr: float | None, file: Path | None
) -> list[Row]:
    """Without an `lr`, the baseline's best one is found in the job's grid. All methods then use it unchanged."""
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
