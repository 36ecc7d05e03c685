"""Real data for the demo and the benchmarks."""

import sys
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..files import cache_folder, read_text, read_unpacked

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
_FILES = [f"{split}-{kind}-ubyte" for split in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]


class Images(NamedTuple):
    """Grey images as uint8, of shape (count, side, side), in ten classes."""

    name: str
    train_x: Tensor
    train_y: Tensor
    test_x: Tensor
    test_y: Tensor


def normalize(images: Tensor) -> Tensor:
    return (images.unsqueeze(1).float() / 255 - 0.286) / 0.353


def load_images(folder: str | Path | None = None) -> Images:
    """Fashion-MNIST from `folder`, else from Debian's package, else downloaded; failing that, the digits."""
    if folder is not None:
        return _read_folder(Path(folder))
    if DEBIAN_FOLDER.is_dir():
        return _read_folder(DEBIAN_FOLDER)
    cache = cache_folder() / "FashionMNIST" / "raw"
    try:
        if not all(any(cache.glob(f"{name}*")) for name in _FILES):
            _download(cache)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        reason = str(error).splitlines()[0].rstrip(":")
        print(
            f"Fashion-MNIST is not here and cannot be downloaded ({reason}), so this uses scikit-learn's 8x8 "
            "digits. For the real thing, install Debian's dataset-fashion-mnist or pass --data DIR.",
            file=sys.stderr,
        )
        return digits()
    return _read_folder(cache)


def digits() -> Images:
    from sklearn.datasets import load_digits

    data = load_digits()
    order = torch.randperm(len(data.target), generator=torch.Generator().manual_seed(0))
    x, y = torch.from_numpy(data.images * 255 / 16).byte()[order], torch.from_numpy(data.target).long()[order]
    return Images("digits", x[:1400], y[:1400], x[1400:], y[1400:])


def _download(folder: Path) -> None:
    """torchvision knows the addresses and checksums, but its own download has no timeout."""
    import pooch
    from torchvision.datasets import FashionMNIST

    downloader = pooch.HTTPDownloader(timeout=10)
    for name, md5 in FashionMNIST.resources:
        pooch.retrieve(FashionMNIST.mirrors[0] + name, f"md5:{md5}", name, folder, downloader=downloader)


def _read_folder(folder: Path) -> Images:
    train_x, train_y, test_x, test_y = (_read_idx(folder, name) for name in _FILES)
    for x, y in ((train_x, train_y), (test_x, test_y)):
        if len(x) != len(y) or not len(y) or y.max() > 9 or x.shape[1:] != (train_x.shape[1],) * 2:
            raise ValueError(f"The files in {folder} are not square images with one of ten labels each.")
    return Images("Fashion-MNIST", train_x, train_y.long(), test_x, test_y.long())


def _read_idx(folder: Path, name: str) -> Tensor:
    """torchvision's reader takes neither gzip nor a folder in Debian's layout."""
    places = [folder / sub / (name + end) for sub in ("", "raw", "FashionMNIST/raw") for end in (".gz", "")]
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        raise FileNotFoundError(f"--data {folder} holds no {name}[.gz]. Give Fashion-MNIST's folder.")
    data, dimensions = bytearray(read_unpacked(path)), 3 if "images" in name else 1
    try:
        if data[:4] != bytes([0, 0, 8, dimensions]):
            raise ValueError("not an IDX file of bytes")
        shape = np.frombuffer(data, ">u4", dimensions, offset=4)
        return torch.from_numpy(np.frombuffer(data, np.uint8, offset=4 + 4 * dimensions).reshape(shape))
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Download it again.") from None


class Text(NamedTuple):
    """A text's bytes, numbered from 0 to `symbols` - 1. The last tenth is for validation."""

    name: str
    train: Tensor
    validation: Tensor
    symbols: int
    string: str = ""  # the whole text, for tasks that cut it into other tokens


def load_text(path: str | Path | None = None) -> Text:
    """The file at `path`, or else the language reference that comes with Python."""
    string = read_text(Path(path)) if path else "\n".join(dict.fromkeys(topics.values()))
    string = "\n".join(string.splitlines())
    data = string.encode()
    if len(data) < 10_000:
        raise ValueError(f"{path} holds {len(data)} bytes. Give a text of at least 10,000.")
    symbols, codes = torch.frombuffer(bytearray(data), dtype=torch.uint8).unique(return_inverse=True)
    split = len(codes) * 9 // 10
    name = Path(path).name if path else "Python's reference"
    return Text(name, codes[:split], codes[split:], len(symbols), string)
