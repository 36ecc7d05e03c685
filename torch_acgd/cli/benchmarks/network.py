"""The loopback link: counting its bytes, and capping it inside a network namespace of our own."""

import functools
import os
import shutil
import subprocess
import sys

import psutil

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
RELAY = "relay"  # the device through which loopback is routed to add latency
NAMESPACE_VARIABLE = "TORCH_ACGD_OWN_NAMESPACE"
# An idle link lets a burst of bytes through at once. A fast one needs that to reach its rate, but a small model's whole
# message would fit. So a slow link gets Ethernet's small packets, and a burst of two.
_SLOW_RATE, _BURST, _QUEUE_SECONDS = 1e8, 1 << 19, 0.2
_ETHERNET_MTU, _LOOPBACK_MTU = 1500, 65_000
REQUIREMENTS = (
    "Capping a link needs Linux with unshare, ip and tc (Debian: util-linux and iproute2), the kernel's tbf "
    "queue, and either root or unprivileged user namespaces."
)


def bytes_sent(everywhere: bool = False) -> int:
    """The operating system's count of the bytes sent on loopback, or on every interface."""
    counters = psutil.net_io_counters(pernic=True)
    return sum(counter.bytes_sent for name, counter in counters.items() if everywhere or name == LOOPBACK)


def tool(name: str) -> str:
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders)) or name


def _cap_command(rate: float, device: str = LOOPBACK) -> list[str]:
    burst = 2 * (_ETHERNET_MTU + 14) if rate < _SLOW_RATE else _BURST  # with two frames' headers
    queue = f"tbf rate {rate:.0f}bit burst {burst} limit {_BURST + rate / 8 * _QUEUE_SECONDS:.0f}"
    return [tool("tc"), *f"qdisc replace dev {device} root {queue}".split()]


@functools.cache
def namespace_prefix() -> list[str] | None:
    """The prefix that runs a command in a new network namespace, or None if links cannot be capped here."""
    enter = f'{tool("ip")} link set lo up && {NAMESPACE_VARIABLE}=1 exec "$@"'
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, "sh", "-c", enter, "sh"]
        try:
            if subprocess.run([*prefix, *_cap_command(1e9)], capture_output=True).returncode == 0:
                return prefix
        except OSError:
            return None
    return None


def in_own_namespace() -> bool:
    return os.environ.get(NAMESPACE_VARIABLE) == "1"


def cap(rate: float | None, ranks: int, device: str = LOOPBACK) -> None:
    """Give each of `ranks` ranks a link of `rate`. They all share one interface, so it gets the sum."""
    if not in_own_namespace():
        if rate is not None:
            raise RuntimeError("Refusing to cap a loopback interface that other programs use.")
        return
    if rate is None:
        subprocess.run([tool("tc"), "qdisc", "del", "dev", device, "root"], capture_output=True)
    if device in (LOOPBACK, RELAY):
        mtu = _ETHERNET_MTU if rate is not None and rate * ranks < _SLOW_RATE else _LOOPBACK_MTU
        subprocess.run([tool("ip"), "link", "set", device, "mtu", str(mtu)], check=True)
    if rate is not None:
        subprocess.run(_cap_command(rate * ranks, device), check=True)
