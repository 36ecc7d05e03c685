"""The code gives the recorded results, and resumes the checkpoints of format 1. `recorded.py` has the runs.

On the kind of machine that recorded them, weights and shifts must have the same bits. Other processors and other
versions of torch round differently. Now and then that flips a code, and its block of 256 weights then goes another
way. So there, three quarters of the sampled weights must be within TOLERANCE of their recorded values, and all together
within NOISE. Flattening spreads one flipped code over a whole matrix, so runs that flatten are held only to NOISE.
"""

import itertools
import json
import warnings

import pytest
import torch
from models import flat, squared_error
from recorded import RESULTS, RUNS, SAVED_AT, STEPS, Loop, checkpoint_of, machine, play

pytestmark = pytest.mark.quick
RECORDED = json.loads(RESULTS.read_text())
TOLERANCE = 1e-4  # relative
NOISE = 0.01  # the relative squared error
SAVED = [name for name, run in RUNS.items() if run.saved_as]


def weights(summary, name):
    """Those that were found, and those that were recorded."""
    sources = summary, RECORDED["runs"][name]
    return [torch.tensor([float(word) for word in source["weights"].split()]) for source in sources]


def error(summary, name):
    found, expected = weights(summary, name)
    return ((found - expected).abs() / expected.abs().clamp(min=1e-3)).quantile(0.75).item()


def assert_as_recorded(summaries, name):
    expected = RECORDED["runs"][name]
    settings, same_machine = (
        RUNS[name].settings or {},
        machine() == expected.get("machine", RECORDED["machine"]),
    )
    for key in expected.keys() - {"digest", "weights", "machine"}:
        if key == "bytes" and "local_steps" in settings and not same_machine:
            # A round names the entries that did not move, and rounding decides a few of those.
            found, recorded = (int(each[key].split()[0]) for each in (summaries[0], expected))
            assert found == pytest.approx(recorded, rel=0.01)
        else:
            assert summaries[0][key] == expected[key]
    flattens = "local_steps" in settings and settings.get("flatten", True)
    assert flattens or error(summaries[0], name) < TOLERANCE
    assert squared_error(*weights(summaries[0], name)) < NOISE
    if same_machine:
        assert [summary["digest"] for summary in summaries] == expected["digest"].split()


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_the_recorded_result(ranks, name):
    assert_as_recorded(play(ranks, name), name)


@pytest.mark.parametrize("name", SAVED)
def test_a_checkpoint_of_format_1_resumes_to_the_recorded_result(ranks, name):
    assert_as_recorded(play(ranks, name, resume=True), name)


def _under_the_default(rank, name):
    """The checkpoints were made with what was then the default compressor."""
    warnings.filterwarnings("error", "torch_acgd")  # such as that shifts were reset
    then, now = (Loop(RUNS[name]._replace(compressor=compressor), rank) for compressor in ("rotated:2", None))
    for loop in (then, now):
        loop.load(checkpoint_of(name))
    assert now.state.compressor.name == "balanced:4" and flat(now.state.shifts().values()).any()
    torch.testing.assert_close(now.state.shifts(), then.state.shifts(), rtol=0, atol=0)
    now.train(range(SAVED_AT, STEPS))
    return now.state.drift()


@pytest.mark.parametrize("name", [name for name in SAVED if RUNS[name].kind in ("ddp", "fsdp")])
def test_a_checkpoint_of_format_1_keeps_its_shifts_under_the_default_compressor(ranks, name):
    assert max(ranks(RUNS[name].workers, _under_the_default, name)) < 1e-6


def _padded_shifts(rank, kind, workers):
    """Format 1 had the compressor "rotated:2", which leaves noise in the shifts of the rows that pad a shard."""
    run = RUNS["fsdp-adiana"]._replace(kind=kind, workers=workers, shapes=((71, 31), (7,), (5, 9)))
    (then := Loop(run, rank)).train(range(SAVED_AT))
    now = Loop(run._replace(compressor=None), rank)
    now.model.load_state_dict(then.model.state_dict())
    now.state.load_state_dict(then.state.state_dict())
    sizes = [flat(now.state.shifts().values()).norm()]
    for step in range(SAVED_AT, STEPS):
        now.train([step])
        sizes.append(flat(now.state.shifts().values()).norm())
    assert all(after > before for before, after in itertools.pairwise(sizes)) and now.state.drift() < 1e-6


@pytest.mark.parametrize(("kind", "workers"), [("fsdp", 3), ("hsdp", 4)])
def test_the_shifts_of_padded_shards_stay_under_the_default_compressor(ranks, kind, workers):
    ranks(workers, _padded_shifts, kind, workers)


@pytest.mark.parametrize("name", [name for name in SAVED if RUNS[name].kind == "lightning"])
def test_a_lightning_checkpoint_of_format_1_resumes_under_the_default_compressor(ranks, name):
    summary = play(ranks, name, resume=True, compressor=None)[0]  # a reset of the shifts would be an error
    assert summary["shifts"] == RECORDED["runs"][name]["shifts"] and error(summary, name) < 0.3


@pytest.mark.parametrize("name", ["all_gather", "two_stage", "reduce_scatter", "simulated-tuned", "ddp-acgd"])
def test_the_tolerance_would_notice_other_random_numbers(ranks, name):
    assert error(play(ranks, name, seed=4)[0], name) > 100 * TOLERANCE
