"""Adds latency to a tun device: it hands each packet back to the kernel after a delay, as netem would."""

import collections
import fcntl
import os
import select
import struct
import sys
import time

_TUNSETIFF, _TUN_WITHOUT_HEADERS = 0x400454CA, 0x1001  # from linux/if_tun.h
_LARGEST_PACKET = 1 << 16


def relay(device: str, seconds: float) -> None:
    """Print a line once the device is ready, then relay packets until standard input is closed."""
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", device.encode(), _TUN_WITHOUT_HEADERS))
    print("ready", flush=True)
    held: collections.deque[tuple[float, bytes]] = collections.deque()
    while True:
        timeout = max(0.0, held[0][0] - time.monotonic()) if held else None
        readable = select.select([tun, sys.stdin.fileno()], [], [], timeout)[0]
        if sys.stdin.fileno() in readable:
            break
        if readable:
            packet = os.read(tun, _LARGEST_PACKET)
            held.append((time.monotonic() + seconds, packet))
        while held and held[0][0] <= time.monotonic():
            os.write(tun, held.popleft()[1])
    for _, packet in held:
        os.write(tun, packet)


if __name__ == "__main__":
    relay(sys.argv[1], float(sys.argv[2]))
