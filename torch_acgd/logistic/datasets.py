"""The paper's four data sets: finding them on disk, or downloading them to a cache."""

import dataclasses
import sys
import tempfile
from pathlib import Path

import pooch

from ..utils.files import cache_folder
from .libsvm import Dataset, read_libsvm

SOURCE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"
SHAPES = {"a5a": (6414, 123), "mushrooms": (8124, 112), "a9a": (32561, 123), "w6a": (17188, 300)}
_ENDINGS = ("", ".txt", ".gz", ".bz2", ".xz")


def load(name: str, folder: str | Path | None = None) -> Dataset:
    """The data set `name` from `folder`, else from the cache. One of the paper's is downloaded if need be."""
    folders = [cache_folder()] if folder is None else [Path(folder), cache_folder()]
    paths = (place / f"{name}{ending}" for place in folders for ending in _ENDINGS)
    path = next((path for path in paths if path.is_file()), None)
    if path is None and name not in SHAPES:
        raise FileNotFoundError(f"There is no file {folders[0] / name}. Add it, or choose among {[*SHAPES]}.")
    if path is None:
        url = f"{SOURCE}/{name}"
        try:
            path = _download(name, url)
        except (OSError, ValueError) as error:
            raise FileNotFoundError(
                f"{name} is missing, and its download failed ({error}). Save {url} as {folders[0] / name}, "
                "or name the sets that you have with --datasets."
            ) from None
    data = read_libsvm(path)
    if name in SHAPES and _has_shape(data, name):
        data.rows.resize(SHAPES[name])  # a5a never uses its last feature
    elif name in SHAPES:
        print(f"{path} is not the paper's {name}: its shape is {data.rows.shape}.", file=sys.stderr)
    return dataclasses.replace(data, name=name)


def _has_shape(data: Dataset, name: str) -> bool:
    return data.rows.shape[0] == SHAPES[name][0] and data.rows.shape[1] <= SHAPES[name][1]


def _download(name: str, url: str) -> Path:
    """We have no checksums from the site itself, so a file enters the cache only if it has the right shape."""
    cache_folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
        path = Path(pooch.retrieve(url, None, name, scratch))
        if not _has_shape(data := read_libsvm(path), name):
            raise ValueError(f"it has the shape {data.rows.shape}, not {SHAPES[name]}")
        return path.replace(cache_folder() / name)
