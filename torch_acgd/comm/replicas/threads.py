"""Work that the training thread can leave running, and give up on."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")
_NAME = "torch_acgd"


def in_thread(work: Callable[[], Result]) -> Future[Result]:
    """Unlike an executor's thread, this one does not keep the process alive if a peer never answers."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name=_NAME, daemon=True).start()
    return future


def join_all(seconds: float) -> None:
    """A thread that returns from gloo or torchft while Python shuts down would abort the process."""
    deadline = time.monotonic() + seconds
    for thread in threading.enumerate():
        if thread.name == _NAME:
            thread.join(max(0.0, deadline - time.monotonic()))
