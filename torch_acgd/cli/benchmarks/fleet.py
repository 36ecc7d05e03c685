"""The processes of replicas under a real Lighthouse, on loopback or each on a machine of its own."""

import json
import logging
import multiprocessing
import os
import secrets
import signal
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ...comm.replicas.sealing import VARIABLE
from . import lighthouse
from .links import Link
from .machines import Machines, address_of, enter


class Place(NamedTuple):
    """What a replica's function gets."""

    address: str  # of the Lighthouse
    number: int  # it counts all replicas that were started
    log: Path

    def note(self, **line: Any) -> None:
        with self.log.open("a") as file:
            print(json.dumps(line), file=file)

    def lines(self) -> list[dict[str, Any]]:
        """Without the last, which a kill may have cut short."""
        return (
            [json.loads(line) for line in self.log.read_text().split("\n")[:-1]] if self.log.exists() else []
        )


def _run(namespace: str | None, secret: str, function: Callable[..., None], *args: Any) -> None:
    if namespace:
        enter(namespace)
    os.environ[VARIABLE] = secret
    logging.getLogger("torch_acgd").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    function(*args)


class Fleet(ExitStack):
    """It has so many `slots`, from 1 on. With a `link`, each is a machine, and the Lighthouse has machine 0."""

    def __init__(self, folder: Path, slots: int, link: Link | None) -> None:
        super().__init__()
        self._folder, self._secret, self.capture = folder, secrets.token_hex(), folder / "capture"
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload([__name__, "torch._dynamo", "torch_acgd.kernels.cpu", "torchft"])
        self.machines = link and self.enter_context(Machines(slots + 1, link, self.capture))
        self._address = f"{address_of(0)}:29510" if link else lighthouse.free_address()
        self.enter_context(lighthouse.running(self._address))
        self.places: list[Place] = []
        self._running: dict[int, tuple[Place, Any]] = {}
        self.callback(self.kill_all)

    def start(self, slot: int, function: Callable[..., None], *args: Any) -> None:
        """Run ``function(place, *args)``."""
        place = Place(self._address, len(self.places), self._folder / f"{len(self.places)}.jsonl")
        namespace = self.machines.namespaces[slot] if self.machines else None
        arguments = namespace, self._secret, function, place, *args
        (process := self._context.Process(target=_run, args=arguments, daemon=True)).start()
        self.places.append(place)
        self._running[slot] = place, process

    def kill(self, slot: int) -> None:
        _, process = self._running.pop(slot)
        process.kill()
        process.join()

    def kill_all(self) -> None:
        for slot in list(self._running):
            self.kill(slot)

    def pause(self, slot: int, is_paused: bool = True) -> None:
        os.kill(self._running[slot][1].pid, signal.SIGSTOP if is_paused else signal.SIGCONT)

    def alive(self) -> dict[int, Place]:
        """By slot. It raises if a replica has failed."""
        if any(process.exitcode for _, process in self._running.values()):
            raise OSError("A replica failed. Its message is above.")
        return {slot: place for slot, (place, process) in self._running.items() if process.is_alive()}
