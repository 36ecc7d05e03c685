"""What the tests of replicas share."""

import contextlib
import logging
import time
from unittest import mock

from local import OPTIMIZERS, OTHER_OPTIMIZERS
from models import loss_at, mlp

import torch_acgd


def replica(address, net=None, optimizer="adamw", **settings):
    model = net or mlp()
    build = (OPTIMIZERS | OTHER_OPTIMIZERS).get(optimizer, optimizer)
    optimizer = build([p for p in model.parameters() if p.requires_grad])
    return (
        model,
        optimizer,
        torch_acgd.register(model, optimizer, **{"local_steps": 8, "lighthouse": address, **settings}),
    )


def run_until(end, model, optimizer, state, rank, each=lambda: None):
    """The steps that this replica took."""
    steps = []
    while state.step < end:
        steps.append(state.step)
        optimizer.zero_grad()
        loss_at(model, steps[-1], rank).backward()
        optimizer.step()
        each()
    return steps


def run_slowly_until(is_done, model, optimizer, state, rank):
    while not is_done():
        run_until(state.step + 1, model, optimizer, state, rank, lambda: time.sleep(0.02))


def wait_for(file):
    while not file.exists():
        time.sleep(0.05)


def start_together(address, count, **settings):
    """All attend empty rounds until they have met, and after that one is enough."""
    parts = replica(address, **settings)
    while parts[2].stats.replicas < count:
        parts[2].join()
    return parts


def tuned(module, **constants):
    """Shorter timers, mostly."""
    return mock.patch.multiple(f"torch_acgd.comm.replicas.{module}", **constants)


def at_one_pace():
    return tuned("replicas", _SLOWER=float("inf"))


@contextlib.contextmanager
def logged():
    """The lines that are printed at the default level."""
    lines, logger = [], logging.getLogger("torch_acgd")
    with mock.patch.object(logger, "warning", lambda text, *values: lines.append(text % values)):
        yield lines
