"""Tells whether the process was asked to stop. A script whose handler only sets a flag must get out of its step."""

import functools
import signal
import socket
import threading
from contextlib import suppress


@functools.cache
def _sockets() -> tuple[socket.socket, socket.socket]:
    for each in (pair := socket.socketpair()):
        each.setblocking(False)
    return pair


class StopSignals:
    """Python writes the number of each signal that it handles to one socket, whoever has set the handler."""

    def __init__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            earlier = signal.set_wakeup_fd(_sockets()[1].fileno(), warn_on_full_buffer=False)
            if earlier not in (-1, _sockets()[1].fileno()):  # an event loop needs its own
                signal.set_wakeup_fd(earlier)
        self.have_come()

    def have_come(self) -> bool:
        """Since the last call."""
        stopping = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2}
        with suppress(BlockingIOError):
            return not stopping.isdisjoint(_sockets()[0].recv(1 << 16))
        return False
