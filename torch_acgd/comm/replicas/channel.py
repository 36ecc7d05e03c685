"""Sealed frames between two members of a gloo group.

Each direction of each group has a key of its own, and a frame's nonce is its number. So a frame that was altered,
replayed, reordered or meant for another member does not open. A frame with contents also opens only for the quorum for
which it was sealed. An empty frame says that its sender is alive.
"""

import collections
import mmap
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from .sealing import NONCE_BYTES, TAG_BYTES, Keys

SILENCE_SECONDS = 8.0  # a peer from which no frame arrives for so long is given up
FRAME_BYTES = 1 << 17
_WINDOW = 128  # so many frames may be on their way
_HEADER = struct.Struct("<IQ")  # the length of the contents, and how many frames the sender has received
_FRAMES, _NEVER_SENT = 0, 1  # gloo's tags


class LinkError(RuntimeError):
    """A peer has died, stands still or cannot be reached. That may pass."""


class Channel:
    """One thread may receive while any threads send. gloo sends at once, since room for the frames is posted ahead."""

    def __init__(self, group: Any, rank: int, peer: int, keys: Keys, name: str) -> None:
        self._group, self._peer = group, peer
        self._outward, self._inward = (
            keys.cipher(f"{name} {rank} {peer}"),
            keys.cipher(f"{name} {peer} {rank}"),
        )
        self._posted: collections.deque[tuple[Any, Tensor]] = collections.deque()
        self._under_way: collections.deque[tuple[Any, Tensor]] = collections.deque()
        self._sent = self._received = self._acknowledged = 0
        self._lock, self.quorum = threading.Lock(), b""
        # Mapped memory is taken only as far as frames fill it, and goes back to the system with the channel.
        room = mmap.mmap(-1, _WINDOW * (_HEADER.size + FRAME_BYTES + TAG_BYTES), mmap.MAP_PRIVATE)
        for frame in torch.frombuffer(room, dtype=torch.uint8).chunk(_WINDOW):
            self._post(frame)

    def send(self, contents: Tensor, paced: bool = False) -> None:
        """`contents` are bytes on the CPU. If it is `paced`, it waits for the peer, which must send nothing itself."""
        view = contents.numpy().data
        for start in range(0, len(view), FRAME_BYTES):
            while paced and len(self._under_way) >= _WINDOW:
                self._receive_frame(0)
            self._send_frame(view[start : start + FRAME_BYTES])

    def say_alive(self) -> None:
        with suppress(LinkError):  # the thread that receives learns of it too
            self._send_frame(b"")

    def receive(self, out: Tensor) -> None:
        """Fill these bytes on the CPU with what the peer has given to one call of `send`."""
        view = out.numpy().data
        while len(view):
            contents = self._receive_frame(min(len(view), FRAME_BYTES))
            view[: len(contents)], view = contents, view[len(contents) :]

    def close(self) -> None:
        """gloo closes all of a group's connections when a wait times out, and has no other way to end a wait."""
        with suppress(RuntimeError):
            work = self._group.recv([torch.empty(1, device="cpu")], self._peer, _NEVER_SENT)
            work.wait(timedelta(milliseconds=1))

    def _send_frame(self, contents: Any) -> None:
        with self._lock, self._on_the_link():
            header, self._acknowledged = _HEADER.pack(len(contents), self._received), self._received
            nonce, self._sent = self._sent.to_bytes(NONCE_BYTES), self._sent + 1
            sealed = self._outward.encrypt(nonce, contents, header + self.quorum * bool(len(contents)))
            frame = torch.frombuffer(bytearray(header) + sealed, dtype=torch.uint8)
            self._under_way.append((self._group.send([frame], self._peer, _FRAMES), frame))

    def _receive_frame(self, expected: int) -> bytes:
        """Its contents are empty, or have the `expected` length."""
        from cryptography.exceptions import InvalidTag

        with self._on_the_link():
            if not self._posted:
                raise RuntimeError("its connection is closed")
            work, frame = self._posted.popleft()
            work.wait(timedelta(seconds=SILENCE_SECONDS))
            view = frame.numpy().data
            length, received = _HEADER.unpack(header := bytes(view[: _HEADER.size]))
            sealed = view[_HEADER.size : _HEADER.size + min(length, expected) + TAG_BYTES]
            try:
                nonce = self._received.to_bytes(NONCE_BYTES)
                contents = self._inward.decrypt(nonce, sealed, header + self.quorum * bool(length))
            except InvalidTag:
                raise RuntimeError(
                    "a message was altered on its way, or does not belong to this round"
                ) from None
            if length not in (0, expected):
                raise RuntimeError(f"a message has {length} bytes in place of {expected}")
        self._post(frame)
        with self._lock:
            self._received += 1
            while len(self._under_way) > self._sent - received:
                self._under_way.popleft()
        if self._received - self._acknowledged >= _WINDOW // 4:
            self.say_alive()
        return contents

    def _post(self, frame: Tensor) -> None:
        with suppress(RuntimeError):  # the frames that arrived before a peer left are still good
            self._posted.append((self._group.recv([frame], self._peer, _FRAMES), frame))

    @contextmanager
    def _on_the_link(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause = str(error).partition("\n")[0]
            raise LinkError(f"the link to replica {self._peer} failed: {cause}") from None
