"""Generated scripts on real ranks, with plain DDP as the oracle. `support/drawn_scripts.py` says what is drawn.

    PYTHONPATH=tests/support python -m tests.engine.test_scripts MINUTES FIRST_SEED

runs further seeds for so long, and prints each script that fails. Add its seed to FOUND once it is fixed.
"""

import importlib.util
import itertools
import os
import sys
import tempfile
import time
from pathlib import Path

import pytest
import torch
from drawn_scripts import FAST, SLOW, STEPS, Event, Script, draw_script
from ranks import Ranks
from script_runs import run, run_as_replicas

from torch_acgd.cli.benchmarks import lighthouse
from torch_acgd.engine.settings import SHORT_ROUND

FOUND = [1037]  # seeds that once showed a fault
LEAST_PROGRESS = 0.97  # of the fall in the loss that plain DDP reaches


def resumes_exactly(script, straight, resumed):
    """Whether the manual promises it."""
    if straight.settings != resumed.settings:  # the timings have led "auto" to another choice
        return False
    if script.ranks > 2 and ("none", 1, 0) in straight.settings and "auto" in str(script):
        return False
    settings = [script.setting, *(detail[1] for _, kind, detail in script.events if kind.endswith("setting"))]
    overflows = sum(event.kind == "overflow" for event in script.events)
    is_early = any(kind == "resume" and step < SHORT_ROUND + overflows for step, kind, _ in script.events)
    if is_early and any(setting.get("local_steps") == "auto" for setting in settings):
        return False
    # The state knows a new optimizer from its first step on.
    resumes = {step for step, kind, _ in script.events if kind == "resume"}
    if any(step in resumes for step, kind, _ in script.events if kind.endswith("optimizer")):
        return False
    # One of our optimizers knows the compression only if `register` was given it, as it is after a resume.
    built = [detail or script.optimizer for _, kind, detail in script.events if kind.endswith("optimizer")]
    return not {"acgd", "adaptive"}.intersection(built)


def check(ranks, script, folder):
    """Each rank checks on the way that the ranks end equal, that `state.step` is right, and that constraints hold."""
    results = ranks(script.ranks, run, script, folder, timeout=30)[0]
    if isinstance(results, str):
        return None
    plain, straight, resumed = results
    as_replicas = []
    if "also as replicas" in script.habits and importlib.util.find_spec("torchft"):
        with lighthouse.running(address := lighthouse.free_address(), "--heartbeat_timeout_ms", "1500"):
            as_replicas = ranks(script.ranks, run_as_replicas, script, folder, address, timeout=30)[:1]
    for ours in (straight, resumed, *as_replicas):
        assert ours.first_loss - ours.loss >= LEAST_PROGRESS * (plain.first_loss - plain.loss), (
            ours.loss,
            plain.loss,
        )
    assert not resumes_exactly(script, straight, resumed) or torch.equal(straight.weights, resumed.weights), (
        "inexact"
    )
    return results


@pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.slow) for seed in FOUND)]
)
def test_a_generated_script_trains_as_under_plain_ddp_or_is_refused_by_name(ranks, tmp_path, seed):
    check(ranks, draw_script(seed), tmp_path)


AUTO = {"local_steps": "auto"}
PLAIN = Script(0, "ddp", 2, {}, frozenset(), "adamw", frozenset(), AUTO, SLOW, events=())
CASES = {
    "a compiled module inside DDP": PLAIN._replace(model={"compiled inside"}),
    "HSDP with a sharded block before a plain head, saved in rounds": PLAIN._replace(
        wrapper="hsdp", ranks=4, events=[Event(30, "resume", ("gathered", None))]
    ),
    "experts, and a link that recovers": PLAIN._replace(
        model={"experts"}, options={"find_unused_parameters": True}, events=[Event(30, "link", FAST)]
    ),
    "accumulation into the views of buckets that DDP rebuilds": PLAIN._replace(
        seed=1, habits={"always accumulate"}, options={"gradient_as_bucket_view": True}
    ),
    "two backward passes for one forward pass": PLAIN._replace(
        habits={"always accumulate", "two backward passes"}
    ),
    "a backward pass on one rank that is no step": PLAIN._replace(events=[Event(3, "log gradients", 0)]),
    "HSDP with a table, which validates in the first steps": PLAIN._replace(
        wrapper="hsdp",
        ranks=4,
        model={"table"},
        events=[Event(9, "validate", 0), Event(12, "resume", ("own", None))],
    ),
    "one of two optimizers is built anew": PLAIN._replace(
        habits={"two optimizers"},
        link=4 * SLOW,  # at SLOW an exchange takes about two steps, and a resume tips the choice of the delay
        events=[Event(25, "rebuild the first optimizer"), Event(34, "resume", ("gathered", None))],
    ),
    "a master copy in the weights' own precision": PLAIN._replace(
        seed=69,
        ranks=3,
        model={"tied", "unused"},
        options={"static_graph": True},
        optimizer="master",
        setting={"local_steps": 3},
        events=[Event(45, "overflow", 2), Event(49, "rate", 1.5)],
    ),
    "weights are loaded behind a master copy before the first round ends": PLAIN._replace(
        optimizer="master",
        setting={"local_steps": 4, "delay": 0},
        events=[Event(3, "edit", "load and synchronize")],
    ),
    "a new optimizer whose first step takes a closure": PLAIN._replace(
        habits={"closure", "zero in place"},
        events=[Event(5, "optimizer", "sgd"), Event(30, "optimizer", "adamw")],
    ),
    **{
        f"a delay of a whole round under {name}": PLAIN._replace(
            wrapper=wrapper,
            ranks=ranks,
            optimizer=optimizer,
            habits={"mask", "clamp", "own collective"},
            setting={"local_steps": 3, "delay": 3},
            events=[Event(12, "overflow", 1), Event(17, "overflow", 0)]
            + [
                Event(step, "resume", (route, None))
                for step, route in ((18, "dcp"), (22, "own"), (26, "gathered"))
            ],
        )
        for name, wrapper, ranks, optimizer in (
            ("two stages", "ddp", 3, "master"),
            ("nodes", "nodes", 4, "adaptive"),
            ("HSDP", "hsdp", 4, "adamw"),
        )
    },
    **{
        f"the launcher under {wrapper}, with a resume by the script's own code": PLAIN._replace(
            wrapper=wrapper,
            ranks=ranks,
            model=model,
            habits={"launched", "clip", "moving average", "two optimizers", "own collective"},
            setting=AUTO | {"total_steps": STEPS},
            events=[Event(20, "validate", 0), Event(25, "resume by its own code"), Event(40, "overflow", 1)],
        )
        for wrapper, ranks, model in (("ddp", 2, {"compiled outside"}), ("hsdp", 4, {"batch norm"}))
    },
    **{
        f"an overflow in the last step, with a delay of {delay}": PLAIN._replace(
            ranks=3,
            habits={"own collective", "always accumulate"},
            setting={"local_steps": 4, "delay": delay, "total_steps": STEPS},
            events=[Event(STEPS - 1, "overflow", 1)],
        )
        for delay in (0, 4)
    },
    **{
        f"rank 0 validates alone through DDP, under {wrapper} and {habits or 'register'}": PLAIN._replace(
            wrapper=wrapper,
            ranks=ranks,
            model={"batch norm"},
            habits=habits,
            events=[Event(step, "validate through DDP") for step in (0, *range(3, 30))],
        )
        for wrapper, ranks, habits in (("ddp", 2, {"launched"}), ("nodes", 4, set()))
    },
    **{
        f"shifts under {wrapper}, with a delay of {delay}": PLAIN._replace(
            wrapper=wrapper,
            ranks=ranks,
            model={"batch norm", "unused"},
            options={"find_unused_parameters": True},
            habits={
                "differing data",
                "clip",
                "mask",
                "own collective",
                "always accumulate",
                "two optimizers",
            },
            setting={"local_steps": 3, "delay": delay, "shift_rate": 0.3},
            events=[Event(2, "overflow", 1), Event(20, "overflow", 0)]
            + [
                Event(step, "resume", (route, None))
                for step, route in ((18, "dcp"), (22, "own"), (26, "gathered"))
            ],
        )
        for wrapper, ranks, delay in (("ddp", 3, 0), ("nodes", 4, 3), ("hsdp", 4, 3))
    },
    "a new optimizer before the rounds": PLAIN._replace(events=[Event(2, "optimizer", "sgd")]),
    "a new optimizer in the rounds": PLAIN._replace(
        events=[Event(30, "optimizer", "sgd"), Event(41, "resume", ("gathered", None))]
    ),
}


@pytest.mark.parametrize("script", CASES.values(), ids=CASES)
def test_a_script_that_once_failed_takes_rounds_and_trains_as_under_plain_ddp(ranks, tmp_path, script):
    straight, resumed = check(ranks, script, tmp_path)[1:]
    assert straight.settings[-1][1] > 1 and resumes_exactly(script, straight, resumed)


def search(minutes, first_seed):
    os.environ.update(GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
    ranks, end, failures = Ranks(), time.monotonic() + 60 * minutes, 0
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first_seed)):
        with tempfile.TemporaryDirectory() as folder:
            try:
                losses = [round(each.loss, 3) for each in check(ranks, draw_script(seed), Path(folder)) or ()]
                print(f"Seed {seed} passed: {losses or 'it was refused'}", flush=True)
            except (AssertionError, pytest.fail.Exception) as error:
                failures += 1
                print(f"Seed {seed} FAILED: {draw_script(seed)}\n{error}", flush=True)
    ranks.close()
    return failures


if __name__ == "__main__":
    sys.exit(search(float(sys.argv[1]), int(sys.argv[2])) > 0)
