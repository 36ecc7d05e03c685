"""The paper's claims about its experiment, each judged from the runs."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .rounds import WITH_SHIFTS, WITHOUT_SHIFTS
from .runs import Run
from .study import COMPRESSED, EXACT, TUNED, WORKERS, Job, Results, datasets_of

CLEARLY = 1.5  # the least ratio that we accept as "about twice" or "much"


class Claim(NamedTuple):
    text: str
    measure: str
    figures: dict[str, float | None]  # for each data set; None where a run that it needs stopped short
    holds: dict[str, bool]

    @property
    def verdict(self) -> str:
        held = [name for name, holds in self.holds.items() if holds]
        if len(held) == len(self.holds):
            return "holds"
        return f"only on {', '.join(held)}" if held else "does not hold"


Key = tuple[str, str]  # a method and a compressor


def judge(results: Results, both_messages: bool = True) -> list[Claim]:
    """Without `both_messages`, exact ADIANA is charged for one message a round, as if the other were free."""
    names = datasets_of(results)

    def cost(run: Run) -> float:
        return run.bits_per_worker / (1 if both_messages else run.messages) if run.converged else math.inf

    def saving(text: str, measure: str, ours: Key, rivals: list[Key], least: float = 1.0) -> None:
        """Add the claim that `ours` reaches the gap on `least` times fewer bits than the best of `rivals`."""
        ratios = {}
        for name in names:
            own, best = cost(results[Job(name, *ours)]), min(cost(results[Job(name, *r)]) for r in rivals)
            ratios[name] = best / own if own else math.nan
        figures = {name: ratio if 0 < ratio < math.inf else None for name, ratio in ratios.items()}
        holds = {name: ratio > least for name, ratio in ratios.items()}
        claims.append(Claim(text, f"{measure} > {least:g}", figures, holds))

    def ending(text: str, methods: tuple[str, ...], pick: Callable[..., Run], converged: bool) -> Claim:
        keys = [
            job[1:]
            for job in results
            if job.method in methods and job.compressor != "none" and job.workers == WORKERS
        ]
        runs = {n: pick((results[Job(n, *key)] for key in keys), key=lambda run: run.gap) for n in names}
        figures = {name: run.gap if math.isfinite(run.gap) else None for name, run in runs.items()}
        measure = "largest final gap" if converged else "smallest final gap"
        return Claim(text, measure, figures, {name: run.converged == converged for name, run in runs.items()})

    claims = [
        ending("Compressed DCGD reaches only a neighbourhood", ("dcgd",), min, converged=False),
        ending("DIANA and ADIANA reach the optimum", ("diana", "adiana"), max, converged=True),
    ]
    for c in COMPRESSED:
        rivals = [("dcgd", c), ("diana", c)]
        saving(f"ADIANA is fastest with {c}", "best other / ADIANA", ("adiana", c), rivals)
    others = [("adiana", "rand_k"), ("adiana", "dithering")]
    saving("For ADIANA, natural needs the fewest bits", "best other / natural", ("adiana", "natural"), others)
    saving("rand_k helps DIANA", "none / rand_k", ("diana", "rand_k"), [("diana", "none")])
    saving("rand_k hurts ADIANA", "rand_k / none", ("adiana", "none"), [("adiana", "rand_k")])
    for c in ("dithering", "natural"):
        rivals = [("adiana", "none")]
        saving(f"{c} makes ADIANA about twice as fast", f"none / {c}", ("adiana", c), rivals, CLEARLY)
    for c in ("dithering", "natural"):
        ours, rivals = ("adiana", c), [("diana", c), ("diana", "none")]
        saving(f"With {c}, ADIANA is much faster than DIANA", "DIANA / ADIANA", ours, rivals, CLEARLY)
    ours, rivals = (TUNED, "dithering"), [(method, c) for method in EXACT for c in ("none", *COMPRESSED)]
    saving("Ours: tuned with dithering beats all of these", "best exact / tuned", ours, rivals, least=8)
    return [
        *claims,
        ending("Ours: split by label, rounds stall", (WITHOUT_SHIFTS,), min, converged=False),
        ending("Ours: with shifts, they reach the optimum", (WITH_SHIFTS,), max, converged=True),
    ]
