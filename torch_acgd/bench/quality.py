"""The quality benchmark: what each method reaches at its best learning rate."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch.distributed as dist
from tqdm import tqdm

from ..distributed.collectives import gather_objects
from .data import Images, Text
from .training import Recipe, train

GRIDS = {"cnn": (0.06, 0.12, 0.24), "transformer": (0.01, 0.02, 0.04, 0.08)}
Rates = dict[tuple[str, str], float]  # by optimizer and hook
_BITS = ("rotated:4", "rotated:2", "rotated:1")


class Study(NamedTuple):
    task: str
    ranks: int
    recipes: list[Recipe]  # the first is the baseline


def _each(optimizer: str, *hooks: str, **more: Any) -> list[Recipe]:
    return [Recipe(optimizer, hook, **more) for hook in hooks]


# The studies on four ranks take their learning rates from those on two, which see the same batches.
_CNN = _each("SGD", "fp32", "powersgd") + _each("ADIANA", *_BITS)
_TRANSFORMER = _each("AdamW", "fp32", "powersgd", *_BITS) + _each("adaptive ADIANA", *_BITS[1:])
_CNN_4 = _each("SGD", "fp32") + _each("ADIANA", *_BITS[1:])
_TRANSFORMER_4 = _each("AdamW", "fp32", *_BITS[1:]) + _each("adaptive ADIANA", *_BITS[1:])
_SHIFTS = _each("ADIANA", *_BITS[1:], shift_rate=0.0) + _each("ADIANA", "rotated:2", forget_every=100)
STUDIES = {
    "cnn": Study("cnn", 2, _CNN),
    "transformer": Study("transformer", 2, _TRANSFORMER),
    "cnn-4": Study("cnn", 4, _CNN_4),
    "transformer-4": Study("transformer", 4, _TRANSFORMER_4),
    "sorted-4": Study("cnn", 4, [recipe._replace(sorted_shards=True) for recipe in _CNN_4 + _SHIFTS]),
}


class Row(NamedTuple):
    recipe: Recipe
    scores: list[float]  # one for each seed
    bytes_a_step: float  # on the loopback interface, for each rank


class Runs:
    """Trains each recipe once. With a `file`, finished runs outlast an interruption."""

    def __init__(self, data: Images | Text, steps: int, file: Path | None) -> None:
        self._data, self._steps, self._file = data, steps, file
        saved = json.loads(file.read_text()) if file and file.exists() and dist.get_rank() == 0 else {}
        self._done: dict[str, list[float]] = gather_objects(saved, None)[0]

    def __call__(self, recipe: Recipe) -> list[float]:
        key = repr((self._data.name, len(self._data[1]), self._steps, dist.get_world_size(), *recipe))
        if key not in self._done:
            outcome = train(self._data, recipe, self._steps)
            if not outcome.identical and math.isfinite(outcome.score):
                raise RuntimeError(f"The replicas differ after {recipe}.")
            self._done[key] = [outcome.score, outcome.loopback_bytes / self._steps / dist.get_world_size()]
            if self._file and dist.get_rank() == 0:
                partial = self._file.with_suffix(".partial")
                partial.write_text(json.dumps(self._done, indent=0))
                partial.replace(self._file)
        return self._done[key]


def run_study(
    name: str, data: Images | Text, steps: int, seeds: int, rates: Rates, file: Path | None
) -> list[Row]:
    """A method without an entry in `rates` gets its best learning rate from the grid."""
    study, runs, rows = STUDIES[name], Runs(data, steps, file), []
    sign = 1 if study.task == "transformer" else -1

    def scores(recipe: Recipe, count: int) -> list[float]:
        return [runs(recipe._replace(seed=seed))[0] for seed in range(count)]

    def badness(recipe: Recipe, count: int) -> float:
        total = sum(scores(recipe, count))
        return sign * total if math.isfinite(total) else math.inf

    for recipe in tqdm(study.recipes, name, disable=dist.get_rank() > 0, unit="method"):
        known = rates.get((recipe.optimizer, recipe.hook))
        grid = [recipe._replace(lr=lr) for lr in ([known] if known else GRIDS[study.task])]
        # The winner on one seed may diverge on the next, so the best two run on all seeds.
        finalists = sorted(grid, key=lambda candidate: badness(candidate, 1))[:2]
        best = min(finalists, key=lambda candidate: badness(candidate, seeds))
        rows.append(Row(best, scores(best, seeds), runs(best)[1]))
    return rows
