"""The automatic setting, on real ranks whose clock is simulated. The MLP has 80 kB, and a step computes for 1 s."""

import contextlib
import io
import logging
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from launched import launched, state_of
from local import (
    OPTIMIZERS,
    MasterAdam,
    everything,
    held_out_loss,
    normed,
    our_warnings,
    same_on_all_ranks,
    set_up,
)
from models import DDP, all_equal, digits, digits_mlp, flat, loss_at, mlp, train
from simulated_link import SimulatedLink
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer

import torch_acgd
from tests.engine.gradients.test_fsdp import sharded, whole
from tests.engine.gradients.test_hsdp import hybrid
from torch_acgd.engine.rounds import checks

FAST, MEDIUM, SLOW = 0.01, 4.0, 400.0  # seconds a megabyte
AUTO = {"local_steps": "auto"}


def timed_steps(link, model, optimizer, state, steps, rank, compute=1.0):
    """The setting after each step, as a compressor's name and a length."""
    settings = []
    for step in steps:
        optimizer.zero_grad()
        loss = loss_at(model, step, rank)
        link.now += compute
        loss.backward()
        optimizer.step()
        settings.append((state.compressor.name, state.local_steps))
    return settings


def _choice(rank, slowness, settings):
    with SimulatedLink(slowness) as link:
        model, optimizer, state = set_up(**settings)
        assert state.auto_choice is None and state.local_steps == (None if settings == AUTO else 1)
        seen = timed_steps(link, model, optimizer, state, range(60), rank, compute=1 + rank / 100)
        state.synchronize()
    assert state.step == state.stats.steps == 60 and same_on_all_ranks(everything(model))
    return seen


@pytest.mark.quick
def test_it_takes_the_mildest_setting_that_is_fast_enough(ranks):
    for slowness, expected in ((FAST, ("none", 1)), (MEDIUM, ("balanced:4", 1)), (SLOW, ("balanced:2", 4))):
        first, second = ranks(2, _choice, slowness, AUTO)
        assert first == second and first[-1] == expected
        assert all(length is None or length <= max(3, step // 3) for step, (_, length) in enumerate(first, 1))


def _whole_run(rank, steps, exchange, settings):
    """Its time on a link on which a plain exchange takes so many steps, over that of the steps alone."""
    with SimulatedLink(0.0) as link, our_warnings() as caught:
        model = DDP(mlp())
        link.seconds_a_megabyte = exchange / (4 * len(flat(model.parameters())) / 1e6)
        optimizer = OPTIMIZERS["sgd"](model.parameters())
        state = torch_acgd.register(model, optimizer, **AUTO, **settings)
        timed_steps(link, model, optimizer, state, range(steps), rank)
        state.finish()
    assert not caught and state.stats.delay > 10 and same_on_all_ranks(everything(model)), state.stats
    return link.now / steps


@pytest.mark.parametrize(("settings", "most"), [({"total_steps": 1500}, 1.25), ({}, 1.5)])
def test_a_whole_run_hides_its_exchanges_behind_its_steps(ranks, settings, most):
    assert 1 < max(ranks(2, _whole_run, 1500, 150, settings)) < most


@pytest.mark.parametrize(("slowness", "expected"), [(FAST, {"none"}), (SLOW, {"balanced:4"})])
def test_the_compressor_alone_tries_nothing_that_the_link_rules_out(ranks, slowness, expected):
    seen = ranks(2, _choice, slowness, {"local_steps": 1, "compressor": "auto"})[0]
    assert {name for name, _ in seen} == expected and seen[-1] == (max(expected), 1)


def _misleading_machine(rank):
    """The machine halves its speed during the trial, and the first uncompressed step is slow, as if it compiled."""
    with SimulatedLink(FAST) as link:
        model, optimizer, state = set_up(local_steps=1, compressor="auto")
        used = set()
        while state.auto_choice is None:
            timed_steps(link, model, optimizer, state, [0], rank, compute=1 + (state.step > 22))
            link.now += 30 * (state.compressor.name not in used)
            used.add(state.compressor.name)
    return state.auto_choice


def test_it_is_not_misled_by_a_slow_first_use_or_a_machine_that_slows_down(ranks):
    assert ranks(2, _misleading_machine) == ["none"] * 2


def _changing_link(rank, build, name, settings):
    with SimulatedLink(FAST) as link, our_warnings() as caught:
        model = build()
        optimizer = OPTIMIZERS[name](model.parameters())
        state, ends, step = torch_acgd.register(model, optimizer, **AUTO, **settings), [], 0
        for link.seconds_a_megabyte, count in ((FAST, 40), (10 * SLOW, 70), (FAST, 110), (10 * SLOW, 60)):
            ends.append(
                timed_steps(link, model, optimizer, state, range(step, step := step + count), rank)[-1]
            )
            if ends[-1][1] == 1:
                assert same_on_all_ranks(weights_of(model))
        state.synchronize()
    assert same_on_all_ranks(weights_of(model)) and not caught, caught
    assert state.step == state.stats.steps == step
    names, (at_first, slow, recovered, slow_again) = zip(*ends, strict=True)
    assert names == ("none", *["balanced:2"] * 3) and (at_first, recovered) == (1, 2)
    # On two workers, the run has become long enough for longer rounds.
    assert 7 <= slow <= 12 and (12 < slow_again <= 18 if state.workers == 2 else slow_again == 11), ends
    timed_steps(link, plain := build(), OPTIMIZERS[name](plain.parameters()), state, range(step), rank)
    return held_out_loss(model) / held_out_loss(plain)


def weights_of(model):
    return flat(model.parameters()) if isinstance(model, DDP) else whole(model.parameters())


def _normed():
    return DDP(normed())


def _static():
    return DDP(mlp(), static_graph=True)


@pytest.mark.parametrize(
    ("size", "build", "optimizer", "settings"),
    [
        (2, _normed, "adamw", {}),
        (3, _static, "adiana", {}),
        (4, _static, "sgd", {"node_size": 2}),
        (4, hybrid, "adamw", {}),
    ],
)
def test_it_follows_a_link_that_changes_and_never_ends_its_rounds(ranks, size, build, optimizer, settings):
    assert ranks(size, _changing_link, build, optimizer, settings)[0] < 1.2


def _scaled(rank, given):
    """One rank overflows during the rounds, and so halves its scale and holds its scheduler alone."""
    scaler = torch.amp.GradScaler("cpu")
    with SimulatedLink(SLOW) as link, our_warnings() as caught:
        model, optimizer, state = set_up(**AUTO, scaler=scaler if given else None)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 120)
        for step in range(130):
            link.now, link.seconds_a_megabyte = link.now + 1, SLOW if step < 50 else FAST
            optimizer.zero_grad()
            loss = loss_at(model, step, rank) * (torch.inf if (step, rank) == (40, 1) else 1)
            scaler.scale(loss / 100).backward()
            scaler.step(optimizer)
            scaler.update()
            if (step, rank) != (40, 1):
                scheduler.step()
        state.finish()
    assert same_on_all_ranks(flat(model.parameters())) and not caught
    return state.local_steps, state.step


@pytest.mark.parametrize("given", [True, False])
def test_a_scaler_and_a_scheduler_may_differ_by_rank_when_the_link_recovers(ranks, given):
    assert ranks(2, _scaled, given) == [(2, 130)] * 2


def _split_digits(rank, split_from, launcher=False, **settings):
    x, y = digits()
    own = (y % 2 == rank).nonzero().flatten()
    with SimulatedLink(SLOW) as link, our_warnings() as caught:
        link.enter_context(launched(**AUTO) if launcher else contextlib.nullcontext())
        model = DDP(digits_mlp())
        optimizer = torch.optim.Adam(model.parameters(), 1e-3)
        state = None if launcher else torch_acgd.register(model, optimizer, **AUTO, **settings)
        torch.manual_seed(rank)
        for step in range(360):
            rows = own[torch.randint(len(own), (32,))] if step >= split_from else torch.randint(len(x), (32,))
            link.now += 1
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
        (state := state or state_of(model.module)).synchronize()
    assert nn.functional.cross_entropy(model.module(x), y) < 0.15
    return state.stats.setting.removeprefix("auto, chose "), "".join(caught)


@pytest.mark.parametrize("split_from", [0, 90])
def test_where_the_ranks_data_differ_it_takes_short_rounds_with_shifts_and_says_so(ranks, split_from):
    setting, warned = ranks(2, _split_digits, split_from)[0]
    assert (
        setting == "balanced:2 in rounds of 7 steps with shifts" and warned.count("state.synchronize()") == 1
    )


def test_on_shuffled_data_it_takes_no_shifts(ranks):
    assert ranks(2, _split_digits, 999)[0] == ("balanced:2 in rounds of 8 steps", "")


@pytest.mark.parametrize("settings", [{"launcher": True}, {"shift_rate": 0}])
def test_under_the_launcher_or_without_shifts_it_takes_no_rounds_on_such_data(ranks, settings):
    setting, warned = ranks(2, _split_digits, 0, **settings)[0]
    assert (
        setting.endswith("at every step, since the ranks' data differ")
        and "exchanges at every step" in warned
    )


def _first_steps_on_split_digits(rank, seed):
    x, y = digits()
    own = (y < 5 if rank else y >= 5).nonzero().flatten()
    with SimulatedLink(SLOW) as link, our_warnings():
        model = DDP(digits_mlp())
        optimizer = OPTIMIZERS["sgd"](model.parameters())
        state = torch_acgd.register(model, optimizer, **AUTO, total_steps=1000)
        torch.manual_seed(2 * seed + rank)
        for _ in range(20):
            rows = own[torch.randint(len(own), (32,))]
            link.now += 1
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
            if (state.local_steps or 1) > 1:
                break
    return state.local_steps + state.stats.delay, state.shift_rate


@pytest.mark.parametrize("seed", range(5))
def test_the_quick_start_does_not_miss_that_the_ranks_data_differ(ranks, seed):
    assert ranks(2, _first_steps_on_split_digits, seed) == [(8, 0.3)] * 2


def _resume(rank, slowness, at, route, folder):
    def run(start, stop, saved=None):
        with SimulatedLink(slowness) as link:
            model, optimizer, state = set_up(normed(), "adamw", **AUTO)
            if saved:
                model.load_state_dict(saved["model"])
                optimizer.load_state_dict(saved["optimizer"])
                if route == "dcp":
                    dcp.load({"hook": state}, checkpoint_id=folder)
                else:
                    state.load_state_dict(saved["hook"])
                assert (state.step, state.local_steps, state.auto_choice) == (start, *saved["choice"])
                assert state.stats.seconds_saved == pytest.approx(saved["seconds"], rel=0.05, abs=0.1)
            else:
                timed_steps(link, model, optimizer, state, range(start), rank)
                if route == "dcp":
                    dcp.save({"hook": state}, checkpoint_id=folder)
                saved = {"hook": state.gathered_state_dict(), "model": model.state_dict()}
                saved |= {"optimizer": optimizer.state_dict(), "seconds": state.stats.seconds_saved}
                torch.save(saved | {"choice": (state.local_steps, state.auto_choice)}, file := io.BytesIO())
                dist.broadcast_object_list(contents := [file.getvalue()])
                saved = torch.load(io.BytesIO(contents[0]), weights_only=True)
            timed_steps(link, model, optimizer, state, range(start, stop), rank)
            state.synchronize()
        return saved, everything(model), state.stats

    saved, weights, stats = run(at, at + 40)
    _, resumed, resumed_stats = run(at, at + 40, saved)
    assert torch.equal(weights, resumed)
    assert (stats.steps, stats.rounds, stats.bytes_fp32) == (
        at + 40,
        resumed_stats.rounds,
        resumed_stats.bytes_fp32,
    )


@pytest.mark.parametrize("route", ["file", "dcp"])
@pytest.mark.parametrize(("slowness", "at"), [(FAST, 40), (MEDIUM, 40), (10 * SLOW, 13), (SLOW, 45)])
def test_a_checkpoint_resumes_with_its_choice_and_its_totals(ranks, tmp_path, slowness, at, route):
    ranks(2, _resume, slowness, at, route, tmp_path)


def _other_checkpoints(rank):
    with SimulatedLink(SLOW) as link:
        saved = {}
        for local_steps in (1, 4):
            model, optimizer, state = set_up(local_steps=local_steps)
            train(model, optimizer, range(6), rank)
            saved[local_steps] = {key: value for key, value in state.state_dict().items() if key != "totals"}
        model, optimizer, state = set_up(**AUTO)
        for local_steps, expected in ((1, None), (4, 4), (1, 2), (4, 4)):
            state.load_state_dict(saved[local_steps])
            assert (state.step, state.local_steps) == (6, expected)
            timed_steps(link, model, optimizer, state, range(30), rank)
            state.synchronize()
            assert same_on_all_ranks(flat(model.parameters()))
            optimizer.state.clear()
        with pytest.raises(ValueError, match="'timings' are damaged"):
            state.load_state_dict(saved[1] | {"timings": {"compute": 1.0}})
        with pytest.raises(ValueError, match="names no compressor"):
            state.load_state_dict(saved[4] | {"auto": "fast"})
        assert state.step == 36
        model, optimizer, state = set_up(**AUTO)
        state.load_state_dict(saved[4 if rank else 1])
        with pytest.raises(ValueError, match="different states"):
            train(model, optimizer, [0], rank)


def test_it_opens_the_states_of_fixed_settings_and_refuses_damaged_or_mixed_ones(ranks):
    ranks(2, _other_checkpoints)


def _without_rounds(rank, case):
    model = sharded() if case == "FSDP2" else DDP(mlp())
    parameters = list(model.parameters())
    optimizer = {
        "ZeroRedundancyOptimizer": lambda: ZeroRedundancyOptimizer(parameters, torch.optim.SGD, lr=0.01),
        "from_theory": lambda: torch_acgd.ACGD.from_theory(parameters, L=100.0),
        "MasterAdam": lambda: MasterAdam(parameters, findable=False),
    }.get(case, lambda: OPTIMIZERS["sgd"](parameters))()
    with (
        SimulatedLink(SLOW) as link,
        mock.patch.object(logging.getLogger("torch_acgd"), "warning") as warning,
        mock.patch.object(checks, "lacks_memory", return_value=case == "memory" and rank == 1),
    ):
        state = torch_acgd.register(model, None if case == "needs the optimizer" else optimizer, **AUTO)
        seen = timed_steps(link, model, optimizer, state, range(30), rank)
        state.synchronize()
    assert seen[-1][1] == 1 and state.stats.ratio > 1.2 and same_on_all_ranks(weights_of(model))
    assert [case in call.args[1] for call in warning.call_args_list] == [True] * (rank == 0)


@pytest.mark.parametrize(
    "case", ["FSDP2", "needs the optimizer", "ZeroRedundancyOptimizer", "from_theory", "MasterAdam", "memory"]
)
def test_where_local_steps_cannot_serve_it_chooses_among_the_rest_and_says_why(ranks, case):
    ranks(2, _without_rounds, case)


def _flatness(rank, lr):
    with SimulatedLink(SLOW) as link:
        model, optimizer, state = set_up(optimizer="adamw", **AUTO)
        for steps, optimizer.param_groups[0]["lr"] in ((10, lr), (12, 1e-5)):
            timed_steps(link, model, optimizer, state, range(steps), rank)
        state.synchronize()
    return state.state_dict(shifts=False)["rounds"]["flatness"]


def test_strong_first_steps_make_the_later_rounds_flatten_fully(ranks):
    assert [ranks(2, _flatness, lr) for lr in (1e-5, 2e-2)] == [[0, 0], [255, 255]]


def _in_eval_mode(rank):
    with SimulatedLink(SLOW) as link:
        model, optimizer, state = set_up(mlp().eval(), **AUTO)
        length = timed_steps(link, model, optimizer, state, range(30), rank)[-1][1]
        state.synchronize()
    return length


def test_a_model_that_is_trained_in_eval_mode_takes_rounds_too(ranks):
    assert ranks(2, _in_eval_mode) == [4, 4]


def _frozen_later(rank):
    with SimulatedLink(SLOW) as link:
        model, optimizer, state = set_up(ddp={"find_unused_parameters": True}, **AUTO)
        timed_steps(link, model, optimizer, state, range(3), rank)
        frozen = flat(model.module[0].requires_grad_(False).parameters())
        assert timed_steps(link, model, optimizer, state, range(20), rank)[-1][1] > 1
        fresh = set_up(**AUTO)
        fresh[2].load_state_dict(state.state_dict())
        state.synchronize()
    assert (
        all_equal([frozen, flat(model.module[0].parameters())]) and not model.module[0].weight.requires_grad
    )


def test_a_layer_that_was_frozen_before_the_rounds_stays_so_and_their_state_fits_a_fresh_model(ranks):
    ranks(2, _frozen_later)


def _fixed_halves(rank):
    x, y = (each[rank:256:2] for each in digits())
    with SimulatedLink(SLOW) as link, our_warnings():
        model = DDP(digits_mlp())
        optimizer = OPTIMIZERS["adamw"](model.parameters())
        state = torch_acgd.register(model, optimizer, **AUTO)
        torch.manual_seed(rank)
        for _ in range(200):
            rows = torch.randint(len(x), (32,))
            link.now += 1
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
        state.finish()
    return state.stats.rounds > 10 and (model.module(x).argmax(1) == y).all().item()


def test_few_rows_in_fixed_halves_are_learned_in_rounds(ranks):
    assert ranks(2, _fixed_halves) == [True, True]
