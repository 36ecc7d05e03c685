"""Real data for the demo and the benchmarks."""

import tempfile
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from torch import Tensor

from ...utils.files import cache_folder, read_text, read_unpacked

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
    """Fashion-MNIST from `folder`, else from Debian's package, else downloaded once."""
    return _read_folder(Path(folder) if folder else DEBIAN_FOLDER if DEBIAN_FOLDER.is_dir() else _download())


def digits() -> Images:
    from sklearn.datasets import load_digits

    data = load_digits()
    order = torch.randperm(len(data.target), generator=torch.Generator().manual_seed(0))
    x, y = torch.from_numpy(data.images * 255 / 16).byte()[order], torch.from_numpy(data.target).long()[order]
    return Images("digits", x[:1400], y[:1400], x[1400:], y[1400:])


def _download() -> Path:
    """Download Fashion-MNIST from torchvision's addresses, but by pooch, since torchvision's has no timeout."""
    import pooch
    from torchvision.datasets import FashionMNIST

    folder, downloader = cache_folder() / "FashionMNIST" / "raw", pooch.HTTPDownloader(timeout=10)
    if all(any(folder.glob(f"{name}*")) for name in _FILES):
        return folder
    try:
        for name, md5 in FashionMNIST.resources:
            pooch.retrieve(FashionMNIST.mirrors[0] + name, f"md5:{md5}", name, folder, downloader=downloader)
    except (OSError, ValueError) as error:
        raise OSError(
            f"Fashion-MNIST is not here and cannot be downloaded ({str(error).splitlines()[0]}). "
            "Install Debian's dataset-fashion-mnist, or pass --data DIR."
        ) from None
    return folder


def _read_folder(folder: Path) -> Images:
    train_x, train_y, test_x, test_y = (_read_idx(folder, name) for name in _FILES)
    for x, y in ((train_x, train_y), (test_x, test_y)):
        if len(x) != len(y) or not len(y) or y.max() > 9 or x.shape[1:] != (train_x.shape[1],) * 2:
            raise ValueError(f"The files in {folder} are not square images with one of ten labels each.")
    return Images("Fashion-MNIST", train_x, train_y.long(), test_x, test_y.long())


def _read_idx(folder: Path, name: str) -> Tensor:
    """Read one file, zipped or not. Debian's are zipped, and torchvision's reader needs an unzipped copy."""
    from torchvision.datasets.mnist import read_image_file, read_label_file

    places = [folder / sub / (name + end) for sub in ("", "raw", "FashionMNIST/raw") for end in (".gz", "")]
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        raise FileNotFoundError(f"--data {folder} holds no {name}[.gz]. Give Fashion-MNIST's folder.")
    with tempfile.TemporaryDirectory() as scratch:
        (unpacked := Path(scratch, name)).write_bytes(read_unpacked(path))
        try:
            return (read_image_file if "images" in name else read_label_file)(str(unpacked))
        except (AssertionError, KeyError, RuntimeError, TypeError, ValueError):
            raise ValueError(f"{path} is damaged. Download it again.") from None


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
