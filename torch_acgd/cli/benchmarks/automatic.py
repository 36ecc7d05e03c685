"""``bench --suite auto``: what ``local_steps="auto"`` saves in a short run, and its step late in a long one."""

import argparse
import itertools
import math
import warnings
from statistics import fmean, median
from typing import NamedTuple

from ...comm.settings import DEFAULT_COMPRESSOR
from ...engine.state import RankState
from ..report import Report, milliseconds, table
from . import links, rounds
from .devices import CPU
from .hooks import NO_COMMUNICATION
from .launch import launch
from .links import Link
from .recipes import Recipe
from .speed import WorkloadRun, random_batches, timed
from .workloads import Workload, workload

AUTO = "auto"
SHORT_RUN, LONG_RUN = 48, 100_000  # steps
_BATCHES, _TURN_SECONDS = 32, 1.5
_SLOW_SECONDS = 0.35  # if plain DDP's step takes longer, its short run is estimated from a few steps
_PLOTTED = {NO_COMMUNICATION: NO_COMMUNICATION, "fp32": "plain DDP", AUTO: 'local_steps="auto"'}


class Result(NamedTuple):
    """The first three times are those of the short run. On a fast link they are means over several runs."""

    link: Link
    short_seconds: float  # under "auto"
    plain_seconds: float  # under plain DDP
    claimed_seconds: float  # what `stats.seconds_saved` says
    setting: str  # what "auto" has chosen late in the long run
    steps: dict[str, list[float]]  # each method's seconds a step in each repeat, late in the long run


class _Run(WorkloadRun):
    def __init__(self, recipe: Recipe, work: Workload) -> None:
        self._batches = itertools.cycle(random_batches(work, _BATCHES))
        super().__init__(recipe, work)

    def seconds_a_step(self, steps: int) -> float:
        return timed(lambda: self.train(itertools.islice(self._batches, steps)), CPU) / steps

    def take_turn(self, seconds: float = _TURN_SECONDS) -> float:
        """The seconds a step, averaged over one whole round, or without rounds over about `seconds`."""
        if self.state and (length := self.state.stats.local_steps) > 1:
            return self.seconds_a_step(length)
        first = self.seconds_a_step(1)
        return first if first > seconds else self.seconds_a_step(min(SHORT_RUN, math.ceil(seconds / first)))


def _skip_ahead(state: RankState) -> None:
    """Set the count of steps to LONG_RUN, since "auto" allows longer rounds in a longer run."""
    state.load_state_dict(state.state_dict(shifts=False) | {"step": LONG_RUN, "steps": LONG_RUN})


def _state_of(run: _Run) -> RankState:
    assert run.state is not None
    return run.state


def _short_run(run: _Run) -> float:
    return SHORT_RUN * run.seconds_a_step(SHORT_RUN) + (timed(run.state.synchronize, CPU) if run.state else 0)


def measure(name: str, link: Link, repeats: int, local_steps: int) -> Result:
    """Compare "auto" with a bare model, plain DDP, the default compressor, and rounds of `local_steps`."""
    warnings.filterwarnings("ignore", ".*few rounds")
    methods, work = (NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR, rounds.LOCAL), workload(name)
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
            before = runs[NO_COMMUNICATION].take_turn(2 * _TURN_SECONDS)
            steps[AUTO].append(auto.take_turn())
            after = runs[NO_COMMUNICATION].take_turn(2 * _TURN_SECONDS)
            steps[NO_COMMUNICATION].append((before + after) / 2)
            for method in methods[1:]:
                steps[method].append(plain_step if method == "fp32" and is_slow else runs[method].take_turn())
        setting = state.stats.setting
        for run in (auto, runs[rounds.LOCAL]):
            _state_of(run).synchronize()
    seconds, plain, claimed = map(fmean, zip(*short, strict=True))
    return Result(link, seconds, plain, claimed, setting, steps)


def run(args: argparse.Namespace) -> Report:
    chosen_links, isolated = rounds.choose_links(args)
    sections, data = [], {}
    for model in args.models:
        results = [
            launch(measure, args.ranks, model, link, args.repeats, args.local_steps, isolated=isolated)
            for link in chosen_links
        ]
        sections += [f"{model}, {args.ranks} ranks, H={args.local_steps}", *_tables(results)]
        data[model] = [{**result._asdict(), "link": str(result.link)} for result in results]
        if args.plot and model == args.models[0]:
            from .plot import draw_step_times

            times = {
                str(result.link): {label: median(result.steps[method]) for method, label in _PLOTTED.items()}
                for result in results
            }
            draw_step_times(model, times, args.plot)
    return Report("\n\n".join(sections), {"results": data})


def _tables(results: list[Result]) -> tuple[str, str]:
    """The long run's table and the short run's. A ratio is a step's time over the bare model's, in one repeat."""
    late, short = [], []
    for link, seconds, plain, claimed, setting, steps in results:
        bare, *others = steps.values()
        ratios = [median(a / b for a, b in zip(each, bare, strict=True)) for each in others]
        late.append((str(link), milliseconds(median(bare)), *(f"{ratio:.2f}" for ratio in ratios), setting))
        short.append((str(link), *(f"{each:.1f}" for each in (plain, seconds, plain - seconds, claimed))))
    header = ("Link", f"Plain DDP, seconds for {SHORT_RUN} steps", AUTO, "Difference", "stats.seconds_saved")
    methods = list(results[0].steps)[1:]
    return table(("Link", "Bare step, ms", *methods, "Its setting"), late), table(header, short)
