"""The shifts in rounds, for ranks whose data differ."""

import copy
import itertools

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from local import OPTIMIZERS, everything, normed, our_warnings, set_up
from models import DDP, Given, all_equal, digits, digits_mlp, flat, mlp, squared_error, train
from sklearn.datasets import load_breast_cancer
from torch import nn

import torch_acgd
from tests.engine.gradients.test_fsdp import whole
from tests.engine.gradients.test_hsdp import hybrid
from tests.engine.rounds.test_round_checkpoints import PARTS, checkpoint_of, load
from tests.integrations.test_lightning import Model, fit
from torch_acgd.cli.benchmarks import tasks
from torch_acgd.engine.policy.fixed import MOST_SKEW
from torch_acgd.engine.skew import skew_of
from torch_acgd.lightning import CompressedTraining
from torch_acgd.logistic import Dataset, Problem
from torch_acgd.logistic import rounds as simulated

FORCED = {"shift_rate": 0.3}


def own_loss(model, step, rank):
    """Each rank's inputs lie around a point of its own, and its targets follow another rule."""
    x, centre = (
        torch.randn(96, 20, generator=torch.Generator().manual_seed(s))
        for s in (1000 * rank + step, -rank - 1)
    )
    x = (x + centre[0]).to(next(model.parameters()).dtype)
    return (model(x) - x[:, :3].sum(1, keepdim=True) - 4 * x[:, 3 + rank, None]).float().square().mean()


def train_apart(model, optimizer, steps, rank):
    for step in steps:
        optimizer.zero_grad()
        own_loss(model, step, rank).backward()
        optimizer.step()


def sum_of_shifts(state, ranks=None):
    """Relative to the size of one rank's, by a collective of the test's own."""
    dist.all_gather_object(found := [None] * dist.get_world_size(), flat(state.shifts().values()))
    found = torch.stack([found[rank] for rank in ranks or range(len(found))])
    assert found.any()
    return (found.sum(0).norm() / found.norm(dim=1).max()).item()


def _cancer():
    features, labels = load_breast_cancer(return_X_y=True)
    return Problem(Dataset.from_arrays(features / features.max(0), labels), 3, l2=1e-2).sorted_by_label()


def _logistic(rank, rounds, **settings):
    problem = _cancer()
    model = DDP(Given([problem.features], torch.float64))
    (x,) = model.parameters()
    optimizer = torch.optim.SGD([x], 1 / problem.L)
    state = torch_acgd.register(model, optimizer, local_steps=8, min_numel=0, **settings)
    with our_warnings():
        for _ in range(8 * rounds):
            optimizer.zero_grad()
            model([torch.from_numpy(problem.gradients(x.detach().numpy())[rank])]).backward()
            optimizer.step()
        state.synchronize()
    return x.detach(), problem.objective(x.detach().numpy()) - problem.optimum.value


@pytest.mark.parametrize(("method", "rate"), [(simulated.WITH_SHIFTS, 0.3), (simulated.WITHOUT_SHIFTS, 0)])
def test_real_ranks_follow_the_equations_that_the_papers_study_simulates(ranks, method, rate):
    expected = simulated.solve_in_rounds(_cancer(), method, "none", tol=0, max_rounds=7, seed=0)
    found = ranks(
        3, _logistic, 7, compressor="none", shift_rate=rate, flatten=False, outer_momentum=simulated.MOMENTUM
    )[0][0]
    torch.testing.assert_close(found, torch.tensor(expected.weights, dtype=torch.float64))


@pytest.mark.parametrize(
    "settings", [{"exchange": "all_gather"}, {"exchange": "two_stage", "delay": 8, "flatten": False}]
)
def test_with_full_gradients_rounds_stall_without_shifts_and_reach_the_optimum_by_default(ranks, settings):
    stalled, reached = (
        ranks(3, _logistic, 250, compressor="natural", shift_rate=r, **settings)[0][1] for r in (0, None)
    )
    assert stalled > 1e-4 and reached < 1e-10


def _sorted_digits(rank, name, **settings):
    x, y = digits()
    own, model = y.argsort(stable=True).tensor_split(4)[rank], DDP(digits_mlp())
    optimizer = OPTIMIZERS[name](model.parameters())
    state = torch_acgd.register(model, optimizer, **settings)
    torch.manual_seed(rank)
    with our_warnings() as caught:
        for step in range(240):
            optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * min(1, 2 - step / 120)
            rows = own[torch.randint(len(own), (16,))]
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
        state.finish()
    return (model.module(x).argmax(1) == y).float().mean().item(), state.stats, caught


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["adamw", "sgd"])
def test_on_data_that_are_sorted_by_class_they_start_by_themselves_and_keep_the_accuracy(ranks, name):
    plain = ranks(4, _sorted_digits, name, compressor="none")[0][0]
    ours, stats, (warning,) = ranks(4, _sorted_digits, name, local_steps=8)[0]
    without, off, (other,) = ranks(4, _sorted_digits, name, local_steps=8, shift_rate=0)[0]
    assert ours > plain - 0.01 and ours > without
    assert stats.shift_rate == 0.3 and 0.4 < stats.bytes_of_shifts / stats.bytes_sent < 0.55
    assert stats.setting.endswith("with shifts") and "Shifts are on" in str(stats)
    assert off.shift_rate == off.bytes_of_shifts == 0 and "shifts" not in off.setting
    assert "state.synchronize()" in warning and "shift_rate=0" in other and "shift_rate" not in warning


def _shuffled(rank, name, settings):
    model, optimizer, state = set_up(optimizer=name, **settings)
    with our_warnings() as caught:
        train(model, optimizer, range(300), rank)
        state.synchronize()
    assert not (caught or state.shifts() or state.shift_rate or state.stats.bytes_of_shifts)


@pytest.mark.parametrize(("name", "settings"), [("sgd", {"local_steps": 2}), ("adamw", {"delay": 4})])
def test_on_shuffled_data_they_stay_off(ranks, name, settings):
    ranks(2, _shuffled, name, settings)


@pytest.mark.parametrize("dimensions", [3, 10, 500])
def test_noise_of_any_rank_is_seldom_taken_for_skew_and_a_lasting_deviation_is_found(dimensions):
    torch.manual_seed(0)
    noise = torch.randn(200, 16, 2, dimensions) @ torch.randn(dimensions, 500) / dimensions**0.5
    assert sum(skew_of(each.unbind()).least > MOST_SKEW for each in noise) <= 1
    assert all(skew_of((each + torch.randn(2, 500)).unbind()).least > MOST_SKEW for each in noise[:20])


def _through_thick_and_thin(rank, build, columns, settings):
    model = build() if build else DDP(normed())
    optimizer, scaler = OPTIMIZERS["adamw"](model.parameters()), torch.amp.GradScaler("cpu", init_scale=4.0)
    state, sums = torch_acgd.register(model, optimizer, local_steps=4, **FORCED, **settings), []
    for step in range(34 if rank < 2 or columns else 22):  # the third rank runs out of inputs
        optimizer.zero_grad()
        for part in range(2):
            overflows = step in (9, 16) and rank == step % 2
            scaler.scale(own_loss(model, 2 * step + part, rank) * (torch.inf if overflows else 1)).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
        if step == 20:
            state.synchronize()
            sums.append(sum_of_shifts(state, columns and columns[rank % 2]))
    with our_warnings():
        state.synchronize()
    assert (whole if build else flat)(model.parameters()).isfinite().all()
    return max(*sums, sum_of_shifts(state, columns and columns[rank % 2]), state.drift())


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("size", "build", "columns", "settings"),
    [
        (3, None, None, {"delay": 4}),
        (2, None, None, {"delay": 1, "compressor": "rand_k:0.5"}),
        (3, None, None, {"compressor": "none"}),
        (3, None, None, {"exchange": "all_gather", "overrides": {"0.*": "natural"}}),
        (4, None, ([0, 2], [1, 3]), {"node_size": 2, "delay": 4}),
        (4, hybrid, ([0, 2], [1, 3]), {"delay": 2}),
    ],
)
def test_they_add_up_to_zero_through_overflows_clipping_and_uneven_inputs(
    ranks, size, build, columns, settings
):
    assert max(ranks(size, _through_thick_and_thin, build, columns, settings)) < 1e-5


def _one_way(rank, way, kind):
    model = DDP(mlp())
    optimizer = kind(model.parameters(), 0.003, fused=way == "fused")
    scaler = torch.amp.GradScaler(
        "cpu", init_scale=2.0 ** (8 + rank), enabled=way in ("scaler", "fused", "clip")
    )
    state = torch_acgd.register(model, optimizer, local_steps=4, compressor="none", flatten=False, **FORCED)

    def backward():
        optimizer.zero_grad()
        for _ in range(passes := 1 + (way == "accumulation")):
            scaler.scale(own_loss(model, step, rank) / passes).backward()
        if way == "clip":
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 1e6)

    for step in range(20):  # noqa: B007
        if way.startswith("closure"):
            optimizer.step(closure=backward) if way == "closure by name" else optimizer.step(backward)
        else:
            backward()
            scaler.step(optimizer)
            scaler.update()
    return flat(state.shifts().values())


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam])
def test_each_step_is_corrected_once_however_its_gradient_comes_about(ranks, kind):
    expected = ranks(2, _one_way, "plain", kind)[0]
    for way in ("scaler", "fused", "clip", "accumulation", "closure", "closure by name"):
        assert squared_error(ranks(2, _one_way, way, kind)[0], expected) < 1e-10, way


def _clipped(rank, spike):
    """The ranks' gradients are far longer than `max_norm`, and their mean is shorter."""
    model, sign = DDP(Given([2000])), (-1) ** rank
    optimizer = torch.optim.SGD(model.parameters(), 1e-3)
    state = torch_acgd.register(model, optimizer, local_steps=4, compressor="none", **FORCED)
    for step in range(200):
        optimizer.zero_grad()
        model([torch.full((2000,), 0.01 + sign * (1e6 if step == 197 and spike else 1))]).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    return model.module.weights[0].grad.mean().item(), sign * state.shifts()["own_0"].mean().item()


def test_clipping_acts_on_the_corrected_gradient_and_keeps_a_spike_out_of_the_shifts(ranks):
    for gradient, shift in ranks(2, _clipped, False):
        assert gradient == pytest.approx(0.01, rel=0.01) and shift == pytest.approx(1, rel=0.01)
    assert all(shift == pytest.approx(1, rel=0.05) for _, shift in ranks(2, _clipped, True))


def _blown_up(rank):
    model = DDP(Given([2000]))
    optimizer = torch.optim.SGD(model.parameters())
    state = torch_acgd.register(model, optimizer, local_steps=4, **FORCED)
    with our_warnings():
        for step in range(12):
            size = 1e25 if (step, rank) == (7, 1) else 1.0
            optimizer.param_groups[0]["lr"] = size
            optimizer.zero_grad()
            model([torch.full((2000,), size * (-1) ** rank)]).backward()
            optimizer.step()
    return state.shifts()["own_0"].abs().max().item()


def test_the_gradients_of_a_rank_whose_weights_overflow_stay_out_of_the_shifts(ranks):
    assert all(0 < size < 3 for size in ranks(2, _blown_up))


def _masked_and_unused(rank):
    torch.manual_seed(rank)
    mask, mine = torch.arange(4096) % 3 > 0, torch.rand(4096) < 0.9
    model = DDP(Given([4096, 4096]), find_unused_parameters=True)
    nn.init.ones_(masked := model.module.weights[0])
    optimizer = torch.optim.SGD(model.parameters(), 1e-2, weight_decay=0.1)
    state = torch_acgd.register(model, optimizer, local_steps=4, **FORCED)
    for _ in range(24):
        optimizer.zero_grad()
        model([torch.randn(4096) * mask * mine, torch.ones(4096) if rank else None]).backward()
        optimizer.step()
    shifts = state.shifts()
    assert not masked.grad[~mask].any() and shifts["own_0"][mask].any() and not shifts["own_1"].any()


def test_a_masked_gradient_stays_zero_and_a_parameter_that_one_rank_skips_has_no_shift(ranks):
    ranks(2, _masked_and_unused)


def _rare_rows(rank, rate):
    task = tasks.recommender(users=300, items=2000, ratings=20_000)
    torch.manual_seed(0)
    model, own = DDP(task.build()), task.train[0][:, 0].argsort().tensor_split(2)[rank]
    optimizer = torch.optim.Adagrad(model.parameters(), 0.2)
    state = torch_acgd.register(model, optimizer, local_steps=8, shift_rate=rate)
    with our_warnings():
        for _ in range(200):
            rows = own[torch.randint(len(own), (64,))]
            optimizer.zero_grad()
            task.loss(model(task.train[0][rows]), task.train[1][rows]).backward()
            optimizer.step()
        state.finish()
    return task.loss(model.module(task.held_out[0]), task.held_out[1]).item()


def test_an_adaptive_optimizer_does_not_blow_up_the_shifts_of_rows_that_a_batch_did_not_touch(ranks):
    assert ranks(2, _rare_rows, 0.3)[0] < 1.05 * ranks(2, _rare_rows, 0)[0]


def _statistics(rank, rate):
    model, optimizer, state = set_up(normed(), local_steps=4, shift_rate=rate)
    with our_warnings():
        train_apart(model, optimizer, range(3), rank)
        own = flat(model.buffers())
        state.synchronize()
    return own, flat(model.buffers())


def test_with_shifts_the_statistics_of_batch_norm_are_averaged(ranks):
    for rate, sources in ((0.3, 3), (0, 1)):
        own, ends = zip(*ranks(3, _statistics, rate), strict=True)
        assert all_equal(ends) and squared_error(ends[0], torch.stack(own[:sources]).mean(0)) < 1e-12


def _start(**settings):
    return set_up(normed(), "adamw", **{"local_steps": 4, "delay": 4, **settings})


def _finish(run, steps, rank):
    train_apart(*run[:2], steps, rank)
    run[2].synchronize()
    return everything(run[0])


def _resume_anywhere(rank, delay):
    with our_warnings():
        expected, run = _finish(straight := _start(delay=delay), range(22), rank), _start(delay=delay)
        assert straight[2].stats.bytes_of_shifts
        for step, order in zip(range(18), itertools.cycle(itertools.permutations(PARTS))):
            load(resumed := _start(delay=delay), checkpoint_of(*run), order)
            assert torch.equal(_finish(resumed, range(step, 22), rank), expected), step
            train_apart(*run[:2], [step], rank)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("size", "delay"), [(3, 4), (2, 0), (2, 1)])
def test_resuming_is_exact_before_and_after_they_start(ranks, size, delay):
    ranks(size, _resume_anywhere, delay)


def _save(rank):
    train_apart(*(run := _start(**FORCED))[:2], range(18), rank)
    return checkpoint_of(*run)


def _go_on(rank, saved, loaders, **settings):
    run = _start(**settings)
    with our_warnings():
        if rank in loaders:
            load(run, saved)
        assert len(loaders) < dist.get_world_size() or run[2].drift() < 1e-5
        weights = _finish(run, range(18, 38), rank)
    return weights, sum_of_shifts(run[2]) if run[2].shifts() else None


@pytest.mark.parametrize(("size", "loaders"), [(3, [0, 1, 2]), (2, [0, 1]), (3, [1])])
def test_their_sum_survives_a_resume_on_other_ranks_or_on_only_some(ranks, size, loaders):
    saved = ranks(5 - size if len(loaders) == size else size, _save)[0]
    weights, sums = zip(*ranks(size, _go_on, saved, loaders, timeout=20), strict=True)
    assert all_equal(weights) and max(sums) < 1e-5


def test_they_can_be_turned_off_at_a_checkpoint(ranks):
    weights, sums = zip(*ranks(2, _go_on, ranks(2, _save)[0], [0, 1], shift_rate=0), strict=True)
    assert all_equal(weights) and sums == (None, None)


def _damage(rank):
    good, state = _save(rank)["hook"], _start()[2]
    for damage in (
        lambda part: part["shifts"]["own"].pop(),
        lambda part: part["shifts"]["own"][0].fill_(torch.nan),
        lambda part: part["shifts"]["sent"].fill_(torch.inf),
        lambda part: part["shifts"].update(counts=torch.zeros(1)),
        lambda part: part["shifts"].update(skipped=[99]),
        lambda part: part["parting"].update(recent=[torch.zeros(3)]),
        lambda part: part["flight"].update(notes=torch.zeros(3)),
    ):
        damage((bad := copy.deepcopy(good))["rounds"]["ranks"][1])
        with pytest.raises(ValueError, match="Nothing was changed"):
            state.load_state_dict(bad)
    assert not state.shifts()


def test_damaged_shifts_are_refused(ranks):
    ranks(2, _damage)


def _lightning(rank, folder):
    def run(name, resume=None):
        saver = ModelCheckpoint(folder / name, "{step}", save_top_k=-1)
        callback = CompressedTraining(local_steps=4, delay=2, **FORCED)
        fit(model := Model(), 2, [saver], resume, callback, gradient_clip_val=0.5)
        assert callback.state.stats.bytes_of_shifts and sum_of_shifts(callback.state) < 1e-5
        return flat(model.parameters())

    assert torch.equal(run("whole"), run("resumed", folder / "whole" / "step=6.ckpt"))


@pytest.mark.slow
def test_under_lightning_they_are_learned_and_resume_exactly(ranks, tmp_path):
    ranks(2, _lightning, tmp_path)
