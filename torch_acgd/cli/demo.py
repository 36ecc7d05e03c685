"""``torch-acgd demo``: a small CNN on two local ranks, plain, compressed and with local steps."""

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

_RANKS, _ROUNDS = 2, 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_images(parser)
    parser.add_argument("--steps", type=positive, default=1000, help="default: %(default)s")


def _train_each(data: Images, recipes: dict[str, Recipe], steps: int) -> list[Outcome]:
    task = cnn(data)
    return [train(task, recipe, steps, label) for label, recipe in recipes.items()]


def _figures(outcome: Outcome) -> dict[str, object]:
    return {"accuracy" if key == "score" else key: value for key, value in outcome._asdict().items()}


def run(args: argparse.Namespace) -> Report:
    data = load_images(args.data)
    print(f"Training a CNN on {data.name} across {_RANKS} ranks. A first run also compiles the kernels.")
    for name in ("none", DEFAULT_COMPRESSOR):  # compile once here, and not on each rank while it is timed
        compressor = compressors.get(name)
        compressor.decode(compressor.encode(torch.ones(1), 0), 1, 0)
    length = max(2, args.steps // _ROUNDS)
    recipes = {
        "Nesterov SGD, fp32": Recipe("SGD", "fp32"),
        "Nesterov SGD, default": Recipe("SGD", hooks.DEFAULT),
        "ADIANA with shifts, default": Recipe("ADIANA", hooks.DEFAULT),
        f"Nesterov SGD, local_steps={length}": Recipe("SGD", DEFAULT_COMPRESSOR, local_steps=length),
    }
    baseline, ours, adiana, local = outcomes = launch(_train_each, _RANKS, data, recipes, args.steps)
    rows = []
    for label, outcome in zip(recipes, outcomes, strict=True):
        sizes = [f"{size / 1e6:.1f}" for size in (outcome.message_bytes, outcome.loopback_bytes)]
        rows.append((label, f"{outcome.score:.2%}", *sizes, f"{outcome.seconds:.1f}"))
    ratio = baseline.message_bytes / ours.message_bytes
    local_ratio = baseline.message_bytes / local.message_bytes
    identical = all(each.identical for each in (ours, adiana, local))
    text = table(("Method", "Test accuracy", "MB in messages", "MB on loopback", "Seconds"), rows)
    text += f"\n\n{ratio:.1f} times fewer bytes, and {local_ratio:.0f} times with local steps."
    text += f" The replicas {'are bit-identical' if identical else 'DIFFER'}."
    text += "\nThe model is small and loopback is fast. For time saved on real links, run torch-acgd bench."
    result = {"dataset": data.name, **_figures(ours), "ratio": ratio, "baseline": _figures(baseline)}
    result["adiana"] = _figures(adiana)
    result["local_steps"] = {**_figures(local), "ratio": local_ratio}
    return Report(text, result, status=int(not identical))
