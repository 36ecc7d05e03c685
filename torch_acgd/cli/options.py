"""Options that several subcommands share."""

import argparse
from pathlib import Path


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def add_images(parser: argparse.ArgumentParser) -> None:
    default = "Debian's package, else a download"
    parser.add_argument("--data", metavar="DIR", help=f"folder of Fashion-MNIST's files (default: {default})")


def add_text(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--text", metavar="FILE", help="for the language tasks (default: Python's language reference)"
    )


def add_cache(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cache", type=Path, metavar="FILE", help="keep finished runs here, and carry on from them"
    )


def add_plot(parser: argparse.ArgumentParser, subject: str) -> None:
    parser.add_argument("--plot", type=_in_a_folder, metavar="FILE", help=f"draw {subject}")


def _in_a_folder(text: str) -> Path:
    if not Path(text).parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is in a folder that does not exist. Create it first.")
    return Path(text)
