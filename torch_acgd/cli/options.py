"""Options that several subcommands share."""

import argparse


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def add_images(parser: argparse.ArgumentParser) -> None:
    default = "Debian's package, else a download, else 8x8 digits"
    parser.add_argument("--data", metavar="DIR", help=f"folder of Fashion-MNIST's files (default: {default})")
