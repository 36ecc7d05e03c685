"""``bench --suite rounds``: whole rounds of training, with the optimizer."""

import argparse
from statistics import median

from ...comm.messages.shifts import ROUND_RATE
from ...comm.settings import DEFAULT_COMPRESSOR
from ...engine.policy.fixed import default_delay
from ..report import Report, table
from . import hooks, network, peers, speed
from .launch import launch, under_torchrun
from .links import UNCAPPED, parse_links
from .recipes import Recipe
from .speed import Timing

LOCAL, SHIFTED = "local steps", "local steps with shifts"
METHODS = (hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR, LOCAL)
FURTHER_METHODS = (LOCAL, SHIFTED, hooks.REPLICAS, peers.DILOCO)  # beside the hooks
_LR = 1e-3


def recipe(method: str, local_steps: int) -> Recipe:
    # Each rank repeats a few batches of its own, which would start the shifts.
    rate = ROUND_RATE if method == SHIFTED else 0
    if method in (LOCAL, SHIFTED):
        return Recipe("SGD", hooks.DEFAULT, _LR, shift_rate=rate, local_steps=local_steps)
    if method == hooks.REPLICAS:
        return Recipe("SGD", method, _LR, shift_rate=rate, local_steps=local_steps)
    if method == peers.DILOCO:  # its exchange may overlap with as many steps as ours does
        options = (("delay", default_delay(local_steps)),)
        return Recipe("SGD", method, _LR, local_steps=local_steps, options=options)
    hooks.check_name(method)
    return Recipe("SGD", method, _LR)


def run(args: argparse.Namespace) -> Report:
    recipes = {method: recipe(method, args.local_steps) for method in args.methods or METHODS}
    if args.local_steps == 1 or under_torchrun():
        raise ValueError(
            "--suite rounds needs --local-steps of 2 or more, and starts its ranks without torchrun."
        )
    links = parse_links(args.links)
    isolated = links != [UNCAPPED] or network.namespace_prefix() is not None
    peers.check_installed(recipes)
    sections, data = [], {}
    for model in args.models:
        timings = launch(speed.compare, args.ranks, model, recipes, links, args.repeats, isolated=isolated)
        data[model] = [timing.as_json() for timing in timings]
        for link in links:
            sections.append(f"{model}, {link}, {args.ranks} ranks, H={args.local_steps}")
            sections.append(describe([timing for timing in timings if timing.link == link]))
    return Report("\n\n".join(sections), {"timings": data})


def describe(timings: list[Timing]) -> str:
    """The table for one link. Ratios are taken within each repeat, since the machine's speed drifts."""
    alone = next((t for t in timings if t.method == hooks.NO_COMMUNICATION), None)
    rows = []
    for t in timings:
        ratios = [ours / theirs for ours, theirs in zip(t.each, alone.each, strict=False)] if alone else []
        ratio = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})" if ratios else ""
        held = f"{t.memory / t.model_bytes:.1f}"
        rows.append((t.method, f"{1e3 * t.seconds:.0f}", ratio, f"{t.sent / 1e6:.3f}", held))
    header = ("Method", "ms a step", "Against no communication", "MB sent a step", "Model sizes held")
    return table(header, rows)
