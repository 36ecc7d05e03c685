"""What earlier releases stored opens whole and goes on. `stored.py` has the runs."""

from unittest import mock

import pytest
import torch
from models import all_equal, squared_error
from recorded import CHECKPOINTS
from stored import SAMPLES, play

from torch_acgd.engine.policy import auto
from torch_acgd.engine.policy.timings import Trial
from torch_acgd.engine.rounds.closing import Closing
from torch_acgd.engine.rounds.outer_step import OuterRule


def of_release(commit):
    return pytest.mark.parametrize("name", [name for name in SAMPLES if name.startswith(commit)])


def _play_by_the_old_rule(*args, **settings):
    """That release never restarted the outer momentum, and its `synchronize` kept no bounds."""
    with (
        mock.patch.object(OuterRule, "_overshot", return_value=set()),
        mock.patch.object(Closing, "bounds", mock.PropertyMock(return_value={}), create=True),
    ):
        return play(*args, **settings)


def _play_with_a_slow_start(*args, **settings):
    """That release's "auto" began at 4 bits. Its rounds were an eighth of the steps, and longer than the delay."""
    with (
        mock.patch.object(
            auto, "Trial", lambda *fields, **more: Trial(*fields, **more)._replace(hurried=False)
        ),
        mock.patch.object(auto, "longest_span", lambda steps, *_: steps // 8 + 2 if steps >= 24 else 0),
    ):
        return play(*args, **settings)


def resume(ranks, name, play=play, **settings):
    """The squared error of the last weights, against those of the run that stored the sample."""
    folder = CHECKPOINTS / name
    if name.startswith("39ad752") and "local_steps" in name:
        settings["outer_momentum"] = 0.6  # the default is now lower at H = 4
    expected = torch.load(folder / "expected.pt", weights_only=True)
    shifts, weights, steps = zip(
        *ranks(SAMPLES[name].ranks, play, name, folder, True, **settings), strict=True
    )
    assert any(expected["shifts"]) == (
        "local_steps" not in name if name.startswith("39ad752") else "shifts" in name
    )
    torch.testing.assert_close(shifts, expected["shifts"], rtol=0, atol=0)
    assert all_equal(weights) and set(steps) == {SAMPLES[name].steps}
    return squared_error(weights[0], expected["weights"])


@of_release("39ad752")
def test_a_sample_goes_on_as_it_would_have_under_the_compressor_that_it_had(ranks, name):
    assert resume(ranks, name, _play_by_the_old_rule, compressor="balanced:2") < 1e-9


@of_release("39ad752")
def test_a_sample_keeps_its_shifts_under_the_default(ranks, name):
    assert resume(ranks, name) < 0.02


@of_release("137563f")
def test_a_sample_of_any_mode_goes_on_as_it_would_have(ranks, name):
    if SAMPLES[name].kind == "replica":
        pytest.importorskip("torchft")
    assert resume(ranks, name, _play_with_a_slow_start) < 1e-9


@of_release("137563f/auto")
def test_a_sample_of_auto_goes_on_under_todays_rounds(ranks, name):
    assert resume(ranks, name) < 0.02
