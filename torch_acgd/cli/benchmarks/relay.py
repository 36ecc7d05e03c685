"""Hands the packets of tun devices back to the kernel after a delay, as netem would.

With several devices it is a switch: a packet for the address that ends in N leaves by device N, counting from 1. Each
line on standard input lists, as JSON, the pairs of devices between which all packets are lost from then on.
"""

import argparse
import fcntl
import heapq
import json
import os
import select
import struct
import sys
import time
from typing import BinaryIO

_TUNSETIFF, _TUN_WITHOUT_HEADERS = 0x400454CA, 0x1001  # from linux/if_tun.h
_LARGEST_PACKET, _IP_VERSION, _END_OF_DESTINATION, _QUEUE_SECONDS = 1 << 16, 4, 19, 0.5


def _open(device: str) -> int:
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", device.encode(), _TUN_WITHOUT_HEADERS))
    return tun


def relay(devices: list[str], seconds: float, rate: float, capture: BinaryIO | None) -> None:
    """Print a line once the devices are ready, then relay packets until standard input is closed.

    Each device sends and receives at the `rate`, in bits a second. The `capture` gets all packets.
    """
    tuns, control = list(map(_open, devices)), sys.stdin.fileno()
    print("ready", flush=True)
    held: list[tuple[float, int, bytes]] = []
    sent_at, received_at, cuts = [0.0] * len(tuns), [0.0] * len(tuns), []
    while True:
        timeout = max(0.0, held[0][0] - time.monotonic()) if held else None
        readable = select.select([*tuns, control], [], [], timeout)[0]
        if control in readable:
            if not (lines := os.read(control, _LARGEST_PACKET).splitlines()):
                break
            cuts = [set(pair) for pair in json.loads(lines[-1])]
        for source in (index for index, tun in enumerate(tuns) if tun in readable):
            packet, now = os.read(tuns[source], _LARGEST_PACKET), time.monotonic()
            # A new device announces itself by IPv6, perhaps to one that is still down.
            if packet[0] >> 4 != _IP_VERSION:
                continue
            target, on_wire = (packet[_END_OF_DESTINATION] - 1) % len(tuns), 8 * len(packet) / rate
            sent = max(now, sent_at[source]) + on_wire
            received = max(sent, received_at[target] + on_wire)
            if received - now < _QUEUE_SECONDS and {source, target} not in cuts:
                sent_at[source], received_at[target] = sent, received
                heapq.heappush(held, (received + seconds, target, packet))
                if capture:
                    capture.write(packet)
        while held and held[0][0] <= time.monotonic():
            _, target, packet = heapq.heappop(held)
            os.write(tuns[target], packet)
    for _, target, packet in sorted(held):
        os.write(tuns[target], packet)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("seconds", type=float)
    parser.add_argument("devices", nargs="+")
    parser.add_argument("--rate", type=float, default=float("inf"))
    parser.add_argument("--capture", type=argparse.FileType("wb"))
    relay(**vars(parser.parse_args()))
