"""Draws whole training scripts from a seed. `script_runs.py` runs them.

A script is a model, a wrapper, optimizers, a setting, some habits, and events at some of its steps. Plain DDP or FSDP2
can run every script that is drawn. Each new feature, and each kind of fault that was found, should be drawn here.
"""

import random
from typing import NamedTuple

STEPS = 64
FAST, MEDIUM, SLOW = (
    0.01,
    8.0,
    800.0,
)  # a simulated link's seconds a megabyte, where a step computes for one second
RANKS = {"ddp": (2, 2, 3), "nodes": (4,), "hsdp": (4,), "fsdp": (2, 3)}
ON_ANY_WRAPPER = ("sgd", "adamw", "adamw", "acgd", "adaptive")


class Event(NamedTuple):
    step: int
    kind: str
    detail: object = None


class Script(NamedTuple):
    seed: int
    wrapper: str
    ranks: int
    options: dict  # DDP's
    model: frozenset  # its oddities
    optimizer: str
    habits: frozenset
    setting: dict  # the keywords of `register`
    link: float
    events: tuple

    @property
    def is_sharded(self):
        return self.wrapper in ("hsdp", "fsdp")


def _some(draw, chances):
    return {name for name, chance in chances.items() if draw.random() < chance}


def _setting(draw):
    length = draw.choice([2, 3, 4, 6])
    rounds = {"local_steps": length, "delay": draw.choice([0, 0, 1, length - 1, length])}
    auto = {"local_steps": "auto", "delay": draw.choice([None, None, None, 1, 2])}
    auto |= (told := draw.choice([{}, {"total_steps": STEPS}]))
    rounds |= told
    at_every_step = draw.choice(
        [
            {},
            {},
            {"compressor": "none"},
            {"compressor": "auto"},
            {"compressor": "rotated:4"},
            {"shift_rate": 0.05},
        ]
    )
    return draw.choice(
        [at_every_step, rounds, rounds | draw.choice([{}, {"compressor": "none"}]), auto, auto]
    )


def _event(draw, script):
    details = {
        "accumulate": (draw.choice([2, 3]), draw.random() < 0.5),  # the passes, and whether under no_sync()
        "overflow": draw.randrange(script.ranks),
        "validate": draw.randrange(script.ranks),
        "synchronize": None,
        "log gradients": draw.randrange(script.ranks),
        "rebuild the first optimizer": None,
        "edit": draw.choice(["shrink", "load", "load and synchronize", "swap in and out"]),
        "rate": draw.choice([0.5, 1.5]),
        "stop the first layer": None,
        "optimizer": draw.choice(ON_ANY_WRAPPER),
        "link": draw.choice([FAST, MEDIUM, SLOW]),
        "load a damaged state": None,
        "resume": (draw.choice(["gathered", "gathered", "own", "dcp"]), None),
        "resume under another setting": (draw.choice(["gathered", "dcp"]), _setting(draw)),
    }
    kind = draw.choice([*details, "overflow", "accumulate", "resume", "resume", "link"])
    # Events that cost loss leave time to make up for it.
    costly = kind in ("edit", "optimizer", "rebuild the first optimizer", "stop the first layer")
    first, last = {"stop the first layer": (20, 40), "log gradients": (3, 14)}.get(
        kind, (1, 40 if costly else STEPS)
    )
    step = draw.randrange(first, last)
    return Event(step, kind, details[kind])


def draw_script(seed):
    draw = random.Random(seed)
    wrapper = draw.choice(["ddp"] * 5 + ["nodes", "hsdp", "hsdp", "fsdp"])
    model = _some(
        draw,
        {"tied": 0.25, "unused": 0.2, "frozen": 0.25, "batch norm": 0.25, "experts": 0.25, "table": 0.15},
    )
    model |= _some(draw, {draw.choice(["compiled inside", "compiled outside"]): 0.12})
    habits = _some(
        draw, {"mask": 0.2, "clamp": 0.2, "clip": 0.25, "own collective": 0.4, "two optimizers": 0.2}
    )
    habits |= _some(
        draw, {"zero in place": 0.25, "zero late": 0.2, "closure": 0.15, "always accumulate": 0.15}
    )
    habits |= _some(draw, {"two backward passes": 0.15 * (wrapper == "ddp")})
    options, optimizers = {}, ON_ANY_WRAPPER
    if wrapper in ("hsdp", "fsdp"):
        model -= {"experts", "compiled inside", "compiled outside"}  # FSDP2 needs one graph on all ranks
    else:
        optimizers += ("master",)
        chances = {"static_graph": 0.2 * ("experts" not in model), "gradient_as_bucket_view": 0.25}
        options = dict.fromkeys(sorted(_some(draw, chances)), True) | {
            "bucket_cap_mb": draw.choice([25, 0.01])
        }
        if model & {"compiled inside", "compiled outside"}:  # Dynamo refuses small buckets
            del options["bucket_cap_mb"]
        if model & {"unused", "experts"} and "static_graph" not in options:
            options["find_unused_parameters"] = True
    script = Script(
        seed,
        wrapper,
        draw.choice(RANKS[wrapper]),
        options,
        frozenset(model),
        optimizer := draw.choice(optimizers),
        frozenset(habits - {"closure"} if "two optimizers" in habits or optimizer == "master" else habits),
        _setting(draw),
        draw.choice([FAST, MEDIUM, SLOW, SLOW, SLOW]),
        events=(),
    )
    events = sorted((_event(draw, script) for _ in range(draw.randrange(2, 9))), key=lambda event: event.step)
    habits = script.habits | _some(draw, {"launched": 0.3, "moving average": 0.25})
    if draw.random() < 0.25:
        events = sorted(
            [*events, Event(draw.randrange(1, 40), "resume by its own code")], key=lambda e: e.step
        )
    if draw.random() < 0.25:
        events.append(Event(STEPS - 1, "overflow", draw.randrange(script.ranks)))
    # DDP pairs rank 0's broadcast of the buffers with that of the others' next pass, if no collective comes between.
    step = draw.choice([0, draw.randrange(3, 12), draw.randrange(3, STEPS)])
    if not script.is_sharded and all(abs(event.step - step) > 2 for event in events) and draw.random() < 0.5:
        events = sorted([*events, Event(step, "validate through DDP")], key=lambda event: event.step)
    # On such data a script must synchronize before it saves a rank's weights, which one under the launcher cannot.
    habits |= _some(draw, {"differing data": 0.4 * ("launched" not in habits)})
    if "local_steps" in script.setting and draw.random() < 0.25:
        script = script._replace(setting=script.setting | {"shift_rate": 0.3})
    # A replica's checkpoint or edit stands for its own weights alone, which on differing data are a poor model.
    may_be_replicas = wrapper == "ddp" and "local_steps" in script.setting
    may_be_replicas &= not habits & {"launched", "differing data"}
    habits |= _some(draw, {"also as replicas": 0.5 * may_be_replicas})
    if "launched" in habits:  # such a script cannot save our state
        events = [
            Event(e.step, "resume by its own code") if e.kind.startswith("resume") else e for e in events
        ]
    return script._replace(habits=habits, events=tuple(e for e in events if _plain_ddp_can(e, script)))


def _plain_ddp_can(event, script):
    if event.kind == "log gradients":
        communicates = script.is_sharded or "batch norm" in script.model or "static_graph" in script.options
        return not (communicates or script.model & {"experts", "compiled inside", "compiled outside"})
    return event.kind != "overflow" or "closure" not in script.habits  # a scaler takes no closure
