"""What a format's chunk functions are told about the message that they work on."""

from typing import Any, NamedTuple

# Addresses of three chunks that the caller touches next, which a format may prefetch while it computes.
# 0 stands for none.
Ahead = tuple[int, int, int]


class Message(NamedTuple):
    payload: int  # address
    numel: int
    key: Any
    settings: tuple[int, int, int]  # what the format makes of numel, such as rand_k's k
    kind: int  # the gradient's dtype, as in `floats`
    work: int  # address of scratch space
    cursor: int  # address of 32 bytes that last from chunk to chunk; zero at first
    spare: int  # address of room for a chunk
    columns: int  # address of a float for each column of a band, which also last
