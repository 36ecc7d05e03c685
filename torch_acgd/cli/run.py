"""``torch-acgd run``: runs a command so that each Python process under it loads the launcher when it imports torch."""

import argparse
import json
import os
import signal
import sys
import tempfile
import time
from typing import Any, NoReturn

from ..integrations import launcher

_OPTIONS = {
    "total_steps": (
        int,
        "the run's length in optimizer steps. With it, the run is faster, and ends with equal ranks",
    ),
    "compressor": (str, "such as balanced:4"),
    "node_size": (int, "so many consecutive ranks share a fast link"),
    "delay": (int, "the steps that run while a round's exchange is under way"),
    "outer_lr": (float, "the rate of the outer step"),
    "outer_momentum": (float, "its momentum"),
    "shift_rate": (float, "how fast the shifts follow the gradients"),
    "exchange": (str, "how the messages travel"),
    "reply_compressor": (str, "for the second of two stages"),
    "min_numel": (int, "smaller tensors are sent uncompressed"),
    "seed": (int, "of the compressors"),
    "lighthouse": (str, "the address of a torchft Lighthouse, for Lightning and the Trainer"),
    "min_replicas": (int, "with a Lighthouse, training waits while there are fewer"),
}
_SECONDS_BETWEEN_LOOKS = 0.01
_HOW_TO_START = "Start a script with python, torchrun or accelerate launch."
_FOUND_NOTHING = (
    "torch-acgd: there was nothing to attach to. Before the command ended, no Python process on this machine began to "
    "train a DDP or FSDP2 model, or those that did lacked this command's PYTHONPATH."
)


def _count_or_auto(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f'{text!r} is neither "auto" nor a positive whole number')
    return text if text == "auto" else int(text)


def _override(text: str) -> tuple[str, str]:
    pattern, equals, compressor = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write {text!r} like 'embed.*=none'")
    return pattern, compressor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--local-steps", type=_count_or_auto, default="auto", help="the steps in a round (default: auto)")
    for name, (kind, text) in _OPTIONS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=text)
    add("--flatten", action=argparse.BooleanOptionalAction, help="even out the progress of hidden matrices")
    add("--overrides", type=_override, action="append", metavar="PATTERN=COMPRESSOR", help="may be repeated")
    add(
        "words",
        nargs=argparse.REMAINDER,
        metavar="COMMAND",
        help="such as: torchrun --nproc-per-node 8 train.py",
    )


def _keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Those of `register`. Checking them imports torch, so that is done only if there is something to check."""
    given = {name: getattr(args, name) for name in (*_OPTIONS, "flatten")}
    given["overrides"] = args.overrides and dict(args.overrides)
    keywords = {"local_steps": args.local_steps} | {
        name: each for name, each in given.items() if each is not None
    }
    if keywords.keys() - {"local_steps", "total_steps"} or keywords.get("total_steps", 1) < 1:
        from ..engine.settings import Settings

        Settings(**keywords)
    return keywords


def run(args: argparse.Namespace) -> NoReturn:
    if not (words := args.words[1:] if args.words[:1] == ["--"] else args.words):
        raise ValueError(
            "Name the command to run, as in: torch-acgd run torchrun --nproc-per-node 8 train.py"
        )
    variables = {
        launcher.KEYWORDS: json.dumps(_keywords(args)),
        "PYTHONPATH": os.pathsep.join(filter(None, (launcher.STARTUP, os.environ.get("PYTHONPATH")))),
    }
    handle, mark = tempfile.mkstemp(prefix="torch-acgd-")
    os.close(handle)
    _watch(mark)
    # Python ignores these, and the command would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    try:  # the command takes this process's place, so it gets each signal once, and its exit code is ours
        os.execvpe(words[0], words, os.environ | variables | {launcher.MARK: mark})
    except OSError as error:
        launcher.leave_mark(mark)
        print(f"torch-acgd: cannot run {words[0]}: {error.strerror}. {_HOW_TO_START}", file=sys.stderr)
        sys.exit(127 if isinstance(error, FileNotFoundError) else 126)


def _watch(mark: str) -> None:
    """Fork a process that waits for the launcher's `mark`, and says so if the command ends without one."""
    command = os.getpid()
    if os.fork():
        return
    try:
        os.setsid()  # the command's signals are not meant for it
        while os.getppid() == command and not os.path.getsize(mark):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        if not os.path.getsize(mark):
            print(_FOUND_NOTHING, file=sys.stderr, flush=True)
        os.unlink(mark)
    finally:
        sys.exit()
