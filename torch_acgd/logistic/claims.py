"""The paper's claims about its experiment, each judged from the runs."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .runs import Run
from .study import COMPRESSED, EXACT, TUNED, Job, Results, datasets_of

CLEARLY = 1.5  # the least ratio that we accept as "about twice" or "much"


class Claim(NamedTuple):
    text: str
    measure: str
    figures: dict[str, float | None]  # for each data set; None where a run that it needs stopped short
    holds: dict[str, bool]

    @property
    def verdict(self) -> str:
        held = [name for name, holds in self.holds.items() if holds]
        return (
            "holds"
            if len(held) == len(self.holds)
            else f"only on {', '.join(held)}"
            if held
            else "does not hold"
        )


Key = tuple[str, str]  # a method and a compressor


def judge(results: Results, both_messages: bool = True) -> list[Claim]:
    """Without `both_messages`, exact ADIANA is charged for one message a round, as if the other were free."""
    names = datasets_of(results)

    def cost(run: Run) -> float:
        return run.bits_per_worker / (1 if both_messages else run.messages) if run.converged else math.inf

    def saving(text: str, measure: str, ours: Key, rivals: list[Key], least: float = 1.0) -> Claim:
        """That `ours` reaches the gap on `least` times fewer bits than the best of `rivals`."""
        ratios = {}
        for name in names:
            own, best = cost(results[Job(name, *ours)]), min(cost(results[Job(name, *r)]) for r in rivals)
            ratios[name] = best / own if own else math.nan
        figures = {name: ratio if 0 < ratio < math.inf else None for name, ratio in ratios.items()}
        return Claim(text, f"{measure} > {least:g}", figures, {n: r > least for n, r in ratios.items()})

    def ending(text: str, methods: tuple[str, ...], pick: Callable[..., Run], converged: bool) -> Claim:
        runs = {
            name: pick(
                (results[Job(name, m, c)] for m in methods for c in COMPRESSED), key=lambda run: run.gap
            )
            for name in names
        }
        figures = {name: run.gap if math.isfinite(run.gap) else None for name, run in runs.items()}
        measure = "largest final gap" if converged else "smallest final gap"
        return Claim(text, measure, figures, {name: run.converged == converged for name, run in runs.items()})

    return [
        ending("Compressed DCGD reaches only a neighbourhood", ("dcgd",), min, converged=False),
        ending("DIANA and ADIANA reach the optimum", ("diana", "adiana"), max, converged=True),
        *(saving(*comparison) for comparison in _comparisons()),
    ]


def _comparisons() -> Iterator[tuple[str, str, Key, list[Key], float]]:
    for c in COMPRESSED:
        yield (
            f"ADIANA is fastest with {c}",
            "best other / ADIANA",
            ("adiana", c),
            [("dcgd", c), ("diana", c)],
            1,
        )
    others = [("adiana", "rand_k"), ("adiana", "dithering")]
    yield (
        "For ADIANA, natural needs the fewest bits",
        "best other / natural",
        ("adiana", "natural"),
        others,
        1,
    )
    yield "rand_k helps DIANA", "none / rand_k", ("diana", "rand_k"), [("diana", "none")], 1
    yield "rand_k hurts ADIANA", "rand_k / none", ("adiana", "none"), [("adiana", "rand_k")], 1
    for c in ("dithering", "natural"):
        yield (
            f"{c} makes ADIANA about twice as fast",
            f"none / {c}",
            ("adiana", c),
            [("adiana", "none")],
            CLEARLY,
        )
    for c in ("dithering", "natural"):
        rivals = [("diana", c), ("diana", "none")]
        yield f"With {c}, ADIANA is much faster than DIANA", "DIANA / ADIANA", ("adiana", c), rivals, CLEARLY
    exact = [(method, c) for method in EXACT for c in ("none", *COMPRESSED)]
    yield (
        "Ours: tuned with dithering beats all of these",
        "best exact / tuned",
        (TUNED, "dithering"),
        exact,
        8,
    )
