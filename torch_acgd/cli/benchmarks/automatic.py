"""Times ``local_steps="auto"``: what it says that it saved in a short run, and its step late in a long one."""

import functools
import itertools
import math
import statistics
import warnings
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ...comm.settings import DEFAULT_COMPRESSOR
from ...engine.state import RankState
from . import hooks, links, rounds
from .contestant import Contestant
from .devices import CPU
from .links import Link
from .recipes import Recipe
from .speed import timed
from .workloads import Workload, call, workload

AUTO = "auto"
SHORT_RUN, LONG_RUN = 48, 100_000  # steps
_BATCHES, _TURN_SECONDS, _SLOW_SECONDS = 32, 1.5, 0.35


class Result(NamedTuple):
    link: Link
    short_seconds: float  # on a fast link, these three are means over several runs
    plain_seconds: float  # of the short run under plain DDP, from the time of a few steps if they are slow
    claimed_seconds: float  # `stats.seconds_saved` after it
    setting: str  # late in the long run
    steps: dict[str, list[float]]  # there, the seconds of each method's step in each repeat


class _Run(Contestant):
    def __init__(self, recipe: Recipe, work: Workload) -> None:
        torch.manual_seed(dist.get_rank())
        self._work, self._batches = work, itertools.cycle([work.inputs() for _ in range(_BATCHES)])
        torch.manual_seed(0)
        super().__init__(work.build(), recipe)

    def _loss(self, inputs: object, model: nn.Module) -> Tensor:
        return self._work.loss(call(model, inputs))

    def seconds_a_step(self, steps: int) -> float:
        batches = itertools.islice(self._batches, steps)
        return (
            timed(lambda: [self.step(functools.partial(self._loss, each)) for each in batches], CPU) / steps
        )

    def take_turn(self, seconds: float = _TURN_SECONDS) -> float:
        """A step's seconds, over one whole round, or else over about so many `seconds`."""
        if self.state and (length := self.state.stats.local_steps) > 1:
            return self.seconds_a_step(length)
        first = self.seconds_a_step(1)
        return first if first > seconds else self.seconds_a_step(min(SHORT_RUN, math.ceil(seconds / first)))


def _skip_ahead(state: RankState) -> None:
    """Make it seem that the run has taken many steps."""
    saved = state.state_dict(shifts=False)
    saved["step"] = saved["totals"]["steps"] = LONG_RUN
    if "rounds" in saved:
        saved["rounds"]["steps"] = LONG_RUN
    state.load_state_dict(saved)


def _state_of(run: _Run) -> RankState:
    assert run.state is not None
    return run.state


def _short_run(run: _Run) -> float:
    return SHORT_RUN * run.seconds_a_step(SHORT_RUN) + (timed(run.state.synchronize, CPU) if run.state else 0)


def measure(name: str, link: Link, repeats: int, local_steps: int) -> Result:
    """The peers are a bare model, plain DDP, the default after its start, and rounds of `local_steps`."""
    warnings.filterwarnings("ignore", ".*few rounds")
    methods, work = (hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR, rounds.LOCAL), workload(name)
    recipes = {method: rounds.recipe(method, local_steps) for method in methods}
    automatic = recipes[rounds.LOCAL]._replace(local_steps=AUTO)
    # These are built before the link is capped, since DDP then broadcasts the model.
    runs, auto = {method: _Run(recipe, work) for method, recipe in recipes.items()}, _Run(automatic, work)
    for run in runs.values():
        run.seconds_a_step(3)
    with links.using(link):
        plain_step, short = runs["fp32"].take_turn(), []
        is_slow = plain_step > _SLOW_SECONDS
        for repeat in range(1 if is_slow else 2 * repeats):
            auto = _Run(automatic, work) if repeat else auto
            plain = SHORT_RUN * plain_step if is_slow else _short_run(_Run(recipes["fp32"], work))
            short.append((_short_run(auto), plain, _state_of(auto).stats.seconds_saved))
        _skip_ahead(state := _state_of(auto))
        auto.seconds_a_step(2 * state.stats.local_steps + 4)  # the rounds take their new length
        steps: dict[str, list[float]] = {method: [] for method in (*runs, AUTO)}
        for _ in range(repeats):
            before = runs[hooks.NO_COMMUNICATION].take_turn(2 * _TURN_SECONDS)
            steps[AUTO].append(auto.take_turn())
            steps[hooks.NO_COMMUNICATION].append(
                (before + runs[hooks.NO_COMMUNICATION].take_turn(2 * _TURN_SECONDS)) / 2
            )
            for method in methods[1:]:
                steps[method].append(plain_step if method == "fp32" and is_slow else runs[method].take_turn())
        setting = state.stats.setting
        for run in (auto, runs[rounds.LOCAL]):
            _state_of(run).synchronize()
    seconds, plain, claimed = map(statistics.fmean, zip(*short, strict=True))
    return Result(link, seconds, plain, claimed, setting, steps)


def medians_in_ms(results: list[Result]) -> dict[str, dict[str, float | None]]:
    """By link, and by the names that a reader of the README knows."""
    names = {hooks.NO_COMMUNICATION: hooks.NO_COMMUNICATION, "fp32": "plain DDP", AUTO: 'local_steps="auto"'}
    return {
        str(result.link): {
            name: 1e3 * statistics.median(result.steps[method]) for method, name in names.items()
        }
        for result in results
    }
