"""Local steps: the method against its equations, and the scripts that it must fit."""

import contextlib
import copy
import io
import math
import time

import pytest
import torch
from local import (
    OPTIMIZERS,
    collectives_so_far,
    everything,
    flattened_by_svd,
    held_out_loss,
    normed,
    our_warnings,
    same_on_all_ranks,
    set_up,
)
from models import DDP, all_equal, flat, loss_at, mlp, squared_error, train
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

import torch_acgd
from torch_acgd.cli.benchmarks import models


def small(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(20, 6), nn.Tanh(), nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 1)).to(dtype)


HIDDEN = (0, 2)  # among the parameters of `small`


def _hidden_norm(tensors):
    return flat(tensors[index] for index in HIDDEN).norm().item()


def _message(progress, weights, common):
    """One rank's flattened progress, and the flatness that it used."""
    own = math.log(_hidden_norm(progress) / _hidden_norm(weights) / 0.1, 4)
    flatness, message = max(common, round(255 * min(own, 1)) / 255), list(progress)
    for index in HIDDEN:
        message[index] = flattened_by_svd(progress[index], flatness)
    return message, flatness


def _outer_step(messages, velocity, flatness, lr, momentum, share_of_gain):
    """The anchor's moves, and the fit for the next estimate. It updates `velocity`.

    Without a `flatness`, it is plain Nesterov.
    """
    average, moves = [sum(each) / len(messages) for each in zip(*messages, strict=True)], []
    shortened = math.sqrt(sum(_hidden_norm(each) ** 2 for each in messages) / len(messages)) / _hidden_norm(
        average
    )
    power = 0 if flatness is None else 1 - flatness * min(1, 4 / len(messages))
    gain = round(32 * min(shortened, len(messages) ** 0.5) ** (power * share_of_gain)) / 32
    for index, (d, v) in enumerate(zip(average, velocity, strict=True)):
        if flatness is not None and (d * v).sum() < 0:
            moves.append(lr * v.copy_(d))
        else:
            d = d * (gain if index in HIDDEN else 1)
            moves.append(lr * (d + momentum * v.mul_(momentum).add_(d)))
    return moves, (1 if flatness is None else round(32 / min(shortened**2, len(messages))) / 32, gain)


def _estimate(progress, message, velocity, fit, lr, momentum):
    """The outer step, with a share of one rank's message in place of the average."""
    (common, gain), pairs = fit, enumerate(zip(message, velocity, strict=True))
    own = [
        ((1 + momentum) * (gain if i in HIDDEN else 1) * common * d + momentum**2 * v) for i, (d, v) in pairs
    ]
    return [lr * each * (moved != 0) for each, moved in zip(own, progress, strict=True)]


def _optimizer(net, name, speed):
    optimizer = OPTIMIZERS[name](net.parameters())
    optimizer.param_groups[0]["lr"] *= speed
    return optimizer


def by_the_equations(size, name, speed, length, delay, steps, flatten, lr, first, lasting=None):
    """Every rank's weights after `steps` steps, and the flatness, with all ranks simulated in one process.

    After 200 steps, the momentum falls from the `first` to the `lasting` one.
    """
    nets = [small() for _ in range(size)]
    optimizers = [_optimizer(net, name, speed) for net in nets]
    anchor = [p.detach().clone() for p in nets[0].parameters()]
    velocity, sent, flatness = [torch.zeros_like(a) for a in anchor], None, 0.0 if flatten else None
    fit, messages, progress, due, momentum = (1, 1), None, None, None, first

    def move(targets):
        """Each rank goes to its target, and keeps its steps since it was at `sent`."""
        for net, optimizer, target, as_sent in zip(nets, optimizers, targets, sent, strict=True):
            optimizer.carries_edits = False  # its points are moved by hand here
            for p, a, x in zip(net.parameters(), target, as_sent, strict=True):
                for point in (p, *(optimizer.state[p][k] for k in "yz" if k in optimizer.state[p])):
                    point.data += a - x
        return targets

    def take_outer_step():
        moves, fit = _outer_step(messages, velocity, flatness, lr, momentum, early if lasting == 0 else 1)
        return move([[a + each for a, each in zip(anchor, moves, strict=True)]] * size)[0], fit

    for step in range(1, steps + 1):
        for rank, (net, optimizer) in enumerate(zip(nets, optimizers, strict=True)):
            train(net, optimizer, [step - 1], rank)
        if step == due:
            anchor, fit = take_outer_step()
        elif sent and step % length == 1 and (delay > 2 or delay == length):
            estimates = [
                _estimate(*each, velocity, fit, lr, momentum) for each in zip(progress, messages, strict=True)
            ]
            sent = move([[a + e for a, e in zip(anchor, each, strict=True)] for each in estimates])
        if step % length == 0:
            sent, due = [[p.detach().clone() for p in net.parameters()] for net in nets], step + delay
            early = min(1, 200 / step)
            momentum = first if lasting is None else lasting + (first - lasting) * early
            messages = progress = [[x - a for x, a in zip(weights, anchor, strict=True)] for weights in sent]
            if flatten:
                messages, used = zip(*map(_message, progress, sent, [flatness] * size), strict=True)
                flatness = max(used)
            if not delay:
                anchor, fit = take_outer_step()
    return [flat(net.parameters()) for net in nets], flatness


def _follow(rank, name, speed, steps, **settings):
    model = DDP(small())
    optimizer = _optimizer(model, name, speed)
    torch_acgd.register(model, optimizer, compressor="none", **settings)
    return train(model, optimizer, range(steps), rank)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("size", "name", "speed", "settings", "outer", "flatness"),
    [
        (2, "sgd", 0.3, {"local_steps": 4, "delay": 0}, (1.0, 0.25), (0, 0)),
        (3, "adamw", 2, {"local_steps": 6, "delay": 2}, (1.0, math.log2(6) / 8), (0.1, 0.9)),
        (2, "adamw", 10, {"local_steps": 8, "delay": 0}, (1.0, 0.375), (1, 1)),
        (6, "adamw", 10, {"local_steps": 8, "delay": 0}, (1.0, 0.375), (1, 1)),
        (2, "acgd", 1, {"local_steps": 4, "delay": 1, "flatten": False}, (1.0, 0.0), None),
        (
            2,
            "adaptive",
            1,
            {"local_steps": 4, "delay": 3, "outer_lr": 0.7, "outer_momentum": 0.9},
            (0.7, 0.9),
            (0, 1),
        ),
        (2, "sgd", 0.3, {"local_steps": 4, "delay": 4}, (1.0, 0.25), (0, 0)),
        (3, "adamw", 2, {"local_steps": 6, "delay": 6}, (1.0, math.log2(6) / 8), (0.1, 0.9)),
        (2, "adiana", 1, {"local_steps": 2, "delay": 2}, (1.0, 0.125), (0, 1)),
        (1, "adiana", 1, {"local_steps": 4, "delay": 0}, (1.0, 0.25), (0, 1)),
    ],
)
def test_the_iterates_follow_the_equations(ranks, size, name, speed, settings, outer, flatness):
    rounds = settings["local_steps"], settings["delay"], 26, flatness is not None
    expected, reached = by_the_equations(size, name, speed, *rounds, *outer)
    assert flatness is None or flatness[0] <= reached <= flatness[1]
    torch.testing.assert_close(ranks(size, _follow, name, speed, 26, **settings), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("size", "name", "settings", "outer"),
    [
        (2, "sgd", {"delay": 0}, (0.6, 0.0)),
        (2, "acgd", {"delay": 32}, (0.6, 0.0)),
        (2, "adaptive", {"delay": 32}, (0.6, 0.3)),
        (3, "adamw", {"delay": 2}, (0.6, 0.45)),
        (2, "adamw", {"delay": 2, "outer_momentum": 0.5}, (0.5, 0.5)),
    ],
)
def test_the_default_momentum_falls_in_a_long_run(ranks, size, name, settings, outer):
    expected, _ = by_the_equations(size, name, 0.1, 32, settings["delay"], 330, True, 1.0, *outer)
    found = ranks(size, _follow, name, 0.1, 330, local_steps=32, **settings)
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)


def _learn(rank, name, dtype, **settings):
    model, optimizer, state = set_up(normed(dtype), name, **settings)
    before = held_out_loss(model.module)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 240)
    with our_warnings() as caught:
        for step in range(240):
            train(model, optimizer, [step], rank)
            schedule.step()
        state.synchronize()
        with getattr(optimizer, "evaluating", contextlib.nullcontext)():
            result = everything(model)
            state.synchronize()
            assert torch.equal(result, everything(model))
            assert held_out_loss(model.module.eval()) < 0.1 * before
    assert not caught
    return result


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("size", "name", "dtype", "settings"),
    [
        *((2, name, torch.float32, {"delay": 1}) for name in OPTIMIZERS),
        (3, "adamw", torch.float32, {"delay": 2}),
        (3, "adaptive", torch.float32, {"delay": 4}),
        (2, "adamw", torch.bfloat16, {"delay": 4}),
        (3, "sgd", torch.float64, {"exchange": "all_gather", "overrides": {"0.*": "none"}}),
        (2, "adamw", torch.bfloat16, {"delay": 1}),
        (2, "adiana", torch.bfloat16, {"compressor": "rotated:4"}),
    ],
)
def test_compressed_rounds_learn_repeat_and_end_alike_on_all_ranks(ranks, size, name, dtype, settings):
    assert all_equal(
        ranks(size, _learn, name, dtype, **settings) + ranks(size, _learn, name, dtype, **settings)
    )


def _count_collectives(rank, options):
    model, optimizer, state = set_up(normed(), ddp=options, local_steps=8, delay=4)
    busy = []
    for step in range(24):
        before = collectives_so_far()
        train(model, optimizer, [step], rank)
        busy += [step] * (collectives_so_far() > before)
    state.synchronize()
    stats = state.stats
    assert (stats.steps, stats.rounds, stats.local_steps, state.local_steps) == (24, 3, 8, 8)
    assert stats.ratio > 8 * 32 / 5  # under five bits a value, with the small tensors and the buffers
    assert "3 rounds" in str(stats) and "3.weight" in state.report()
    return busy


@pytest.mark.parametrize(
    "options", [{}, {"static_graph": True}, {"find_unused_parameters": True, "gradient_as_bucket_view": True}]
)
def test_nothing_is_sent_between_exchanges(ranks, options):
    assert ranks(3, _count_collectives, options) == [[8, 10, 16, 18]] * 3


def _overlap(rank, folder):
    """Rank 1 does not begin its exchange until rank 0 has taken a step behind its own."""
    model, optimizer, state = set_up(local_steps=8, delay=4)
    train(model, optimizer, range(8 + 2 * (rank == 0)), rank)
    (folder / str(rank)).touch()
    deadline = time.monotonic() + 20
    while not (folder / "0").exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    state.synchronize()
    return everything(model)


def test_steps_go_on_while_the_exchange_is_under_way(ranks, tmp_path):
    assert all_equal(ranks(2, _overlap, tmp_path))


def _script(rank, style):
    """Each style takes the same steps in another way."""
    net = small()
    inner = torch.compile(net, backend="eager", fullgraph=True) if style == "compiled inside" else net
    ddp = DDP(inner)
    model = torch.compile(ddp, backend="eager") if style == "compiled outside" else ddp
    groups = [net[:2].parameters(), net[2:].parameters()] if style == "two optimizers" else [net.parameters()]
    optimizers = [OPTIMIZERS["sgd"](group) for group in groups]
    state = torch_acgd.register(model, optimizers, local_steps=4, delay=1, compressor="none")

    def closure():
        net.zero_grad(set_to_none=style != "zero in place")
        passes = 2 if style in ("accumulate", "no_sync", "zero in place") else 1
        for index in range(passes):
            with ddp.no_sync() if style == "no_sync" and index == 0 else contextlib.nullcontext():
                (loss_at(model, step, rank).double() / passes).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)

    for step in range(14):
        if style == "closure":
            optimizers[0].step(closure)
            continue
        if style in ("zero after forward", "two forward passes"):
            passes = 1 + (style == "two forward passes")
            loss = sum(loss_at(model, step, rank).double() / passes for _ in range(passes))
            net.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        else:
            closure()
        for optimizer in optimizers:
            optimizer.step()
        if style == "validate alone" and rank == 0:
            loss_at(model.eval(), 0)
            model.train()
    state.synchronize()
    assert (state.stats.steps, state.stats.rounds) == (14, 4)
    return flat(net.parameters())


STYLES = ["accumulate", "no_sync", "zero in place", "closure", "zero after forward", "two forward passes"]


@pytest.mark.parametrize(
    "style", [*STYLES, "two optimizers", "validate alone", "compiled inside", "compiled outside"]
)
def test_the_style_of_the_loop_does_not_change_the_result(ranks, style):
    torch.testing.assert_close(ranks(2, _script, style), ranks(2, _script, "plain"), atol=1e-10, rtol=0)


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.tied = models.tied_transformer(40, 8)
        self.tied.blocks[0].requires_grad_(False)
        self.sparse, self.rare = nn.Embedding(300, 8, sparse=True), nn.Linear(40, 40)
        self.temperature, self.empty = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.zeros(0, 3))
        self.register_buffer("mask", torch.ones(3, dtype=torch.bool))

    def forward(self, tokens, use_rare):
        logits = self.tied(tokens) * self.temperature + self.sparse(tokens).sum(2, keepdim=True).square()
        return (self.rare(logits) if use_rare else logits).square().mean() / 100


def _odd(rank):
    torch.manual_seed(0)
    model, optimizer, state = set_up(net := Odd(), delay=1)
    start = copy.deepcopy(net)
    for _ in range(10):
        optimizer.zero_grad()
        with torch.autocast("cpu"):
            loss = model(torch.randint(20, (4, 8)) + 10 * rank, use_rare=rank == 1)
        loss.backward()
        optimizer.step()
    state.synchronize()
    assert torch.equal(flat(net.tied.blocks[0].parameters()), flat(start.tied.blocks[0].parameters()))
    assert torch.equal(net.sparse.weight[30:], start.sparse.weight[30:])
    for name in ("rare.weight", "sparse.weight", "temperature", "tied.tokens.weight"):
        assert not torch.equal(net.get_parameter(name), start.get_parameter(name))
    return everything(net)


def test_tied_frozen_sparse_scalar_and_unused_parameters(ranks):
    assert all_equal(ranks(2, _odd))


def _layout(rank, memory_format):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Conv2d(8, 32, 3), nn.Conv2d(32, 4, 3)).to(memory_format=memory_format)
    model, optimizer, state = set_up(net)
    torch.manual_seed(rank)
    for _ in range(6):
        for p in net.parameters():
            p.grad = torch.randn(p.shape)
        optimizer.step()
    state.synchronize()
    assert net[0].weight.is_contiguous(memory_format=memory_format) and state.stats.rounds == 2
    return everything(model)


def test_the_memory_format_does_not_change_the_result(ranks):
    assert all_equal(ranks(2, _layout, torch.channels_last) + ranks(2, _layout, torch.contiguous_format))


def _idle_in_bf16(rank):
    model, optimizer, state = set_up(mlp(torch.bfloat16), outer_momentum=0.0, delay=1)
    train(model, optimizer, range(8), rank)
    state.synchronize()
    before, optimizer.param_groups[0]["lr"] = state.state_dict()["rounds"]["anchor"], 0.0
    assert not torch.equal(before, before.bfloat16().float())
    train(model, optimizer, range(20), rank)
    state.synchronize()
    assert torch.equal(before, state.state_dict()["rounds"]["anchor"])


def test_rounding_to_16_bits_is_not_progress(ranks):
    ranks(2, _idle_in_bf16)


def _cut_short(rank, every):
    """The outer entries stand still, so that the middle one stays within the range that `synchronize` keeps."""
    net = nn.Linear(3, 1, bias=False).double()
    net.weight.data = torch.tensor([[-100.0, 0.0, 100.0]]).double()
    _, optimizer, state = set_up(net, local_steps=8, outer_momentum=0.6, compressor="none")
    optimizer.param_groups[0]["momentum"] = 0.0
    for step in range(1, 801):
        net.weight.grad = torch.tensor([[0.0, 1.0, 0.0]]).double()
        optimizer.step()
        if step % every == 0:
            state.synchronize()
    return -net.weight[0, 1].item()


def test_synchronizing_often_does_not_change_the_speed_of_descent(ranks):
    """On a constant slope, Nesterov's step goes lr / (1 - momentum) = 2.5 times as far as the local steps did."""
    assert [ranks(2, _cut_short, every)[0] for every in (800, 5, 1)] == pytest.approx(
        [2.5 * 8.0] * 3, rel=0.02
    )


def _lone(rank, compressor):
    model, optimizer, state = set_up(compressor=compressor, local_steps=32)
    train(model, optimizer, range(40))
    state.synchronize()
    assert state.stats.bytes_sent == 0
    return flat(model.parameters())


def test_a_lone_worker_compresses_nothing(ranks):
    assert all_equal(ranks(1, _lone, "balanced:1") + ranks(1, _lone, "none"))


def _one_round(rank, compressor):
    model, optimizer, state = set_up(compressor=compressor, local_steps=8)
    start = flat(model.parameters())
    train(model, optimizer, range(8), rank)
    state.synchronize()
    return flat(model.parameters()) - start


@pytest.mark.parametrize("size", [2, 4])
def test_a_compressed_round_is_near_the_exact_one(ranks, size):
    exact, coarse, fine = (ranks(size, _one_round, name)[0] for name in ("none", "balanced:2", "balanced:4"))
    assert 0 < squared_error(fine, exact) < 0.03 < squared_error(coarse, exact) < 0.4


def _copies(rank):
    model, optimizer, state = set_up(delay=1)
    train(model, optimizer, range(5), rank)
    before = collectives_so_far()
    torch.save(model.module, file := io.BytesIO())
    assert b"torch_acgd" not in file.getvalue()
    torch.jit.script(model.module)
    twin = copy.deepcopy(model.module)
    train(twin, OPTIMIZERS["sgd"](twin.parameters()), range(9))
    assert (state.stats.steps, collectives_so_far()) == (5, before)
    state.synchronize()
    torch.save(model, file := io.BytesIO())
    for twin in (copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert same_on_all_ranks(train(twin, OPTIMIZERS["sgd"](twin.parameters()), range(3), rank))
    plain = DDP(model.module)
    del model
    optimizer.state.clear()  # each rank has its own momentum
    train(plain, optimizer, range(9), rank)
    assert state.stats.rounds == 2
    return flat(plain.parameters())


def test_copies_of_the_model_and_a_new_wrapper_are_free_of_the_rounds(ranks):
    assert all_equal(ranks(2, _copies))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"local_steps": 0}, "local_steps cannot be 0"),
        ({"local_steps": "64"}, "local_steps cannot be '64'"),
        ({"delay": 1}, "delay applies only to local steps"),
        ({"flatten": False}, "flatten applies only to local steps"),
        ({"local_steps": 4, "delay": 5}, r"delay cannot be 5.*\[0, 4\]"),
        ({"local_steps": 4, "outer_lr": 0}, "outer_lr cannot be 0"),
        ({"local_steps": 4, "outer_momentum": 1}, "outer_momentum cannot be 1"),
        ({"local_steps": 4, "flatten": "no"}, "flatten cannot be 'no'"),
        ({"local_steps": 4, "compressor": "auto"}, "local_steps='auto'"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torch_acgd.register(mlp(), **settings)


def _refusals(rank):
    optimizers = {
        "needs the optimizer": lambda params: None,
        "ZeroRedundancyOptimizer": lambda params: ZeroRedundancyOptimizer(params, torch.optim.SGD, lr=0.1),
        "LBFGS": torch.optim.LBFGS,
        "from_theory": lambda params: torch_acgd.ACGD.from_theory(params, L=1.0),
    }
    for message, build in optimizers.items():
        model = DDP(mlp())
        with pytest.raises(ValueError, match=message):
            torch_acgd.register(model, build(model.parameters()), local_steps=4)
    fully_shard(net := mlp(), mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(ValueError, match="FSDP2"):
        torch_acgd.register(net, OPTIMIZERS["sgd"](net.parameters()), local_steps=4)
    with pytest.raises(ValueError, match="differ in local_steps: rank 0 has 4, but rank 1 has 5"):
        set_up(local_steps=4 + rank)
    with pytest.raises(ValueError, match="differ in local_steps: rank 0 has 1, but rank 1 has 4"):
        set_up(local_steps=1 + 3 * rank)
    with pytest.raises(ValueError, match="differ in node_size: rank 0 has 1, but rank 1 has 2"):
        set_up(node_size=2 if rank else None)
    model = DDP(mlp())
    model.module.append(nn.SyncBatchNorm(1, affine=False))  # DDP itself takes none on a CPU
    with pytest.warns(UserWarning, match="SyncBatchNorm"):
        torch_acgd.register(model, OPTIMIZERS["sgd"](model.parameters()), local_steps=4)
    net = mlp()
    net[0].requires_grad_(False)
    model, optimizer, _ = set_up(net)
    with pytest.raises(ValueError, match="Register once"):
        torch_acgd.register(model, optimizer)
    net[0].requires_grad_(True)
    with pytest.raises(RuntimeError, match="unfrozen after register"):
        train(model, optimizer, [0])
    with pytest.raises(RuntimeError, match=r"join\(\).*synchronize"), model.join():
        train(model, optimizer, [0])


def test_what_cannot_work_is_refused_by_name(ranks):
    ranks(2, _refusals)


def _without_local_steps(rank):
    model, optimizer, state = set_up(local_steps=1)
    weights, before = train(model, optimizer, range(3), rank), collectives_so_far()
    state.synchronize()
    assert torch.equal(weights, flat(model.parameters())) and collectives_so_far() == before
    assert (state.local_steps, state.stats.rounds) == (1, 0)


def test_synchronize_is_allowed_without_local_steps(ranks):
    ranks(2, _without_local_steps)
