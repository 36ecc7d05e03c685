"""The outer step is one more optimizer step: what holds after each step under plain DDP holds under local steps."""

import copy

import pytest
import torch
from local import OPTIMIZERS, everything, held_out_loss, our_warnings, same_on_all_ranks, set_up
from models import DDP, all_equal, digits_mlp, fit_digits, flat, loss_at, mlp, tiny_mlp, train
from torch import nn

import torch_acgd
from tests.engine.rounds.test_round_checkpoints import checkpoint_of, load

delays = pytest.mark.parametrize("delay", [0, 1, 4])


def _two_models(rank, counts, delay, together):
    def run(sign):
        net = tiny_mlp()
        net[2].weight.data *= sign
        return set_up(net, local_steps=8, delay=delay)

    runs = [run(sign) for sign in (1, -1)]
    for group in [runs] if together else [runs[:1], runs[1:]]:
        for step in range(counts[rank]):
            for model, optimizer, _ in group:
                train(model, optimizer, [step], rank)
        for *_, state in group:
            state.synchronize()
    return torch.cat([everything(model) for model, *_ in runs])


@pytest.mark.parametrize(("counts", "delay"), [((30, 12), 0), ((9, 30), 2), ((17, 16), 4), ((11, 29), 8)])
def test_two_models_of_one_shape_never_mix_when_a_rank_runs_out(ranks, counts, delay):
    assert all_equal(
        [x for together in (True, False) for x in ranks(2, _two_models, counts, delay, together)]
    )


def _masked(rank, how, delay):
    net = mlp()
    weight = net[2].weight
    mask = torch.rand(weight.shape, generator=torch.Generator().manual_seed(0)) < 0.2
    weight.data *= mask
    model, optimizer, state = set_up(net, "adamw", local_steps=8, delay=delay)
    if how == "hook":
        weight.register_hook(lambda gradient: gradient * mask)
    elif how == "step hook":
        optimizer.register_step_post_hook(lambda *_: weight.data.mul_(mask).numel())
    before = held_out_loss(net)
    with our_warnings() as caught:
        for step in range(45):
            optimizer.zero_grad()
            loss_at(model, step, rank).backward()
            if how == "grad":
                weight.grad *= mask
            optimizer.step()
            if how == "data":
                weight.data *= mask
            assert torch.equal(weight != 0, mask), step
        state.synchronize()
    assert torch.equal(weight != 0, mask) and held_out_loss(net) < 0.1 * before and not caught
    return everything(net)


@delays
@pytest.mark.parametrize("how", ["hook", "grad", "data", "step hook"])
def test_a_mask_holds_after_every_step_and_at_the_end(ranks, how, delay):
    assert all_equal(ranks(3, _masked, how, delay))


CONSTRAINTS = {
    "box": (lambda w: w.clamp_(min=0), lambda w: w.min() >= 0),
    "ball": (lambda w: w.renorm_(2, 0, 0.5), lambda w: w.norm(dim=1).max() <= 0.5 + 1e-6),
}


def _constrained(rank, name, optimizer, delay, counts):
    (project, holds), (model, optimizer, state) = CONSTRAINTS[name], set_up(None, optimizer, delay=delay)
    weight = model.module[0].weight
    for steps in counts:
        for step in range(steps + 5 * rank):
            train(model, optimizer, [step], rank)
            project(weight.data)
        state.synchronize()
        assert holds(weight) and same_on_all_ranks(everything(model))


@delays
@pytest.mark.parametrize("optimizer", ["adamw", "acgd"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint_holds_after_synchronize(ranks, name, optimizer, delay):
    ranks(2, _constrained, name, optimizer, delay, (11, 12, 13, 14))


def _prox(rank):
    model = DDP(tiny_mlp())
    optimizer = torch_acgd.ADIANA(model.parameters(), 0.02, prox=lambda tensor, _: tensor.clamp(-0.1, 0.1))
    state = torch_acgd.register(model, optimizer, local_steps=4)
    train(model, optimizer, range(22), rank)
    state.synchronize()
    optimizer.eval()
    assert flat(model.parameters()).float().abs().max() == pytest.approx(0.1, abs=1e-7)
    return everything(model)


def test_the_bound_of_a_prox_holds_after_synchronize(ranks):
    assert all_equal(ranks(2, _prox))


def _freeze(rank, how, name):
    net = mlp()
    model = DDP(net, find_unused_parameters=True)
    optimizer = OPTIMIZERS[name]([{"params": net[:2].parameters()}, {"params": net[2:].parameters()}])
    state = torch_acgd.register(model, optimizer, local_steps=8, delay=1)
    train(model, optimizer, range(32), rank)
    state.synchronize()
    if how == "lr":
        optimizer.param_groups[0]["lr"] = 0.0
    else:
        net[0].requires_grad_(False)
    frozen, rest = flat(net[0].parameters()), flat(net[2].parameters())
    train(model, optimizer, range(20), rank)
    state.synchronize()
    assert torch.equal(frozen, flat(net[0].parameters())) and not torch.equal(rest, flat(net[2].parameters()))


@pytest.mark.parametrize(("how", "name"), [("lr", "sgd"), ("lr", "adamw"), ("requires_grad", "adamw")])
def test_a_layer_that_is_frozen_later_keeps_its_bits(ranks, how, name):
    ranks(2, _freeze, how, name)


def _stopped_in_mid_round(rank, optimizers, settings):
    net = mlp()
    groups = [{"params": net[:2].parameters()}, {"params": net[2:].parameters()}]
    optimizers = [
        OPTIMIZERS["adamw"](each) for each in ([groups] if optimizers == 1 else [groups[:1], groups[1:]])
    ]
    state, seen = torch_acgd.register(model := DDP(net), optimizers, local_steps=16, **settings), []
    for step in range(70):
        optimizers[0].param_groups[0]["lr"] *= step != 24
        net.zero_grad()
        loss_at(model, step, rank).backward()
        for optimizer in optimizers:
            optimizer.step()
        seen.append(flat(net[0].parameters()))
    state.synchronize()
    assert all_equal([*seen[34:], flat(net[0].parameters())]) and not torch.equal(seen[25], seen[34])


@pytest.mark.parametrize("optimizers", [1, 2])
@pytest.mark.parametrize("settings", [{}, {"delay": 0}, {"delay": 2, "compressor": "none"}])
def test_a_layer_that_stops_in_mid_round_takes_one_outer_step_and_then_keeps_its_bits(
    ranks, optimizers, settings
):
    ranks(3, _stopped_in_mid_round, optimizers, settings)


def _few_rows_in_a_ball(rank):
    """The rows lie between the entries that the watch samples, or nearly so."""
    torch.manual_seed(0)
    model, optimizer, state = set_up(net := nn.Embedding(4000, 8), "adamw", local_steps=8, delay=1)
    rows = net.weight.data[1:3].renorm_(2, 0, 0.5)
    for _ in range(29):
        optimizer.zero_grad()
        (model(torch.tensor([1, 2])) - torch.arange(8.0).roll(rank)).square().sum().backward()
        optimizer.step()
        rows.renorm_(2, 0, 0.5)
    state.synchronize()
    assert rows.norm(dim=1).max() <= 0.5 + 1e-6


def test_a_constraint_on_a_few_rows_holds_after_synchronize(ranks):
    ranks(2, _few_rows_in_a_ball)


def _one_entry_after_synchronize(rank):
    model, optimizer, state = set_up()
    train(model, optimizer, range(6), rank)
    state.synchronize()
    model.module[2].weight.data[0, 1] = 0.25
    edited = everything(model)
    state.synchronize()
    assert torch.equal(everything(model), edited)


def test_the_smallest_edit_of_the_shared_weights_stays(ranks):
    ranks(2, _one_entry_after_synchronize)


class WithTeacher(nn.Module):
    def __init__(self):
        super().__init__()
        self.student = tiny_mlp()
        self.teacher = copy.deepcopy(self.student).requires_grad_(False)

    def forward(self, x):
        return self.student(x) + 0.1 * self.teacher(x)


def _teacher(rank):
    def go_on(run, steps):
        for step in steps:
            train(*run[:2], [step], rank)
            for teacher, student in zip(*(net.parameters() for net in run[0].module.children()), strict=True):
                student.data.lerp_(teacher.data, 0.1)
        return run

    saved = checkpoint_of(*(run := go_on(set_up(WithTeacher(), delay=1), range(6))))
    load(resumed := set_up(WithTeacher(), delay=1), saved)
    for each in (run, resumed):
        go_on(each, range(6, 14))[2].synchronize()
    assert not torch.equal(flat(run[0].module.teacher.parameters()), flat(tiny_mlp().parameters()))
    return [everything(run[0]), everything(resumed[0])]


def test_a_frozen_teacher_ends_alike_on_all_ranks_and_resumes(ranks):
    first, second = ranks(2, _teacher)
    assert all_equal(first + second)


def _on_split_data(rank, name, dtype=torch.float32, local_steps=4, between_steps=None, **settings):
    """Each rank sees half of the inputs, so a rank that loses its outer steps ends far worse. The held-out loss."""
    model, optimizer, state = set_up(tiny_mlp().to(dtype), name, local_steps=local_steps, **settings)
    for step in range(200):
        x = torch.randn(16, 20, generator=torch.Generator().manual_seed(step))
        x[:, 1 + rank] = 0
        optimizer.zero_grad()
        (model(x.to(dtype)).float() - x[:, :3].sum(1, keepdim=True)).square().mean().backward()
        optimizer.step()
        if between_steps:
            between_steps(model.module, step)
    state.synchronize()
    getattr(optimizer, "eval", int)()
    assert same_on_all_ranks(everything(model))
    return held_out_loss(model.module)


@delays
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("master", torch.bfloat16), ("master", torch.float32), ("schedule-free", torch.float32)],
)
def test_an_optimizers_own_copy_of_the_weights_moves_along(ranks, name, dtype, delay):
    plain = ranks(2, _on_split_data, name, dtype, local_steps=1, compressor="none")[0]
    assert ranks(2, _on_split_data, name, dtype, delay=delay)[0] < 1.2 * plain < 0.2


def _hidden_master(rank):
    with pytest.raises(RuntimeError, match="MasterAdam undid the outer step"):
        _on_split_data(rank, "hidden master", torch.bfloat16)


def test_an_optimizer_that_undoes_the_outer_step_is_named(ranks):
    ranks(2, _hidden_master)


def _swap_in_and_out(net, step):
    if step % 10 == 0 and torch.distributed.get_rank() == 0:
        with torch.no_grad():
            for p in net.parameters():
                own = p.clone()
                p.mul_(0.5)
                loss_at(net, 0)
                p.copy_(own)


def test_weights_that_are_swapped_in_and_out_change_nothing(ranks):
    plain, swapped = (ranks(2, _on_split_data, "adamw", between_steps=f) for f in (None, _swap_in_and_out))
    assert plain == swapped


class Gan(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.generator = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))
        self.critic = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, x, part):
        return getattr(self, part)(x)


def _gan(rank, name, delay):
    """The loop of torch's DCGAN tutorial. The generator's graph lives across the critic's step."""
    model = DDP(net := Gan())
    critic, generator = (OPTIMIZERS[name](part.parameters()) for part in (net.critic, net.generator))
    state = torch_acgd.register(model, [critic, generator], local_steps=5, delay=delay)
    torch.manual_seed(rank)
    for _ in range(100):
        critic.zero_grad()
        nn.functional.softplus(-model(torch.randn(32, 2) + 2, "critic")).mean().backward()
        fake = model(torch.randn(32, 4), "generator")
        nn.functional.softplus(model(fake.detach(), "critic")).mean().backward()
        critic.step()
        generator.zero_grad()
        nn.functional.softplus(-model(fake, "critic")).mean().backward()
        generator.step()
    state.synchronize()
    assert fake.mean() > 1 and state.stats.rounds == pytest.approx(200 / 5, abs=1)
    return everything(net)


@delays
@pytest.mark.parametrize("name", ["adamw", "adaptive"])
def test_a_graph_may_live_across_another_optimizers_step(ranks, name, delay):
    assert all_equal(ranks(2, _gan, name, delay))


def _banned_class(rank):
    def start():
        (net := digits_mlp())[-1] = nn.Linear(131, 11)
        net[-1].bias.data[10] = -torch.inf
        return set_up(net, "adamw", delay=1)

    with our_warnings() as caught:
        fit_digits(*(run := start())[:2], 41)
        load(run, checkpoint_of(*run))
        loss = fit_digits(*run[:2], 20)
        run[2].synchronize()
    assert loss < 0.3 and not caught and run[0].module[-1].bias[10] == -torch.inf
    return everything(run[0])


def test_a_constant_infinity_is_no_overflow(ranks):
    assert all_equal(ranks(2, _banned_class))


def _short_run(rank, seed, local_steps):
    model = DDP(digits_mlp(seed))
    optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9)
    compressor = "none" if local_steps == 1 else None
    state = torch_acgd.register(model, optimizer, local_steps=local_steps, compressor=compressor)
    fit_digits(model, optimizer, 24)
    state.synchronize()
    return fit_digits(model, optimizer, 0)


@pytest.mark.parametrize("size", [2, 4])
def test_a_run_of_six_rounds_ends_no_worse_than_plain_ddp(ranks, size):
    for seed in range(3):
        assert ranks(size, _short_run, seed, 4)[0] <= ranks(size, _short_run, seed, 1)[0]


def _table(rank):
    """Both ranks move row 0, only rank 0 moves row 1, and none moves the rest."""
    torch.manual_seed(0)
    model, optimizer, _ = set_up(net := nn.Embedding(1024, 16), local_steps=8, compressor="none")
    optimizer.param_groups[0]["momentum"], start = 0.0, net.weight.detach().clone()
    for _ in range(8):
        optimizer.zero_grad()
        model(torch.tensor([0, 1][: 2 - rank])).sum().backward()
        optimizer.step()
    return (start - net.weight.detach()).mean(1) / 0.08, str(set_up(nn.Embedding(1024, 16))[2].report())


def test_a_row_that_few_ranks_moved_is_diluted_less(ranks):
    moves, report = ranks(2, _table)[0]
    assert moves[:2].tolist() == pytest.approx([1.5 * 1.3, 1.5 * 1.3 * 2**0.4 / 2], rel=0.01)
    assert not moves[2:].any() and "balanced:4" in report
