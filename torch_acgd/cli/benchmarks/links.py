"""A link between local ranks with a rate and a latency, inside a network namespace of our own."""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple, Self

import torch.distributed as dist

from . import network, relay
from .network import RELAY

DEFAULT_LINKS = ("10gbit", "1gbit", "100mbit")
_UNITS = {"k": 1e3, "m": 1e6, "g": 1e9}
# These `ip` commands route loopback traffic into the relay, and each comes with the command that undoes it. The kernel
# normally delivers local packets before it tries any other route. Now it does so only for those from the relay.
_DETOUR = [
    (f"route add 127.0.0.1 dev {RELAY} src 127.0.0.1 table 7", "route flush table 7"),
    (f"rule add pref 10 iif {RELAY} lookup local", "rule del pref 10"),
    ("rule add pref 20 lookup 7", "rule del pref 20"),
    ("rule add pref 30 lookup local", "rule del pref 30"),
    ("rule del pref 0", "rule add pref 0 lookup local"),
]


class Link(NamedTuple):
    rate: float | None  # bits a second, or None for no cap
    latency: float = 0.0  # seconds, each way

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a link such as "uncapped", "100mbit" or "100mbit+50ms"."""
        if match := re.fullmatch(r"(.+)\+(\d+(?:\.\d+)?) ?ms", text):
            return cls(_parse_rate(match[1]), float(match[2]) / 1e3)
        return cls(_parse_rate(text))

    def __str__(self) -> str:
        latency = f" + {1e3 * self.latency:g} ms" if self.latency else ""
        if self.rate is None:
            return f"uncapped{latency}"
        if self.rate >= 1e9:
            return f"{self.rate / 1e9:.3g} Gbit/s{latency}"
        return f"{self.rate / 1e6:.3g} Mbit/s{latency}"


UNCAPPED = Link(None)


def _parse_rate(text: str) -> float | None:
    if text == "uncapped":
        return None
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmg])bit(?:/s)?", text.lower())
    if not match or float(match[1]) == 0:
        raise ValueError(f"--links cannot hold {text!r}. Write rates such as 100mbit or 10gbit, or uncapped.")
    return float(match[1]) * _UNITS[match[2]]


def parse_links(texts: list[str] | None) -> list[Link]:
    """The links that ``--links`` names, without repeats, or else the default ones."""
    return list(dict.fromkeys(map(Link.parse, texts or DEFAULT_LINKS)))


@contextmanager
def using(link: Link) -> Iterator[None]:
    """Send the ranks' traffic over `link` inside the block. All ranks must enter it."""
    dist.barrier()
    with ExitStack() as stack:
        if dist.get_rank() == 0 and link.latency:
            _delay(link.latency, stack)
            network.cap(link.rate, dist.get_world_size(), RELAY)
        elif dist.get_rank() == 0:
            network.cap(link.rate, dist.get_world_size())
            stack.callback(network.cap, None, dist.get_world_size())
        dist.barrier()
        yield
        dist.barrier()
    dist.barrier()


def start_relay(stack: ExitStack, seconds: float, *arguments: str) -> subprocess.Popen[bytes]:
    """It makes tun devices. Nearly every kernel has those, but many lack netem."""
    if not network.in_own_namespace():
        raise OSError(network.REQUIREMENTS)
    command = [sys.executable, "-I", relay.__file__, str(seconds), *arguments]
    process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
    if not process.stdout or not process.stdout.readline():
        raise OSError("Adding latency needs /dev/net/tun. Leave the latency out of --links.")
    return process


def _delay(seconds: float, stack: ExitStack) -> None:
    """Route loopback's traffic through a relay."""
    start_relay(stack, seconds, RELAY)
    ip(f"link set {RELAY} up")
    for setting in ("route_localnet", "accept_local"):
        Path(f"/proc/sys/net/ipv4/conf/{RELAY}/{setting}").write_text("1")
    for change, undo in _DETOUR:
        ip(change)
        stack.callback(ip, undo)


def ip(words: str) -> None:
    subprocess.run([network.tool("ip"), *words.split()], check=True)
