"""Uncompressed values on a chunk."""

from ..formats import Raw
from . import floats
from .message import Ahead, Message
from .support import Array, address_of, jit


@jit
def encode(fmt: Raw, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    floats.write(chunk, message.payload, message.kind, start)


@jit
def decode(fmt: Raw, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    floats.write(floats.read(message.payload, message.kind, start, chunk), address_of(chunk), 0, 0)
