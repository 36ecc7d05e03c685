"""The loopback link: counting its bytes, and capping it inside a network namespace of our own."""

import functools
import os
import re
import shutil
import subprocess
import sys

import psutil

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
NAMESPACE_VARIABLE = "TORCH_ACGD_OWN_NAMESPACE"
REQUIREMENTS = (
    "Capping a link needs Linux with unshare, ip and tc (Debian: util-linux and iproute2), the kernel's tbf "
    "queue, and either root or unprivileged user namespaces."
)
_UNITS = {"k": 1e3, "m": 1e6, "g": 1e9}


def parse_rate(text: str) -> float | None:
    """Bits a second from the likes of "100mbit", or None for "uncapped"."""
    if text == "uncapped":
        return None
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmg])bit(?:/s)?", text.lower())
    if not match or float(match[1]) == 0:
        raise ValueError(f"--links cannot hold {text!r}. Write rates such as 100mbit or 10gbit, or uncapped.")
    return float(match[1]) * _UNITS[match[2]]


def describe_rate(rate: float | None) -> str:
    if rate is None:
        return "uncapped"
    return f"{rate / 1e9:.3g} Gbit/s" if rate >= 1e9 else f"{rate / 1e6:.3g} Mbit/s"


def bytes_sent(everywhere: bool = False) -> int:
    """All that the loopback interface, or every interface, has sent, as the operating system counts it."""
    counters = psutil.net_io_counters(pernic=True)
    return sum(counter.bytes_sent for name, counter in counters.items() if everywhere or name == LOOPBACK)


def tool(name: str) -> str:
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders)) or name


def _cap_command(rate: float, device: str = LOOPBACK) -> list[str]:
    queue = f"tbf rate {rate:.0f}bit burst 512kb latency 200ms"
    return [tool("tc"), *f"qdisc replace dev {device} root {queue}".split()]


@functools.cache
def namespace_prefix() -> list[str] | None:
    """The words that run a command in a new network namespace whose link can be capped, or None."""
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
    elif rate is None:
        subprocess.run([tool("tc"), "qdisc", "del", "dev", device, "root"], capture_output=True)
    else:
        subprocess.run(_cap_command(rate * ranks, device), check=True)
