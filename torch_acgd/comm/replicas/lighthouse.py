"""One replica's connection to torchft's Lighthouse, which holds a roll call once all live replicas have asked for one.

torchft's `Manager` would heal one replica from another before their models are compared. So this uses the client below
it.
"""

import logging
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from datetime import timedelta
from typing import Any, Generic

from .addresses import as_url
from .threads import Result, in_thread

logger = logging.getLogger("torch_acgd")
# A heartbeat may queue behind a transfer. The Lighthouse forgets a replica after 5 seconds without one.
_BEAT_SECONDS, _ANSWER_SECONDS, _ROLL_CALL_SECONDS, _POLL_SECONDS = 0.5, 4.0, 120.0, 0.05
# A Lighthouse that has restarted must first hear from all, or the first would go on alone.
_SETTLING_SECONDS = 3.0


def import_torchft() -> None:
    os.environ.setdefault("RUST_LOG", "error")  # its client would log every connection
    try:
        import cryptography  # noqa: F401
        import torchft  # noqa: F401
    except ImportError as error:
        raise ModuleNotFoundError(
            "lighthouse= needs cryptography and torchft, which exists for Linux on x86 and up to Python 3.13. Run pip "
            'install "torch-acgd[torchft]".',
            name=error.name,
        ) from error


class Lighthouse(Generic[Result]):
    """It sends heartbeats until it is closed. Of each roll call, `hear` gets all replicas' data and its number."""

    def __init__(self, address: str, name: str, hear: Callable[[dict[str, Any], int], Result]) -> None:
        self._url, self._name, self._hear = as_url(address), name, hear
        self._client: Any = None
        self._usable_at, self.is_down = math.inf, False
        self.closed = threading.Event()
        in_thread(self._beat)

    def roll_call(self, data: dict[str, Any], gives_up: Callable[[], bool]) -> Result | None:
        """What `hear` makes of it. It waits as long as the Lighthouse is away. New data replace any earlier ones."""
        requests: set[Future[Result | None]] = set()
        asked = None
        while not (self.closed.is_set() or gives_up()):
            if (client := self._client) not in (None, asked) and time.monotonic() >= self._usable_at:
                requests.add(self._request(asked := client, data))
            if not requests:
                time.sleep(_POLL_SECONDS)
            done, requests = wait(requests, _POLL_SECONDS, FIRST_COMPLETED)
            for request in done:
                if (result := request.result()) is not None:
                    return result
                asked = None
        return None

    def _request(self, client: Any, data: dict[str, Any]) -> Future[Result | None]:
        def ask() -> Result | None:
            try:
                answer = client.quorum(self._name, timedelta(seconds=_ROLL_CALL_SECONDS), data=data)
            except (TimeoutError, RuntimeError):
                self.closed.wait(_BEAT_SECONDS)
                return None
            return self._hear({each.replica_id: each.data for each in answer.participants}, answer.quorum_id)

        return in_thread(ask)

    def _beat(self) -> None:
        from torchft.coordination import LighthouseClient

        timeout = timedelta(seconds=_ANSWER_SECONDS)
        while not self.closed.is_set():
            try:
                client = self._client or LighthouseClient(self._url, timeout)
                client.heartbeat(self._name, timeout)
            except (TimeoutError, RuntimeError):
                self._lose()
            else:
                self._find(client)
            self.closed.wait(_BEAT_SECONDS)

    def _lose(self) -> None:
        if not self.is_down:
            logger.warning(
                "torch_acgd: the Lighthouse at %s does not answer. Training waits until it does.", self._url
            )
        self._client, self.is_down = None, True

    def _find(self, client: Any) -> None:
        if self.is_down:
            logger.warning("torch_acgd: the Lighthouse at %s answers again, and training goes on.", self._url)
        if self._client is None:
            self._usable_at = time.monotonic() + _SETTLING_SECONDS * self.is_down
        self._client, self.is_down = client, False
