"""Saving and resuming local steps, in a plain loop and in Lightning."""

import copy
import io
import itertools

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, WeightAveraging
from local import collectives_so_far, everything, normed, our_warnings, set_up
from models import all_equal, flat, mlp, squared_error, train
from recorded import CHECKPOINTS
from torch import nn

from tests.integrations.test_lightning import Model, fit
from torch_acgd.lightning import CompressedTraining

SETTINGS = {"local_steps": 6, "delay": 3}
PARTS = ("hook", "model", "optimizer")
OPTIMIZER_DAMAGES = [
    lambda r: r["ranks"][1]["optimizers"][0]["state"][0].pop("step"),
    lambda r: r["ranks"][0]["optimizers"][0]["state"][2].update(exp_avg=torch.zeros(3)),
]


def checkpoint_of(model, optimizer, state):
    """What rank 0 would write to a file, as every rank would read it."""
    hook, file = state.gathered_state_dict(), io.BytesIO()
    torch.save({"hook": hook, "model": model.state_dict(), "optimizer": optimizer.state_dict()}, file)
    dist.broadcast_object_list(contents := [file.getvalue()])
    return torch.load(io.BytesIO(contents[0]), weights_only=True)


def load(run, saved, parts=PARTS):
    targets = dict(zip(("model", "optimizer", "hook"), run, strict=True))
    for part in parts:
        targets[part].load_state_dict(copy.deepcopy(saved[part]))


def finish(run, steps, rank):
    train(*run[:2], steps, rank)
    run[2].synchronize()
    return everything(run[0])


def _resume_anywhere(rank, name, dtype, delay):
    def start():
        return set_up(normed(dtype), name, local_steps=6, delay=delay)

    expected, run, saved = finish(start(), range(20), rank), start(), []
    with our_warnings() as caught:
        for step in range(17):
            saved.append(checkpoint_of(*run))
            train(*run[:2], [step], rank)
        assert torch.equal(finish(run, range(17, 20), rank), expected)  # saving changed nothing
        for (step, each), order in zip(enumerate(saved), itertools.cycle(itertools.permutations(PARTS))):
            load(resumed := start(), each, order)
            assert torch.equal(finish(resumed, range(step, 20), rank), expected), (step, order)
    assert not caught
    return expected


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("size", "name", "dtype", "delay"),
    [
        (2, "adamw", torch.float32, 6),
        (2, "adamw", torch.float32, 2),
        (3, "adaptive", torch.float32, 3),
        (2, "acgd", torch.bfloat16, 3),
    ],
)
def test_resuming_is_exact_after_any_step_and_in_any_order(ranks, size, name, dtype, delay):
    assert all_equal(ranks(size, _resume_anywhere, name, dtype, delay))


def _through_dcp(rank, folder, steps, delay, save):
    run = set_up(normed(), "adamw", local_steps=6, delay=delay)
    if save:
        train(*run[:2], range(steps), rank)
    parts = {"hook": run[2], "model": run[0].module}
    with our_warnings() as caught:
        (dcp.save if save else dcp.load)(parts, checkpoint_id=folder)
    return finish(run, range(steps, 16), rank), caught


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("steps", "delay"), [(7, 3), (0, 0), (6, 0), (10, 3), (11, 6)])
def test_distributed_checkpointing_resumes_exactly_and_opens_on_other_ranks(ranks, tmp_path, steps, delay):
    saving, resumed, more = (
        ranks(size, _through_dcp, tmp_path, steps, delay, save)
        for size, save in ((2, True), (2, False), (3, False))
    )
    assert all_equal([weights for weights, _ in saving + resumed]) and not any(c for _, c in saving + resumed)
    assert all_equal([weights for weights, _ in more]) and all("not bit for bit" in c[0] for _, c in more)
    untrained = flat(normed().parameters())
    found, expected = (each[0][0][: len(untrained)] - untrained for each in (more, saving))
    assert squared_error(found, expected) < 0.5


def _with_other_optimizers(rank, name):
    def start():
        net = normed(torch.bfloat16 if name == "master" else torch.float32)
        return set_up(net, name, **SETTINGS)

    expected, run = finish(start(), range(20), rank), start()
    for step, order in zip(range(0, 16, 4), itertools.permutations(PARTS), strict=False):
        train(*run[:2], range(step, step + 4), rank)
        load(resumed := start(), checkpoint_of(*run), order)
        assert torch.equal(finish(resumed, range(step + 4, 20), rank), expected), (step, order)


@pytest.mark.parametrize("name", ["prodigy", "master", "schedule-free"])
def test_what_an_optimizer_keeps_in_its_groups_or_in_fp32_is_resumed(ranks, name):
    ranks(2, _with_other_optimizers, name)


def _export(rank):
    model, optimizer, state = set_up()
    train(model, optimizer, range(6), rank)
    weights = state.shared_weights()
    assert len({tensor.untyped_storage().data_ptr() for tensor in weights.values()}) == len(weights) == 8
    return flat(weights.values())


def test_the_shared_weights_share_no_storage(ranks):
    assert all_equal(ranks(2, _export))


def _roll_back(rank):
    run = set_up(normed(), "adamw", **SETTINGS)
    train(*run[:2], range(7), rank)
    before = collectives_so_far()
    own = run[2].state_dict()
    assert collectives_so_far() == before
    expected = finish(run, range(7, 20), rank)
    train(*run[:2], range(7), rank)  # another exchange is now in flight
    run[2].load_state_dict(own)
    assert torch.equal(finish(run, range(7, 20), rank), expected)


def test_each_rank_can_load_its_own_state_over_an_exchange_in_flight(ranks):
    ranks(3, _roll_back)


def _save(rank, steps, **settings):
    run = set_up(normed(), "adamw", **{**SETTINGS, **settings})
    train(*run[:2], range(steps), rank)
    return checkpoint_of(*run)


def _go_on(rank, saved, parts, loaders=None, **settings):
    run = set_up(normed(), "adamw", **{**SETTINGS, **settings})
    untrained, trained = flat(run[0].parameters()), normed()
    trained.load_state_dict({name.removeprefix("module."): value for name, value in saved["model"].items()})
    with our_warnings() as caught:
        if loaders is None or rank in loaders:
            load(run, saved, parts)
        weights = finish(run, range(100, 108), rank)
    learned = flat(trained.parameters()) - untrained  # and the few steps since must have carried on from it
    assert (flat(run[0].parameters()) - untrained) @ learned > 0.9 * learned @ learned
    return weights, caught


@pytest.mark.slow_after_first
@pytest.mark.parametrize("steps", [61, 65])
@pytest.mark.parametrize(
    ("size", "parts", "settings", "warning"),
    [
        (2, ("model", "optimizer"), {}, None),
        (2, ("hook",), {"local_steps": 2, "delay": 0, "compressor": "none"}, None),
        (3, PARTS, {}, "not bit for bit"),
        (1, PARTS, {}, "not bit for bit"),
        (2, PARTS, {"loaders": [1]}, "not alike on all ranks"),
    ],
)
def test_other_ways_to_resume_keep_what_was_learned(ranks, steps, size, parts, settings, warning):
    weights, caught = zip(*ranks(size, _go_on, ranks(2, _save, steps)[0], parts, **settings), strict=True)
    assert all_equal(weights)
    assert all([warning in text for text in texts] == [True] * bool(warning) for texts in caught)


def _go_on_without_local_steps(rank, saved):
    load(run := set_up(normed(), "adamw", local_steps=1), saved)
    return train(*run[:2], range(2), rank)


def test_local_steps_can_be_turned_on_and_off_at_a_checkpoint(ranks):
    assert all_equal(ranks(2, _go_on_without_local_steps, ranks(2, _save, 8)[0]))
    saved = ranks(2, _save, 60, local_steps=1, delay=None)[0]
    weights, caught = zip(*ranks(2, _go_on, saved, PARTS), strict=True)
    assert all_equal(weights) and caught == ([], [])


def _sample():
    """The run that saved tests/checkpoints/rounds.pt after 5 steps, with an exchange in flight."""
    torch.manual_seed(0)
    return set_up(
        nn.Sequential(nn.Linear(20, 8, bias=False), nn.BatchNorm1d(8), nn.Linear(8, 1)), "adamw", delay=2
    )


def _flattening_fully(run):
    """As the release that saved the sample did."""
    saved = run[2].state_dict(shifts=False)
    run[2].load_state_dict({**saved, "rounds": {**saved["rounds"], "flatness": 255}})
    return run


def _resume_the_sample(rank):
    expected = finish(_flattening_fully(_sample()), range(10), rank)
    saved = torch.load(CHECKPOINTS / "rounds.pt", weights_only=True)
    for damage in OPTIMIZER_DAMAGES:
        damage((bad := copy.deepcopy(saved["hook"]))["rounds"])
        with pytest.raises(ValueError, match="Nothing was changed"):
            _sample()[2].load_state_dict(bad)
    load(run := _sample(), saved)
    torch.testing.assert_close(finish(run, range(5, 10), rank), expected, atol=1e-4, rtol=0)


def test_a_stored_sample_of_the_format_resumes(ranks):
    ranks(2, _resume_the_sample)


def _replace_the_weights(rank):
    saved, run, other = _save(rank, 10), set_up(normed(), "adamw", **SETTINGS), normed()
    load(run, saved)
    run[0].module.load_state_dict(other.state_dict())
    assert torch.equal(finish(run, [], rank), everything(other))


def test_other_weights_that_are_loaded_after_the_state_stay(ranks):
    ranks(2, _replace_the_weights)


def _damage(rank):
    good = _save(rank, 7)["hook"]
    damages = [
        lambda r: r.pop("anchor"),
        lambda r: r.pop("ranks"),
        lambda r: r.update(number=-1),
        lambda r: r.update(velocity=r["velocity"][1:]),
        lambda r: r["anchor"].fill_(torch.nan),
        lambda r: r["ranks"][1]["weights"].pop(),
        lambda r: r["ranks"][1]["buffers"].pop(),
        lambda r: r["ranks"][0]["flight"]["status"].pop("steps"),
        lambda r: r["ranks"][0]["flight"]["sent"].fill_(torch.nan),
        lambda r: r["ranks"][1]["weights"][2].fill_(torch.nan),
        lambda r: r["ranks"][0]["optimizers"][0]["state"][2]["exp_avg"].fill_(torch.nan),
        lambda r: r["ranks"][1]["optimizers"][0]["groups"][0].update(lr=None),
        lambda r: r["ranks"][1]["optimizers"][0]["groups"][0].update(lr=torch.nan),
        lambda r: r["ranks"][0].update(optimizers=None),
        lambda r: r["ranks"][0].update(owed={0: torch.zeros(3)}),
        lambda r: r["ranks"][0]["watch"].update(step=torch.zeros(1)),
        *OPTIMIZER_DAMAGES,
    ]
    expected, run = finish(set_up(normed()), range(9), rank), set_up(normed())
    train(*run[:2], range(5), rank)
    for damage in damages:
        damage((bad := copy.deepcopy(good))["rounds"])
        with pytest.raises(ValueError, match="Nothing was changed"):
            run[2].load_state_dict(bad)
    assert torch.equal(finish(run, range(5, 9), rank), expected)


def test_a_damaged_state_is_refused_whole(ranks):
    ranks(2, _damage)


def _saved_after_an_overflow(rank, steps):
    run = set_up(mlp(), "adamw", **SETTINGS)
    train(*run[:2], range(steps), rank)
    run[0].module[0].bias.data[0] = torch.nan if rank else 0
    train(*run[:2], [steps], rank)
    with our_warnings() as caught:
        saved = checkpoint_of(*run)
    load(resumed := set_up(mlp(), "adamw", **SETTINGS), saved)
    ends = [finish(each, range(10), rank) for each in (run, resumed)]
    assert (
        all_equal(ends)
        and ends[0].isfinite().all()
        and ["not finite" in text for text in caught] == [True] * rank
    )


@pytest.mark.parametrize("steps", [3, 7, 9])
def test_a_checkpoint_that_is_taken_after_one_rank_has_overflowed_loads(ranks, steps):
    ranks(2, _saved_after_an_overflow, steps)


def _lightning(rank, folder, optimizer, saving, resume_from, **trainer):
    def run(name, resume=None):
        model, saver = Model(optimizer), ModelCheckpoint(folder / name, "{step}", save_top_k=-1, **saving)
        fit(model, 3, [saver], resume, CompressedTraining(local_steps=5, delay=2), **trainer)
        assert not model.warnings
        return model

    whole, resumed = run("whole"), run("resumed", folder / "whole" / f"step={resume_from}.ckpt")
    assert len(resumed.seen) == 12
    files = sorted((folder / "whole").glob("*.ckpt"), key=lambda file: int(file.stem[5:]))
    shipped = [flat(Model.load_from_checkpoint(f, weights_only=True).parameters()) for f in files]
    assert all_equal([shipped[-1], flat(whole.parameters()), flat(resumed.parameters())])
    if not whole.validated and resume_from == 6:  # the first round's exchange was in flight
        assert torch.equal(shipped[0], flat(mlp().parameters()))
    return torch.stack([shipped[-1], *whole.validated])


@pytest.mark.parametrize(
    ("size", "optimizer", "saving", "resume_from", "trainer"),
    [
        (2, "adiana", {"monitor": "loss"}, 6, {"gradient_clip_val": 1.0}),
        (3, "adaptive", {}, 6, {"limit_val_batches": 0}),
        (
            2,
            "adamw",
            {},
            3,
            {"limit_val_batches": 0, "accumulate_grad_batches": 2, "precision": "bf16-mixed"},
        ),
    ],
)
def test_lightning_validates_and_ships_shared_weights_and_resumes_exactly(
    ranks, tmp_path, size, optimizer, saving, resume_from, trainer
):
    assert all_equal(ranks(size, _lightning, tmp_path, optimizer, saving, resume_from, **trainer))


def _quiet_lightning(rank):
    counts, model = [], Model("adamw", poison=1)
    counter = LambdaCallback(on_train_batch_end=lambda *_: counts.append(collectives_so_far()))
    for _fit in range(2):
        fit(model, 1, [counter], compression=CompressedTraining(local_steps=4), limit_val_batches=0)
        assert len(set(counts[-6:-3])) == 1 and counts[-3] > counts[-4]
        assert any("skipped step 1" in text for text in model.warnings) == (rank == 1)
    with pytest.raises(ValueError, match="weight averaging"):
        fit(Model(), 1, [WeightAveraging()], compression=CompressedTraining(local_steps=4))
    failing = LambdaCallback(on_train_batch_end=lambda *_: {}["crash"])
    with pytest.raises(KeyError, match="crash"):
        fit(Model(), 1, [failing], compression=CompressedTraining(local_steps=4))
    return flat(model.parameters())


def test_lightning_sends_nothing_within_a_round_and_may_skip_on_one_rank(ranks):
    assert all_equal(ranks(2, _quiet_lightning))
