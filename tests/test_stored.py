"""What release 39ad752 stored opens whole and goes on. `stored.py` has the runs."""

from unittest import mock

import pytest
import torch
from models import all_equal, squared_error
from stored import SAMPLES, SAMPLES_FOLDER, play

from torch_acgd.local_sgd.closing import Closing
from torch_acgd.local_sgd.outer_step import OuterRule

every = pytest.mark.parametrize("name", SAMPLES)


def _play_by_the_old_rule(*args, **settings):
    """That release never restarted the outer momentum, and its `synchronize` kept no bounds."""
    with (
        mock.patch.object(OuterRule, "_overshot", return_value=set()),
        mock.patch.object(Closing, "bounds", mock.PropertyMock(return_value={}), create=True),
    ):
        return play(*args, **settings)


def resume(ranks, name, play=play, **settings):
    """The squared error of the last weights, against those of the run that stored the sample."""
    folder = SAMPLES_FOLDER / name
    settings |= {"outer_momentum": 0.6} if "local_steps" in name else {}  # the default is now lower at H = 4
    expected = torch.load(folder / "expected.pt", weights_only=True)
    shifts, weights = zip(*ranks(SAMPLES[name].ranks, play, name, folder, True, **settings), strict=True)
    assert any(expected["shifts"]) == ("local_steps" not in name)
    torch.testing.assert_close(shifts, expected["shifts"], rtol=0, atol=0)
    assert all_equal(weights)
    return squared_error(weights[0], expected["weights"])


@every
def test_a_sample_goes_on_as_it_would_have_under_the_compressor_that_it_had(ranks, name):
    assert resume(ranks, name, _play_by_the_old_rule, compressor="balanced:2") < 1e-9


@every
def test_a_sample_keeps_its_shifts_under_the_default(ranks, name):
    assert resume(ranks, name) < 0.02
