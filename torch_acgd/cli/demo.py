"""``torch-acgd demo``"""

import argparse

import torch

from .. import compressors
from ..comm.settings import DEFAULT_COMPRESSOR
from .benchmarks import hooks
from .benchmarks.data import Images, load_images
from .benchmarks.launch import launch
from .benchmarks.recipes import Recipe
from .benchmarks.tasks import cnn
from .benchmarks.training import Outcome, train
from .options import add_images, positive
from .report import Report, table

_ROUNDS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_images(parser)
    parser.add_argument("--compressor", default=hooks.DEFAULT, help="default: 4 bits at first, and then 2")
    parser.add_argument("--steps", type=positive, default=1000, help="default: %(default)s")
    parser.add_argument("--ranks", type=positive, default=2, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")


def _train_each(data: Images, recipes: dict[str, Recipe], steps: int) -> list[Outcome]:
    task = cnn(data)
    return [train(task, recipe, steps, label) for label, recipe in recipes.items()]


def run(args: argparse.Namespace) -> Report:
    hooks.check_name(args.compressor)
    data = load_images(args.data)
    print(f"Training a CNN on {data.name} across {args.ranks} ranks. A first run also compiles the kernels.")
    ours = DEFAULT_COMPRESSOR if args.compressor in ("auto", hooks.DEFAULT, *hooks.PEERS) else args.compressor
    for name in ("none", ours):
        compressor = compressors.get(name)  # once here, rather than on every rank and on the clock
        compressor.decode(compressor.encode(torch.ones(1), 0), 1, 0)
    length = max(2, args.steps // _ROUNDS)
    recipes = {
        "Nesterov SGD, fp32": Recipe("SGD", "fp32", seed=args.seed),
        f"Nesterov SGD, {args.compressor}": Recipe("SGD", args.compressor, seed=args.seed),
        f"ADIANA with shifts, {args.compressor}": Recipe("ADIANA", args.compressor, seed=args.seed),
        f"Nesterov SGD, local_steps={length}": Recipe("SGD", ours, seed=args.seed, local_steps=length),
    }
    baseline, ours, adiana, local = outcomes = launch(_train_each, args.ranks, data, recipes, args.steps)
    rows = []
    for label, outcome in zip(recipes, outcomes, strict=True):
        sizes = [f"{(size or 0) / 1e6:.1f}" for size in (outcome.message_bytes, outcome.loopback_bytes)]
        rows.append((label, f"{outcome.score:.2%}", *sizes, f"{outcome.seconds:.1f}"))
    ratio, local_ratio = (
        (baseline.message_bytes or 0) / each.message_bytes if each.message_bytes else 1.0
        for each in (ours, local)
    )
    identical = all(each.identical for each in (ours, adiana, local))
    text = table(("Method", "Test accuracy", "MB in messages", "MB on loopback", "Seconds"), rows)
    text += f"\n\n{ratio:.1f} times fewer bytes, and {local_ratio:.0f} times with local steps."
    text += f" The replicas {'are bit-identical' if identical else 'DIFFER'}."
    text += "\nThe model is small and loopback is fast. For time saved on real links, run torch-acgd bench."

    def figures(outcome: Outcome) -> dict[str, object]:
        return {"accuracy" if key == "score" else key: value for key, value in outcome._asdict().items()}

    result = {"dataset": data.name, **figures(ours), "ratio": ratio, "baseline": figures(baseline)}
    result["adiana"] = figures(adiana)
    result["local_steps"] = {**figures(local), "ratio": local_ratio}
    return Report(text, result, status=int(not identical))
