"""A real Lighthouse on loopback, for the soak, the benchmark and the tests."""

import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...comm.peers.lighthouse import import_torchft


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def running(address: str, *options: str) -> Iterator[subprocess.Popen[bytes]]:
    """It is started by torchft's own command, and is killed at the end. Replicas wait until it answers."""
    import_torchft()
    command = [
        str(Path(sys.executable).with_name("torchft_lighthouse")),
        "--bind",
        address,
        "--min_replicas",
        "1",
    ]
    with subprocess.Popen(
        [*command, *options], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.kill()
