"""One rank of the soak run, which torchrun starts with the arguments FOLDER STEPS KILLS MODE SEED."""

import datetime
import functools
import hashlib
import json
import os
import random
import signal
import sys
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import trange

from ...comm.communicator import Communicator
from ...optim.unwrap import our_optimizers
from . import hooks
from .contestant import Contestant
from .data import Images, digits, normalize
from .recipes import Recipe

CHECKPOINTS = 40
MODES = {
    "default": Recipe("ADIANA", hooks.DEFAULT),
    "local-steps": Recipe("ADIANA", hooks.DEFAULT, local_steps=16),
    "nodes": Recipe("ADIANA", hooks.DEFAULT, options=(("node_size", 2),)),
}
_OVERFLOW_EVERY, _SLOW_EVERY = 97, 211


def digest(tensors: Iterable[Tensor]) -> str:
    return hashlib.sha256(b"".join(t.detach().numpy().tobytes() for t in tensors)).hexdigest()


def resident_bytes() -> int:
    """Resident bytes, less the pages of libraries: the system evicts those at will, which could hide a leak."""
    info = psutil.Process().memory_info()
    return info.rss - getattr(info, "shared", 0)


def _plan_kill(steps: int, kills: int, attempt: int, seed: int) -> tuple[int | None, float]:
    """The step in which this rank kills itself, or None, and the seconds from that step's start to the kill."""
    chance = random.Random(f"{seed} {attempt}")
    if attempt >= kills or chance.randrange(dist.get_world_size()) != dist.get_rank():
        return None, 0.0
    return int(steps * (attempt + chance.uniform(0.5, 1)) / (kills + 1)), chance.uniform(0, 0.02)


def _loss(data: Images, step: int, model: nn.Module) -> Tensor:
    """This rank's loss at a step. Now and then, one rank's loss overflows or the last rank sleeps."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    generator = torch.Generator().manual_seed(step * ranks + rank)
    rows = torch.randint(len(data.train_y), (16,), generator=generator)
    loss = nn.functional.cross_entropy(model(normalize(data.train_x[rows])), data.train_y[rows])
    if step % _SLOW_EVERY == 20 and rank == ranks - 1:
        time.sleep(0.1)
    return loss * torch.inf if step % _OVERFLOW_EVERY == 10 and rank == step % ranks else loss


def soak(folder: Path, steps: int, kills: int, attempt: int, mode: str = "default", seed: int = 0) -> None:
    rank, data = dist.get_rank(), digits()
    torch.manual_seed(0)
    hidden = [nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 64), nn.ReLU()]
    model = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, 10))
    scaler = torch.amp.GradScaler("cpu", growth_interval=60, growth_factor=2.0)
    run = Contestant(model, MODES[mode], scaler=scaler)
    (optimizer,), state = our_optimizers(run.optimizers), run.state
    optimizer.param_groups[0]["weight_decay"] = 1e-3
    assert state is not None
    parts: dict[str, Any] = {"model": model, "optimizer": optimizer}
    log: dict[str, Any] = {"step": 0, "drift": [], "memory": [], "identical": True}
    if (file := folder / "checkpoint.pt").exists():
        saved = torch.load(file, weights_only=True)
        for name, part in {**parts, "hook": state}.items():
            part.load_state_dict(saved[name])
        scaler.load_state_dict(saved["scalers"][rank])
        log = saved["log"]
    fatal, seconds = _plan_kill(steps, kills, attempt, seed)
    fatal, interval = fatal and max(fatal, log["step"]), max(1, steps // CHECKPOINTS)
    for step in trange(log["step"], steps, initial=log["step"], total=steps, disable=rank > 0, mininterval=2):
        if step == fatal:
            threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGKILL)).start()
        run.step(functools.partial(_loss, data, step))
        if (step + 1) % interval == 0 or step + 1 == steps:
            # Under local steps, every other checkpoint is from the middle of a round, where the ranks differ.
            if together := state.local_steps == 1 or (step + 1) // interval % 2 == 0 or step + 1 == steps:
                state.synchronize()
            reports = Communicator().all_gather_objects((digest(model.parameters()), resident_bytes()))
            log["step"], log["weights"] = step + 1, reports[0][0]
            log["identical"] &= not together or all(weights == log["weights"] for weights, _ in reports)
            log["memory"].append(max(memory for _, memory in reports))
            log["drift"].append(state.drift())
            saved = {
                "hook": state.gathered_state_dict(),
                "scalers": Communicator().all_gather_objects(scaler.state_dict()),
            }
            saved |= {name: part.state_dict() for name, part in parts.items()}
            if rank == 0:
                torch.save({**saved, "log": log}, partial := file.with_suffix(".partial"))
                partial.replace(file)
    with optimizer.evaluating(), torch.no_grad():
        accuracy = (model(normalize(data.test_x)).argmax(1) == data.test_y).float().mean().item()
    log |= {"accuracy": accuracy, "skipped": steps - optimizer.steps, "restarts": attempt}
    log["shifts"] = Communicator().all_gather_objects(digest(state.shifts().values()))
    if rank == 0:
        (folder / "result.json").write_text(json.dumps(log))


if __name__ == "__main__":
    torch.set_num_threads(1)
    place, restarts = Path(sys.argv[1]), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
    # A store of its own for each attempt, since torchrun's still holds the dead ranks' addresses.
    store = (place / f"store-{restarts}").as_uri()
    world_size, rank = int(os.environ["WORLD_SIZE"]), int(os.environ["RANK"])
    dist.init_process_group("gloo", store, datetime.timedelta(seconds=120), world_size, rank)
    soak(place, int(sys.argv[2]), int(sys.argv[3]), restarts, sys.argv[4], int(sys.argv[5]))
    dist.barrier()
    dist.destroy_process_group()
