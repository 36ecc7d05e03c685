"""One replica's connection to torchft's Lighthouse, which decides who takes part in each round.

torchft's `Manager` would send heartbeats for a replica whose training hangs, and would heal one replica from another
before their models are compared. So this uses the client below it.
"""

import functools
import logging
import math
import os
import socket
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

import torch.distributed as dist

from .threads import in_thread

logger = logging.getLogger("torch_acgd")
_BEAT_SECONDS, _ANSWER_SECONDS, _QUORUM_SECONDS = 0.5, 2.0, 120.0
_LEAST_PATIENCE, _PATIENCE_IN_STEPS = 8.0, 5  # a replica that takes no step for longer stops its heartbeats
# A Lighthouse that has restarted must first hear from all, or the first would go on alone.
_SETTLING_SECONDS = 3.0


def import_torchft() -> None:
    os.environ.setdefault("RUST_LOG", "error")  # its client would log every connection
    # torchft's transfer of a state makes a tensor of bytes that it only reads.
    warnings.filterwarnings("ignore", "The given buffer is not writable", module="torchft")
    try:
        import torchft  # noqa: F401
    except ImportError as error:
        raise ModuleNotFoundError(
            'lighthouse= needs torchft, which exists for Linux on x86. Run pip install "torch-acgd[torchft]".',
            name="torchft",
        ) from error


def own_address(lighthouse: str) -> tuple[socket.AddressFamily, str]:
    """That of the interface which leads to the Lighthouse. Nothing is sent to find it."""
    try:
        parts = urlsplit(as_url(lighthouse))
        if not (parts.hostname and parts.port):
            raise ValueError("it lacks a host or a port")
        family, _, _, _, address = socket.getaddrinfo(parts.hostname, parts.port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(address)
            return family, probe.getsockname()[0]
    except (OSError, ValueError) as error:
        raise ValueError(
            f'lighthouse cannot be {lighthouse!r}: {error}. Write it like "host:29510".'
        ) from None


def as_url(address: str) -> str:
    return address if "://" in address else f"http://{address}"


class Lighthouse:
    """The Lighthouse counts this replica as alive while it trains, or waits for the others."""

    def __init__(self, address: str) -> None:
        family, host = own_address(address)
        # torch's store would listen on every interface.
        listener = socket.create_server((host, 0), family=family)
        port = listener.getsockname()[1]
        self._store = dist.TCPStore(
            host, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        self._store_address, self._url = f"{host}:{port}", as_url(address)
        self.replica_id = f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}"  # the oldest sorts first
        self._client: Any = None
        self._stepped_at, self._step_seconds = -math.inf, 0.0
        self._waiting: list[None] = []  # one entry for each thread that waits for the peers
        self._usable_at, self._is_down = math.inf, False
        self._closed = threading.Event()
        self._beating = in_thread(self._beat)

    def note_step(self) -> None:
        now = time.monotonic()
        if self._stepped_at > -math.inf:  # let the timeout shrink again after a pause
            self._step_seconds = max(now - self._stepped_at, self._step_seconds / 2)
        self._stepped_at = now

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._waiting.append(None)
        try:
            yield
        finally:
            self._stepped_at = time.monotonic()
            self._waiting.pop()

    def leave(self) -> None:
        """Stop the heartbeats until the next step."""
        self._stepped_at = -math.inf

    def close(self) -> None:
        self._closed.set()
        self._beating.exception(timeout=3 * _ANSWER_SECONDS)

    def quorum(self, data: dict[str, Any]) -> list[tuple[str, str, Any]]:
        """Each member's id, store and data. It waits as long as the Lighthouse is away."""
        while not self._closed.is_set():
            if (client := self._client) is None or time.monotonic() < self._usable_at:
                time.sleep(0.05)
                continue
            arguments = self.replica_id, timedelta(seconds=_QUORUM_SECONDS)
            # In a thread, so that Ctrl-C is heard.
            ask = in_thread(
                functools.partial(client.quorum, *arguments, store_address=self._store_address, data=data)
            )
            if ask.exception() is None:
                return [
                    (each.replica_id, each.store_address, each.data) for each in ask.result().participants
                ]
            time.sleep(_BEAT_SECONDS + _ANSWER_SECONDS * (not isinstance(ask.exception(), TimeoutError)))
        raise RuntimeError("This replica has left the run.")

    def _beat(self) -> None:
        from torchft.coordination import LighthouseClient

        timeout = timedelta(seconds=_ANSWER_SECONDS)
        while not self._closed.is_set():
            patience = max(_LEAST_PATIENCE, _PATIENCE_IN_STEPS * self._step_seconds)
            if self._client is None or self._waiting or time.monotonic() - self._stepped_at < patience:
                try:
                    client = self._client or LighthouseClient(self._url, timeout)
                    client.heartbeat(self.replica_id, timeout)
                except (TimeoutError, RuntimeError):
                    self._lose()
                else:
                    self._find(client)
            self._closed.wait(_BEAT_SECONDS)

    def _lose(self) -> None:
        if not self._is_down:
            logger.warning(
                "torch_acgd: the Lighthouse at %s does not answer. Training waits until it does.", self._url
            )
        self._client, self._is_down = None, True

    def _find(self, client: Any) -> None:
        if self._is_down:
            logger.warning("torch_acgd: the Lighthouse at %s answers again, and training goes on.", self._url)
        if self._client is None:
            self._usable_at = time.monotonic() + _SETTLING_SECONDS * self._is_down
        self._client, self._is_down = client, False
