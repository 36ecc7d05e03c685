"""Gives a replica its own order of the data. Replicas of one script have the same seed, and know nothing of ranks."""

import secrets
from typing import Any

import torch

_SEEDS = 2**31


def new_offset() -> int:
    """All ranks of a replica must use the same, since they divide one order among them."""
    return secrets.randbelow(_SEEDS)


def shift_seeds(loader: Any, offset: int) -> None:
    """Add the `offset` to the seeds of all of the loader's samplers. One that does not shuffle stays as it is."""
    for sampler in _samplers_in(loader).values():
        attributes = vars(sampler)
        for name in ("seed", "initial_seed"):  # as in DistributedSampler, and in Accelerate's
            if isinstance(attributes.get(name), int):
                attributes[name] = (attributes[name] + offset) % _SEEDS
        if isinstance(generator := attributes.get("generator"), torch.Generator):
            sampler.generator = torch.Generator(generator.device).manual_seed(
                (generator.initial_seed() + offset) % _SEEDS
            )
        elif "generator" in attributes:  # it would draw from torch's global one
            sampler.generator = torch.Generator().manual_seed((torch.initial_seed() + offset) % _SEEDS)


def _samplers_in(owner: Any) -> dict[int, Any]:
    found: dict[int, Any] = {}
    for name in ("sampler", "batch_sampler"):
        if hasattr(sampler := getattr(owner, name, None), "__dict__"):
            found |= {id(sampler): sampler, **_samplers_in(sampler)}
    return found
