"""Runs a script of `drawn_scripts.py` on one rank, with or without torch_acgd, and checks what must hold on the way."""

import contextlib
import copy
import io
import random
import types
import warnings
from typing import NamedTuple

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from drawn_scripts import STEPS
from launched import launched, state_of
from local import OPTIMIZERS, OTHER_OPTIMIZERS, same_on_all_ranks
from models import DDP, flat
from replicas import at_one_pace
from simulated_link import SimulatedLink
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import distribute_tensor

import torch_acgd

WIDTH, BOUND = 40, 0.2
MASK = torch.rand(WIDTH, WIDTH, generator=torch.Generator().manual_seed(0)) < 0.5


class Net(nn.Module):
    def __init__(self, oddities):
        super().__init__()
        self.first = nn.Linear(28, WIDTH, bias="batch norm" not in oddities)
        self.norm = nn.BatchNorm1d(WIDTH) if "batch norm" in oddities else nn.Identity()
        self.middle, self.again = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.experts = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(4 * ("experts" in oddities)))
        self.spare = nn.Linear(WIDTH, WIDTH) if "unused" in oddities else None
        self.table = nn.Embedding(1024, WIDTH) if "table" in oddities else None
        self.head = nn.Linear(WIDTH, 1)
        if "tied" in oddities:
            self.again.weight = self.middle.weight
        self.again.bias.requires_grad_("frozen" not in oddities)

    def forward(self, x, expert):
        x = self.norm(self.first(x)).tanh()
        if self.table is not None:
            x = x + self.table((x[:, 0].detach() * 100).long() % 1024) / 20
        x = x + self.again(self.middle(x).tanh()) / 2
        return self.head(x + self.experts[expert](x) / 4 if self.experts else x)


def loss_of(model, *batch, rows=32, bias=0.0):
    """A regression with noise, so that the loss cannot fall below 0.25. The ranks' biases must add up to zero."""
    seed = hash(batch) % 2**31
    x = torch.randn(rows, 29, generator=torch.Generator().manual_seed(seed))
    return (
        (model(x[:, 1:], seed % 4).flatten() - x[:, 1:4].sum(1) - bias * x[:, 4:6].sum(1) - x[:, 0] / 2)
        .square()
        .mean()
    )


def whole(item):
    if isinstance(item, dict | list):
        return {k: whole(v) for k, v in item.items()} if isinstance(item, dict) else [whole(v) for v in item]
    return item.full_tensor() if hasattr(item, "full_tensor") else item


def nodes_of(script):
    return {"node_size": 2} if script.wrapper == "nodes" else {}


class Result(NamedTuple):
    weights: torch.Tensor
    first_loss: float
    loss: float
    settings: list  # the compressor, the round's length and its delay in each step


class Run:
    """Unless it is `ours`, it is plain DDP or FSDP2. Unless it is `interrupted`, it skips what must change nothing."""

    def __init__(self, script, mesh, folder, ours, interrupted):
        self.script, self.mesh, self.folder, self.ours, self.interrupted = (
            script,
            mesh,
            folder,
            ours,
            interrupted,
        )
        self.rank, self.habits = dist.get_rank(), script.habits
        self.bias = (2 * self.rank / (script.ranks - 1) - 1) * ("differing data" in self.habits)
        self.kind, self.setting = script.optimizer, script.setting
        overflows = any(event.kind == "overflow" for event in script.events)
        self.scaler = torch.amp.GradScaler("cpu", init_scale=16.0, enabled=overflows)
        self.rate, self.stopped_at, self.settles_by, self.unknown_steps = 1.0, None, STEPS, 0
        self.build()

    def build(self):
        script = self.script
        torch.manual_seed(script.seed)
        self.model = self.net = net = Net(script.model)
        self.constrain()
        if script.is_sharded:
            for module in (net.first, net) if "tied" in script.model else (net.first, net.middle, net):
                fully_shard(module, mesh=self.mesh)
        else:
            inner = torch.compile(net, backend="eager") if "compiled inside" in script.model else net
            self.model = DDP(inner, **script.options)
        self.wrapper = self.model
        if "compiled outside" in script.model:
            self.model = torch.compile(self.model, backend="eager")
        self.make_optimizers()
        self.average = nn.ParameterList(p.detach().clone() for p in net.parameters())
        self.state = None
        if self.ours and "launched" not in self.habits:
            self.state = torch_acgd.register(
                self.model, self.optimizers, scaler=self.scaler, **nodes_of(script), **self.setting
            )

    def make_optimizers(self):
        first = list(self.net.first.parameters())
        groups = [{"params": first}, {"params": [p for p in self.net.parameters() if p not in set(first)]}]
        split = [groups[:1], groups[1:]] if "two optimizers" in self.habits else [groups]
        self.optimizers = [(OPTIMIZERS | OTHER_OPTIMIZERS)[self.kind](each) for each in split]
        self.base_rate = self.optimizers[0].param_groups[0]["lr"] * (1 if self.kind in ("sgd", "acgd") else 2)

    def like(self, parameter, values):
        is_sharded = hasattr(parameter, "device_mesh")
        return (
            distribute_tensor(values, self.mesh, parameter.placements, src_data_rank=None)
            if is_sharded
            else values
        )

    @torch.no_grad()
    def constrain(self):
        if "mask" in self.habits:
            self.net.middle.weight.mul_(self.like(self.net.middle.weight, MASK.float()))
        if "clamp" in self.habits:
            self.net.head.weight.clamp_(-BOUND, BOUND)

    def check_constraints(self):
        assert "mask" not in self.habits or not whole(self.net.middle.weight)[~MASK].any(), "the mask is lost"
        assert "clamp" not in self.habits or whole(self.net.head.weight).abs().max() <= BOUND, (
            "the clamp is lost"
        )

    def weights(self, module=None):
        self.reshard()
        return flat(map(whole, (module or self.net).parameters()))

    def reshard(self):
        if self.script.is_sharded:
            self.net.reshard()

    @contextlib.contextmanager
    def evaluating(self):
        with contextlib.ExitStack() as stack, torch.no_grad():
            self.net.eval()
            for optimizer in self.optimizers:
                stack.enter_context(getattr(optimizer, "evaluating", contextlib.nullcontext)())
            yield
            self.net.train()
            if any(hasattr(optimizer, "evaluating") for optimizer in self.optimizers):
                self.reshard()

    def held_out_loss(self):
        with self.evaluating():
            return sum(loss_of(self.net, -1, batch, rows=256).item() for batch in range(4)) / 4

    # A step.

    def step(self, step, passes, no_sync, overflows):
        for index, group in enumerate(group for each in self.optimizers for group in each.param_groups):
            is_stopped = index == 0 and self.stopped_at is not None
            group["lr"] = 0.0 if is_stopped else self.base_rate * self.rate * min(1, 3 * (1 - step / STEPS))
        # DDP itself fails under no_sync() in a static graph.
        no_sync &= not self.script.is_sharded and not (self.script.options.get("static_graph"))

        def backward():
            for index in range(passes):
                is_local = no_sync and index < passes - 1
                with self.wrapper.no_sync() if is_local else contextlib.nullcontext():
                    if index == 0 and "zero late" not in self.habits:
                        self.net.zero_grad(set_to_none="zero in place" not in self.habits)
                    loss = loss_of(self.model, step, index, self.rank, bias=self.bias) / passes
                    if index == 0 and "zero late" in self.habits:
                        for optimizer in self.optimizers:
                            optimizer.zero_grad(set_to_none="zero in place" not in self.habits)
                    if is_local and "two backward passes" in self.habits:
                        self.scaler.scale(loss := loss / 2).backward(retain_graph=True)
                    self.scaler.scale(
                        loss * (torch.inf if overflows and index == step % passes else 1)
                    ).backward()
            if "clip" in self.habits:
                for optimizer in self.optimizers:
                    self.scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(self.net.parameters(), 2.0)

        if "closure" in self.habits:
            self.optimizers[0].step(backward)
        else:
            backward()
            for optimizer in self.optimizers:
                self.scaler.step(optimizer)
            self.scaler.update()
        self.constrain()
        if "moving average" in self.habits:
            for average, parameter in zip(self.average, self.net.parameters(), strict=True):
                average.data.lerp_(parameter.detach(), 0.1)
        if "own collective" in self.habits:
            dist.all_reduce(torch.ones(1))

    # The events between steps.

    def synchronize(self):
        if self.state:
            self.state.synchronize(self.average)
        assert same_on_all_ranks(flat(map(whole, self.average))), "the moving averages differ"
        self.check_constraints()
        assert same_on_all_ranks(self.weights()), "the ranks' weights differ"

    def validate(self, rank):
        if self.script.is_sharded or rank == self.rank:  # shards cannot validate alone
            self.held_out_loss()

    def log_gradients(self, rank):
        """One rank makes a backward pass that is no step. In rounds, it would count as a step that was skipped."""
        if rank == self.rank and (not self.state or self.state.local_steps in (1, None)):
            with self.wrapper.no_sync():
                loss_of(self.model, -2).backward()
            self.net.zero_grad(set_to_none=False)

    @torch.no_grad()
    def edit(self, how):
        trainable = [parameter for parameter in self.net.parameters() if parameter.requires_grad]
        if how == "shrink":
            for parameter in trainable:
                parameter.mul_(0.8)
        elif how == "swap in and out":
            for parameter in trainable if self.interrupted else ():
                own = parameter.clone()
                parameter.mul_(0.5).copy_(own)
        else:
            for parameter, values in zip(trainable, self.earlier, strict=True):
                parameter.copy_(self.like(parameter, values))
        if how == "load and synchronize":
            loaded = self.weights()
            self.synchronize()
            assert torch.equal(self.weights(), loaded), "loaded weights did not stay"

    def before_saving_own_weights(self):
        if "differing data" in self.habits and self.state:
            self.state.synchronize()

    def remember_weights(self):
        """Rank 0's, to load later."""
        self.before_saving_own_weights()
        found = [[whole(p).detach().clone() for p in self.net.parameters() if p.requires_grad]]
        dist.broadcast_object_list(found)
        self.earlier = found[0]

    def load_damaged_state(self):
        if self.state and self.interrupted:
            saved = self.state.state_dict()
            entry = saved.get("rounds", {})
            if parts := next(iter(entry.get("shards", {}).values()), entry).get("ranks"):
                parts[next(iter(parts))]["weights"][0].fill_(torch.nan)
            else:
                saved["shapes"].pop()
            with pytest.raises(ValueError, match="Nothing was changed"):
                self.state.load_state_dict(saved)

    def resume(self, step, route, setting):
        """Through rank 0's file, as a new process would."""
        self.net.zero_grad()  # a new process has no gradients, and optimizers tell zeros from None
        if not (self.state and (setting is not None or self.interrupted)):
            return
        hook = self.state.gathered_state_dict() if route == "gathered" else self.state.state_dict()
        if route == "dcp":
            dcp.save({"hook": self.state}, checkpoint_id=self.folder / str(step))
        saved = {
            "model": whole(self.net.state_dict()),
            "optimizers": [whole(o.state_dict()) for o in self.optimizers],
        }
        torch.save(saved | {"hook": hook}, file := io.BytesIO())
        dist.broadcast_object_list(contents := [file.getvalue()])
        saved = torch.load(io.BytesIO(contents[0]), weights_only=True)
        scale, self.setting = [self.scaler.state_dict()], self.setting if setting is None else setting
        if setting is not None:  # only rounds allow a scaler of its own on each rank
            dist.broadcast_object_list(scale)
        self.scaler = torch.amp.GradScaler("cpu", enabled=self.scaler.is_enabled())
        self.scaler.load_state_dict(scale[0])
        self.build()
        # A rank's own state does not know rank 0's weights, and would take them for an edit if they came after it.
        order = ["model", "optimizers", "hook"]
        for part in order if route == "own" else random.Random(step).sample(order, 3):
            if part != "hook":
                self.load(part, copy.deepcopy(saved[part]))
            elif route == "dcp":
                planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
                dcp.load({"hook": self.state}, checkpoint_id=self.folder / str(step), planner=planner)
            else:
                self.state.load_state_dict(hook if route == "own" else saved["hook"])
        assert self.state.step == step, f"it resumed at step {self.state.step}, and not at {step}"

    def resume_by_its_own_code(self, step):
        """From rank 0's model and optimizers alone."""
        self.before_saving_own_weights()
        saved = [
            self.scaler.state_dict(),
            whole(self.net.state_dict()),
            [whole(o.state_dict()) for o in self.optimizers],
        ]
        dist.broadcast_object_list(saved := copy.deepcopy(saved))
        self.scaler.load_state_dict(saved[0])
        self.build()
        self.load("model", saved[1])
        self.load("optimizers", saved[2])
        if self.state:
            self.state.step = step

    def load(self, part, saved):
        if part == "model":
            live = self.net.state_dict()
            self.net.load_state_dict({name: self.like(live[name], values) for name, values in saved.items()})
            return
        for optimizer, each in zip(self.optimizers, saved, strict=True):
            parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            for index, state in each["state"].items():
                tensors = {name: x for name, x in state.items() if torch.is_tensor(x) and x.dim()}
                state |= {name: self.like(parameters[index], x) for name, x in tensors.items()}
            optimizer.load_state_dict(each)

    def handle(self, event, link):
        step, kind, detail = event
        if kind == "link":
            link.seconds_a_megabyte = detail
        elif kind == "rate":
            self.rate = detail
        elif kind == "stop the first layer":
            self.stopped_at = step
        elif kind == "optimizer":
            self.kind = detail
            self.make_optimizers()
        elif kind == "rebuild the first optimizer":
            others = self.optimizers[1:]
            self.make_optimizers()
            self.optimizers[1:] = others
        elif kind == "log gradients":
            self.log_gradients(detail)
        elif kind == "validate through DDP" and self.rank == 0:
            with self.evaluating():
                loss_of(self.model, -1)
        elif kind == "resume by its own code":
            self.resume_by_its_own_code(step)
        elif kind.startswith("resume"):
            self.resume(step, *detail)
        elif kind in ("validate", "edit"):
            getattr(self, kind)(detail)
        elif kind == "synchronize":
            self.synchronize()
        elif kind == "load a damaged state":
            self.load_damaged_state()
        # A layer that no longer trains takes the outer step of its last round, and then keeps its bits. Our optimizers
        # go on moving it by their momentum.
        if self.stopped_at is not None:
            self.settles_by = step + 2 * 8 if self.kind in ("sgd", "adamw") else STEPS

    def check_shifts(self):
        assert self.state.drift() < 1e-3, "the shifts do not add up"

    def play(self, link):
        first_loss, settings, settled = self.held_out_loss(), [], None
        fixed = [self.net.spare] * ("unused" in self.script.model)
        before = [self.weights(module) for module in fixed]
        for step in range(STEPS):
            if step in (0, 16):
                self.remember_weights()
            now = [event for event in self.script.events if event.step == step]
            for event in now:
                self.handle(event, link)
            usual = (2 if "always accumulate" in self.habits else 1, self.script.seed % 2 == 0)
            passes, no_sync = next((event.detail for event in now if event.kind == "accumulate"), usual)
            link.now += 1
            self.step(
                step, passes, no_sync, overflows=("overflow", self.rank) in [event[1:] for event in now]
            )
            if self.ours and not self.state:  # the launcher has attached, perhaps without knowing of a resume
                self.state = state_of(self.net)
                self.unknown_steps = step + 1 - self.state.step
            if self.state:
                counted = self.state.step + self.unknown_steps
                assert counted == step + 1, f"state.step is {self.state.step} after {step + 1} steps"
                settings.append((self.state.compressor.name, self.state.local_steps, self.state.stats.delay))
            settled = self.weights(self.net.first) if step == self.settles_by else settled
        overflows_at_the_end = (STEPS - 1, "overflow") in [event[:2] for event in self.script.events]
        is_told = "total_steps" in self.setting and "lighthouse" not in self.setting
        if self.state and is_told and not (self.unknown_steps or overflows_at_the_end):
            assert same_on_all_ranks(self.weights()), "the last step did not synchronize"
        if self.state:
            self.state.finish()
            assert self.state.step + self.unknown_steps == STEPS
            self.check_shifts()
        self.synchronize()
        if settled is not None and self.settles_by < STEPS and self.script.events[-1].step <= self.settles_by:
            assert torch.equal(settled, self.weights(self.net.first)), "a stopped layer has moved"
        if before and not any(event.kind == "edit" for event in self.script.events):
            assert torch.equal(before[0], self.weights(self.net.spare)), "an unused layer has moved"
        return Result(self.weights(), first_loss, self.held_out_loss(), settings)


class ReplicaRun(Run):
    """Each rank is a replica, and a world by itself. A resume restarts them all."""

    def __init__(self, script, folder, address):
        self.address, self.state = address, None
        options = script.options | {"process_group": dist.new_subgroups(1)[0]}
        script = script._replace(options=options, habits=script.habits - {"own collective"})
        super().__init__(script, None, folder, ours=True, interrupted=True)

    def build(self):
        if self.state:
            self.state._peers.leave()
        dist.barrier()
        self.setting = self.setting | {"lighthouse": self.address, "min_replicas": self.script.ranks}
        super().build()

    def resume(self, step, route, setting):
        """Replicas need rounds, and torch.distributed.checkpoint would take them for the ranks of one world."""
        super().resume(
            step, route.replace("dcp", "own"), setting if "local_steps" in (setting or {}) else None
        )

    def synchronize(self):
        self.state.synchronize()
        self.check_constraints()
        assert same_on_all_ranks(self.weights()), "the replicas' weights differ"

    def check_shifts(self):
        dist.all_reduce(total := (own := flat([torch.zeros(1), *self.state.shifts().values()])).clone())
        assert total.norm() <= 1e-2 * own.norm(), "the shifts do not add up"


def run_as_replicas(rank, script, folder, address):
    warnings.simplefilter("ignore")
    with at_one_pace():
        return ReplicaRun(script, folder, address).play(types.SimpleNamespace(now=0))


def run(rank, script, folder):
    """The results of plain DDP, of our run, and of our run with its interruptions. A refusal gives its message."""
    warnings.simplefilter("ignore")
    torch.compiler.reset()
    sizes = {"replicas": 2, "shards": 2} if script.wrapper == "hsdp" else {"shards": script.ranks}
    mesh = script.is_sharded and init_device_mesh("cpu", tuple(sizes.values()), mesh_dim_names=tuple(sizes))
    results = []
    for index, (ours, interrupted) in enumerate([(False, False), (True, False), (True, True)]):
        with SimulatedLink(script.link) as link:
            if ours and "launched" in script.habits:
                if script.wrapper == "fsdp" and script.setting.get("local_steps", "auto") != "auto":
                    return "The launcher leaves it alone."
                link.enter_context(launched(**{"local_steps": 1, **nodes_of(script), **script.setting}))
            try:
                results.append(Run(script, mesh, folder / str(index), ours, interrupted).play(link))
            except ValueError as error:
                if not (ours and script.wrapper == "fsdp" and "cannot work under plain FSDP2" in str(error)):
                    raise
                return str(error)
    return results
