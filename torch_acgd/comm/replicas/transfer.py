"""A state on its way to a replica that is behind. It travels as JSON and the bytes of tensors, never as a pickle."""

import json
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .channel import Channel
from .sealed import bytes_of

_MOST_OUTLINE_BYTES = 1 << 26
_DTYPES = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}


def send_state(channel: Channel, state: Any) -> int:
    """`state` is made of dicts, lists, tuples, numbers, text and tensors. It returns the bytes that it has sent."""
    tensors: list[Tensor] = []
    outline = json.dumps(_outline(state, tensors)).encode()
    channel.send(bytes_of(torch.tensor(len(outline), device="cpu")))
    channel.send(torch.frombuffer(bytearray(outline), dtype=torch.uint8), paced=True)
    for tensor in tensors:
        channel.send(bytes_of(tensor.detach().cpu()), paced=True)
    return len(outline) + sum(tensor.nbytes for tensor in tensors)


def receive_state(channel: Channel, most_bytes: int) -> Any:
    """Its tensors are on the CPU. It raises before it allocates any, if together they exceed `most_bytes`."""

    def receive(shape: list[int], dtype: torch.dtype) -> Tensor:
        channel.receive(bytes_of(tensor := torch.empty(shape, dtype=dtype, device="cpu")))
        return tensor

    _check_size(length := int(receive([], torch.int64)), _MOST_OUTLINE_BYTES)
    outline, sizes = json.loads(receive([length], torch.uint8).numpy().tobytes()), []
    _filled(outline, lambda shape, dtype: sizes.append(math.prod(map(abs, shape)) * dtype.itemsize))
    _check_size(sum(sizes), most_bytes)
    return _filled(outline, receive)


def _check_size(nbytes: int, most: int) -> None:
    if not 0 <= nbytes <= most:
        raise ValueError(
            f"Another replica offers a state of {nbytes} bytes, where this one takes at most {most}. Start all "
            "replicas with the same model, and with an optimizer whose state is less than 30 times as large."
        )


def _outline(item: Any, tensors: list[Tensor]) -> Any:
    """A container or a tensor becomes a list that begins with its kind. The tensors are collected."""
    if item is None or isinstance(item, bool | str):
        return item
    if isinstance(item, numbers.Real):  # numpy's too
        return int(item) if isinstance(item, numbers.Integral) else float(item)
    if type(item) in (Tensor, nn.Parameter):
        tensors.append(item.to_dense())
        return ["tensor", list(item.shape), str(item.dtype)]
    if isinstance(item, Mapping):
        return ["dict", *(_outline(pair, tensors) for pair in item.items())]
    if type(item) in (list, tuple):
        return [type(item).__name__, *(_outline(entry, tensors) for entry in item)]
    return ["other", type(item).__name__]  # only the receiver raises, so that the run goes on


def _filled(outline: Any, tensor: Callable[[list[int], torch.dtype], object]) -> Any:
    if not isinstance(outline, list):
        return outline
    kind, *entries = outline
    if kind == "tensor":
        return tensor(entries[0], _DTYPES[entries[1]])
    if kind == "other":
        raise TypeError(
            f"This replica cannot take the run's state, since its optimizer keeps a {entries[0]}. Only tensors, "
            "numbers and text can travel, in dicts, lists and tuples. Use another optimizer."
        )
    return {"dict": dict, "list": list, "tuple": tuple}[kind](_filled(entry, tensor) for entry in entries)
