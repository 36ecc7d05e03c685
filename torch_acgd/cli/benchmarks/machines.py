"""Machines on a slow network, each a network namespace with its own address. Use it inside a namespace of ours."""

import ctypes
import json
import math
import subprocess
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from . import network
from .links import Link, ip, start_relay

_CLONE_NEWNET = 0x40000000  # from linux/sched.h


def address_of(machine: int) -> str:
    return f"10.77.0.{machine + 1}"


def enter(namespace: str) -> None:
    """Move this thread, and those that it starts, to a machine."""
    with open(namespace) as file:
        if ctypes.CDLL(None).setns(file.fileno(), _CLONE_NEWNET):
            raise OSError(network.REQUIREMENTS)


class Machines(ExitStack):
    """Machine 0 is the caller's namespace. Each has the `link` to a switch, which may `capture` all packets."""

    def __init__(self, count: int, link: Link, capture: Path | None = None) -> None:
        super().__init__()
        devices = [f"machine{index}" for index in range(count)]
        options = [f"--rate={link.rate or math.inf}", *([f"--capture={capture}"] if capture else [])]
        self.namespaces = ["/proc/self/ns/net"]
        with ExitStack() as stack:
            holders = [self._new_namespace(stack) for _ in devices[1:]]
            self._switch = start_relay(stack, link.latency, *devices, *options)
            for device, holder in zip(devices[1:], holders, strict=True):
                ip(f"link set {device} netns {holder}")
                self.namespaces.append(f"/proc/{holder}/ns/net")
            for index, device in enumerate(devices):
                inside = ["nsenter", f"--net={self.namespaces[index]}", network.tool("ip")]
                address = f"address add {address_of(index)}/24 dev {device}"
                for words in (address, f"link set {device} up", "link set lo up"):
                    subprocess.run([*inside, *words.split()], check=True)
            self.push(stack.pop_all())

    @staticmethod
    def _new_namespace(stack: ExitStack) -> int:
        """The number of a process that holds it."""
        command = ["unshare", "-n", "sh", "-c", "echo; cat"]
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        if not (holder.stdout and holder.stdout.readline()):
            raise OSError(network.REQUIREMENTS)
        return holder.pid

    def cut(self, pairs: Iterable[tuple[int, int]]) -> None:
        """From now on, exactly these pairs of machines do not reach each other."""
        assert self._switch.stdin is not None
        self._switch.stdin.write(json.dumps(list(pairs)).encode() + b"\n")
        self._switch.stdin.flush()
