"""``torch-acgd run``: runs a command so that each Python process under it loads the launcher when it imports torch."""

import argparse
import json
import os
import signal
import subprocess
import sys
from typing import Any, NoReturn

from ..integrations import launcher

_PASSED_ON = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2")
_FROM_KEYS = ("SIGINT", "SIGQUIT")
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
_FOUND_NOTHING = (
    "torch-acgd: the command has ended, and there was nothing to attach to. No Python process on this machine "
    "trained a DDP or FSDP2 model with an optimizer, or those that did lacked this command's PYTHONPATH."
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
    with launcher.new_mark() as mark:
        status = _wait_for(words, os.environ | variables | {launcher.MARK: mark.name})
        if status == 0 and not mark.read():
            print(_FOUND_NOTHING, file=sys.stderr)
    if status < 0:  # end by the same signal
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    sys.exit(status)


def _wait_for(words: list[str], environment: dict[str, str]) -> int:
    try:
        process = subprocess.Popen(words, env=environment, close_fds=False)
    except OSError as error:
        print(
            f"torch-acgd: cannot run {words[0]}: {error.strerror}. Start a script with python or torchrun.",
            file=sys.stderr,
        )
        return 127 if isinstance(error, FileNotFoundError) else 126

    def pass_on(number: int, _: object) -> None:
        if not (signal.Signals(number).name in _FROM_KEYS and _is_in_the_foreground()):
            process.send_signal(number)

    for name in _PASSED_ON:
        signal.signal(signal.Signals[name], pass_on)
    return process.wait()


def _is_in_the_foreground() -> bool:
    """A terminal sends Ctrl-C to the command too, and a second one would cut its orderly end short."""
    try:
        with open(os.ctermid(), "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
