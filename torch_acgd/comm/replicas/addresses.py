"""At which of its addresses the other replicas can reach this machine."""

import ipaddress
import socket
from urllib.parse import urlsplit


def as_url(address: str) -> str:
    return address if "://" in address else f"http://{address}"


def joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def host_toward(address: str) -> str:
    """That of the interface which leads to the `address`. Nothing is sent to find it."""
    parts = urlsplit(as_url(address))
    if not (parts.hostname and parts.port):
        raise ValueError("it lacks a host or a port")
    family, _, _, _, target = socket.getaddrinfo(parts.hostname, parts.port, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(target)
        return probe.getsockname()[0]


def host_toward_lighthouse(address: str) -> str:
    try:
        return host_toward(address)
    except (OSError, ValueError) as error:
        raise ValueError(f'lighthouse cannot be {address!r}: {error}. Write it like "host:29510".') from None


def is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback


def is_on_loopback(address: str) -> bool:
    """For an address that `joined` has written."""
    return is_loopback(str(urlsplit(as_url(address)).hostname))
