"""Whole runs as a user would time them: the seconds from `register` to `finish()`, and the final loss.

Each run has processes of its own, so it pays for loading whatever it needs. Plain DDP and the peers compute the same on
any link. So they train uncapped, and where a capped run would take long, its time is calculated from its first steps.
"""

import functools
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...comm.meter import all_reduce_bytes
from ..report import Report, table
from . import hooks, network, peers
from .cache import Cache
from .launch import launch
from .links import UNCAPPED, Link
from .recipes import Recipe
from .tasks import Task
from .training import Outcome, train

PLAIN, AUTO, AUTO_UNTOLD, POWERSGD = "plain DDP", "auto", "auto without total_steps", "PowerSGD"
OURS, PEERS = (AUTO, AUTO_UNTOLD), (POWERSGD, peers.DILOCO, peers.STREAMING_DILOCO)
METHODS = (*OURS, *PEERS)
_KEPT = 1.01  # a method keeps the loss if it ends at no more than so many times plain DDP's
_LONGEST_SECONDS, _SAMPLED_STEPS = 60, 6  # a run that would take longer is calculated from a sample
_POWERSGD_RANKS = (1, 2, 4, 8, 16)
_OUTER_STEPS = (
    (0.7, 0.9),
    (1.0, 0.6),
    (0.8, 0.5),
)  # for DiLoCo: its usual rate and momentum, and milder ones
_DILOCO_ROUNDS = (15, 30, 75, 150)  # in a run


class Row(NamedTuple):
    """One method on one link. The lists have an entry for each seed."""

    method: str
    setting: str
    seconds: list[float]
    ratios: list[float]  # to the run without communication that has the same seed
    losses: list[float]
    excess: float  # of the mean loss over plain DDP's
    is_calculated: bool
    curve: list[tuple[float, float]]  # the first seed's seconds and training loss


def check_options(links: Sequence[str], methods: Sequence[str], ranks: int) -> None:
    for link in links:
        _link(link, plain_bits=1.0, step_seconds=1.0)
    if unknown := [method for method in methods if method not in METHODS]:
        raise ValueError(f"--methods cannot hold {unknown[0]!r} here. Choose from {METHODS}.")
    if ranks == 1:
        raise ValueError("A whole run needs two ranks or more. Raise --ranks.")
    peers.check_installed(methods)


def _link(text: str, plain_bits: float, step_seconds: float) -> str:
    """In a link such as "150steps+50ms", the bytes of a plain exchange take as long as so many steps."""
    if match := re.fullmatch(r"([1-9]\d*) ?steps(.*)", text):
        text = f"{plain_bits / int(match[1]) / step_seconds / 1e3:f}kbit{match[2]}"
    Link.parse(text)
    return text


class Race:
    """All methods take the optimizer and the learning rate of `plain`, which is plain DDP's recipe."""

    def __init__(self, task: Task, plain: Recipe, steps: int, ranks: int, file: Path | None) -> None:
        self._task, self._plain = task._replace(by_accuracy=False), plain
        self._steps, self._ranks, self._cache = steps, ranks, Cache(file)
        nbytes = sum(p.nbytes for p in task.build().parameters() if p.requires_grad)
        self._plain_bits = 8 * float(all_reduce_bytes(nbytes, ranks))

    def run(self, links: Sequence[str], methods: Sequence[str], seeds: int) -> dict[str, list[Row]]:
        """The rows of each link. The runs of one seed follow each other, since a machine's speed drifts."""
        ours = self._plain._replace(hook=hooks.DEFAULT, local_steps="auto")
        recipes = {
            hooks.NO_COMMUNICATION: self._plain._replace(hook=hooks.NO_COMMUNICATION),
            PLAIN: self._plain,
        }
        known = {AUTO: ours._replace(options=(("total_steps", self._steps),)), AUTO_UNTOLD: ours}
        recipes |= {method: known.get(method) or self._tuned(method) for method in methods}
        runs: dict[str, dict[str, list[tuple[Outcome, bool]]]] = {
            link: {m: [] for m in recipes} for link in links
        }
        for seed in range(seeds):
            for link in links:
                for method, recipe in recipes.items():
                    if seed == 0 or method not in PEERS:
                        runs[link][method].append(self._on_link(recipe._replace(seed=seed), link))
        return {link: [_row(m, recipes[m], runs[link]) for m in recipes] for link in links}

    def _outcome(self, recipe: Recipe, link: str | None = None, stop: int | None = None) -> Outcome:
        def compute() -> list[Any]:
            capped = recipe._replace(link=link and self._capped(link, recipe.seed))
            job = functools.partial(train, self._task, capped, self._steps, stop=stop)
            return list(launch(job, self._ranks, isolated=bool(link or network.namespace_prefix())))

        return Outcome(
            *self._cache.get((self._task.name, self._steps, self._ranks, link, stop, *recipe), compute)
        )

    def _capped(self, link: str, seed: int) -> str:
        bare = self._outcome(self._plain._replace(hook=hooks.NO_COMMUNICATION, seed=seed))
        return _link(link, self._plain_bits, bare.seconds / self._steps)

    def _on_link(self, recipe: Recipe, link: str) -> tuple[Outcome, bool]:
        """The outcome, and whether its times are calculated."""
        if recipe.hook == hooks.NO_COMMUNICATION or Link.parse(_link(link, 1.0, 1.0)) == UNCAPPED:
            return self._outcome(recipe), False
        if recipe.local_steps == "auto":
            return self._outcome(recipe, link), False
        whole, period = self._outcome(recipe), int(recipe.local_steps)
        stop = min(self._steps, 3 * period if period > 1 else _SAMPLED_STEPS)
        times = list(self._outcome(recipe._replace(seed=0), link, stop).times)
        warm_up = period if period > 1 else stop // 2
        step = (times[-1] - times[warm_up - 1]) / max(1, stop - warm_up)
        if (seconds := times[-1] + (self._steps - stop) * step) < _LONGEST_SECONDS:
            return self._outcome(recipe, link), False
        times += [times[-1] + step * (index + 1) for index in range(self._steps - stop)]
        return whole._replace(seconds=seconds, times=times), True

    def _loss(self, recipe: Recipe) -> float:
        loss = self._outcome(recipe).score
        return loss if math.isfinite(loss) else math.inf

    def _tuned(self, peer: str) -> Recipe:
        """Its fastest setting that keeps the loss with the first seed, or else the one with the least loss."""
        tried = []
        for recipe in self._settings(peer):
            if self._loss(recipe) <= _KEPT * self._loss(self._plain):
                return recipe
            tried.append(recipe)
        return min(tried, key=self._loss)

    def _settings(self, peer: str) -> Iterator[Recipe]:
        """From the fastest on a slow link to the slowest."""
        if peer == POWERSGD:
            yield from (
                self._plain._replace(hook="powersgd", options=(("rank", r),)) for r in _POWERSGD_RANKS
            )
            return
        lengths = [
            peers.FRAGMENTS * max(1, self._steps // count // peers.FRAGMENTS) for count in _DILOCO_ROUNDS
        ]
        diloco = self._plain._replace(hook=peers.DILOCO, local_steps=lengths[1])
        outer_steps = ((("outer_lr", lr), ("outer_momentum", momentum)) for lr, momentum in _OUTER_STEPS)
        outer = min(outer_steps, key=lambda options: self._loss(diloco._replace(options=options)))
        for length in dict.fromkeys(lengths):
            recipe = diloco._replace(hook=peer, local_steps=length, options=outer)
            if peer == peers.DILOCO:
                yield recipe
                continue
            longest = length // peers.FRAGMENTS - 1
            for delay in dict.fromkeys((longest, min(longest, 2))):
                yield recipe._replace(options=(*outer, ("delay", delay)))


def _row(method: str, recipe: Recipe, runs: dict[str, list[tuple[Outcome, bool]]]) -> Row:
    mine, plain, bare = ([each for each, _ in runs[name]] for name in (method, PLAIN, hooks.NO_COMMUNICATION))
    losses, first = [each.score for each in mine], mine[0]
    window = max(1, len(first.losses) // 60)
    ends = range(window, len(first.losses) + 1, window)
    return Row(
        method,
        first.setting or (recipe.describe().partition(", ")[2] if method in PEERS else ""),
        [each.seconds for each in mine],
        [each.seconds / alone.seconds for each, alone in zip(mine, bare, strict=False)],
        losses,
        sum(losses) / sum(each.score for each in plain[: len(mine)]) - 1,
        any(is_calculated for _, is_calculated in runs[method]),
        [(first.times[end - 1], statistics.fmean(first.losses[end - window : end])) for end in ends],
    )


def _describe(title: str, rows_by_link: dict[str, list[Row]]) -> str:
    header = ("Method", "Seconds", "Against no communication", "Final loss", "Against plain DDP", "Setting")
    sections = []
    for link, rows in rows_by_link.items():
        lines = [
            (
                row.method,
                f"{statistics.fmean(row.seconds):.1f}" + " (calculated)" * row.is_calculated,
                ", ".join(f"{ratio:.2f}" for ratio in row.ratios),
                ", ".join(f"{loss:.4g}" for loss in row.losses),
                f"{row.excess:+.1%}",
                row.setting,
            )
            for row in rows
        ]
        sections += [f"{title}, {link}", table(header, lines)]
    return "\n\n".join(sections)


def report(results: dict[str, dict[str, list[Row]]], plot: Path | None) -> Report:
    """The `results` are by title and by link. The `plot` shows the first of each."""
    if plot:
        from .plot import draw_losses

        title, rows_by_link = next(iter(results.items()))
        link, rows = next(iter(rows_by_link.items()))
        draw_losses(f"{title}, {link}", {row.method: row.curve for row in rows}, plot)
    data = {
        title: {link: {row.method: row._asdict() for row in rows} for link, rows in rows_by_link.items()}
        for title, rows_by_link in results.items()
    }
    return Report("\n\n".join(_describe(*each) for each in results.items()), data)
