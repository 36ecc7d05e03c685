"""The ``torch-acgd`` command.

Each subcommand is a module here with ``add_arguments(parser)`` and ``run(args) -> Report``. Only the
chosen one is imported, so that it does not need the packages that the others use.
"""

import argparse
import contextlib
import importlib
import json
import sys
from collections.abc import Sequence

from .. import __version__

COMMANDS = {
    "run": "run any training script, unedited, with its gradients compressed",
    "demo": "train a CNN on two local ranks, plain, compressed and with local steps",
    "solve": "logistic regression on a LIBSVM file, by one of the paper's methods",
    "reproduce": "all the paper's figures, as plots and CSV",
    "bench": "time our hook beside torch's, locally or under torchrun",
    "quality": "compare the accuracy that each method reaches",
    "race": "whole runs on a slow link, beside plain DDP, PowerSGD and DiLoCo",
    "soak": "a long run with overflows, a slow rank and kills",
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser("torch-acgd", description="Accelerated, compressed gradient descent.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    chosen = next(iter(argv), None)
    try:
        for name, summary in COMMANDS.items():
            subparser = commands.add_parser(
                name, help=summary, description=summary, allow_abbrev=name != "run"
            )
            if name == chosen:
                command = importlib.import_module(f"{__name__}.{name}")
                command.add_arguments(subparser)
            if name == chosen != "run":  # there, standard output is the script's
                subparser.add_argument("--json", action="store_true", help="print only one JSON object")
        args = parser.parse_args(argv)
        with contextlib.redirect_stdout(sys.stderr):
            report = command.run(args)
    except ModuleNotFoundError as error:
        extra = "dev" if error.name in ("torchft", "trl", "datasets") else "all"
        return _fail(f"{chosen} needs {error.name}. Install torch-acgd with its extra [{extra}].")
    except (ValueError, OSError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "allocate memory" not in str(error):  # torch's CPU error
            raise
        return _fail(f"{chosen} ran out of memory. Give it more, or a smaller problem or fewer workers.")
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    if report is None:  # a rank other than the first
        return 0
    print(json.dumps(report.data) if args.json else report.text)
    return report.status


def _fail(message: str, status: int = 2) -> int:
    print(f"torch-acgd: {message}", file=sys.stderr)
    return status
