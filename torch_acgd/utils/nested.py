"""Saved states, which are dicts and lists that hold tensors."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor


def copy_to_cpu(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.detach().to("cpu", copy=True)
    if isinstance(item, Mapping):
        return {key: copy_to_cpu(value) for key, value in item.items()}
    return [copy_to_cpu(value) for value in item] if isinstance(item, list) else copy.deepcopy(item)


def tensors_in(item: Any) -> Iterator[Tensor]:
    if isinstance(item, Tensor):
        yield item
    for entry in (
        item.values() if isinstance(item, Mapping) else item if isinstance(item, list | tuple) else ()
    ):
        yield from tensors_in(entry)


def holds_nan(item: Any) -> bool:
    return any(tensor.isnan().any() for tensor in tensors_in(item))


def bytes_in(item: Any) -> int:
    return sum(tensor.nbytes for tensor in tensors_in(item) if not tensor.is_sparse)


def outline(item: Any) -> list[str]:
    """The path of each entry, and the shape of each tensor."""

    def lines(path: str, entry: Any) -> Iterator[str]:
        if isinstance(entry, Mapping):
            for key, value in entry.items():
                yield from lines(f"{path}/{key}", value)
        else:
            yield f"{path} {list(entry.shape)}" if isinstance(entry, Tensor) else path

    return sorted(lines("", item))


def with_integer_keys(item: Any) -> Any:
    """torch.distributed.checkpoint turns every key into text."""
    if isinstance(item, Mapping):
        keys = (int(key) if isinstance(key, str) and key.isdecimal() else key for key in item)
        return dict(zip(keys, map(with_integer_keys, item.values()), strict=True))
    return [with_integer_keys(value) for value in item] if isinstance(item, list) else item


def from_paths(entries: Mapping[tuple[str | int, ...], Any]) -> Any:
    """The dicts and lists that hold each value at its path. An integer in a path is an index into a list."""
    if () in entries:
        return entries[()]
    below: dict[Any, dict[tuple[str | int, ...], Any]] = {}
    for path, value in entries.items():
        below.setdefault(path[0], {})[path[1:]] = value
    if all(isinstance(key, int) for key in below):
        return [from_paths(below[index]) if index in below else {} for index in range(max(below) + 1)]
    return {key: from_paths(value) for key, value in below.items()}
