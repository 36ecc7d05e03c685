"""A real Lighthouse on loopback, for the soak, the benchmark and the tests."""

import random
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...comm.replicas.lighthouse import import_torchft

_PORTS = 20_000, 32_000


def free_address() -> str:
    """Its port lies below those that the system hands out, which a rank could take while the Lighthouse starts."""
    while True:
        port = random.SystemRandom().randrange(*_PORTS)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"


@contextmanager
def running(address: str, *options: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run torchft's Lighthouse for the length of the block. It may not answer yet, but replicas wait for it."""
    import_torchft()
    program = Path(sys.executable).with_name("torchft_lighthouse")
    command = [str(program), "--bind", address, "--min_replicas", "1", *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()
