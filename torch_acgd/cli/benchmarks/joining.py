"""Times a replica that joins a run over a slow link, against what the bytes of its state need."""

import time
from pathlib import Path

import torch

from ... import register
from . import models
from .fleet import Fleet, Place
from .links import Link

_LAYERS, _LOCAL_STEPS, _BYTES_A_PARAMETER = 3, 8, 14  # the anchor, its momentum in bf16, and Adam's moments


def _replica(place: Place) -> None:
    model = models.tanh_stack(_LAYERS)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    start = time.perf_counter()
    state = register(model, optimizer, local_steps=_LOCAL_STEPS, lighthouse=place.address)
    seconds = time.perf_counter() - start
    while True:
        if state.step >= _LOCAL_STEPS and not place.log.exists():
            place.note(seconds=seconds, bytes=_BYTES_A_PARAMETER * sum(p.numel() for p in model.parameters()))
        optimizer.zero_grad()
        model(torch.randn(8, 1000)).square().mean().backward()
        optimizer.step()


def time_a_join(folder: Path, link: Link) -> tuple[float, float]:
    """The seconds that `register` took, and those that the bytes need. Call it inside a namespace of our own."""
    assert link.rate is not None
    with Fleet(folder, 2, link) as fleet:
        for slot in (1, 2):
            fleet.start(slot, _replica)
            while not (lines := fleet.alive()[slot].lines()):
                time.sleep(0.1)
    return lines[0]["seconds"], 8 * lines[0]["bytes"] / link.rate
