"""Today's code gives the results of release e7875d4, and resumes its checkpoints. `recorded.py` has the runs.

On the kind of machine that recorded them, weights and shifts must have the same bits. Other processors and other
versions of torch round differently. Now and then that flips a code, and its block of 256 weights then goes another
way. So there, three quarters of the sampled weights must be within TOLERANCE of their recorded values.
"""

import json

import pytest
import torch
from recorded import RESULTS, RUNS, machine, play

pytestmark = pytest.mark.quick
RECORDED = json.loads(RESULTS.read_text())
TOLERANCE = 1e-4  # relative
SAVED = [name for name, run in RUNS.items() if run.saved_as]


def error(summary, name):
    found, expected = (
        torch.tensor([float(word) for word in source["weights"].split()])
        for source in (summary, RECORDED["runs"][name])
    )
    return ((found - expected).abs() / expected.abs().clamp(min=1e-3)).quantile(0.75).item()


def assert_as_recorded(summaries, name):
    expected = RECORDED["runs"][name]
    for key in expected.keys() - {"digest", "weights"}:
        assert summaries[0][key] == expected[key]
    assert error(summaries[0], name) < TOLERANCE
    if machine() == RECORDED["machine"]:
        assert [summary["digest"] for summary in summaries] == expected["digest"].split()


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_the_recorded_result(ranks, name):
    assert_as_recorded(play(ranks, name), name)


@pytest.mark.parametrize("name", SAVED)
def test_a_checkpoint_of_format_1_resumes_to_the_recorded_result(ranks, name):
    assert_as_recorded(play(ranks, name, resume=True), name)


@pytest.mark.parametrize("name", ["all_gather", "two_stage", "reduce_scatter", "simulated-tuned", "ddp-acgd"])
def test_the_tolerance_would_notice_other_random_numbers(ranks, name):
    assert error(play(ranks, name, seed=4)[0], name) > 100 * TOLERANCE
