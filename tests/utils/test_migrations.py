"""Objects that were pickled whole open and go on.

`pickled.py` made the samples of the RELEASES. `models-1.pickle` has a DDP model and a state-dict hook of e7875d4.
"""

import pickle

import pytest
import torch
from models import DDP, all_equal, flat, squared_error, tiny_mlp, train
from pickled import RELEASES, STEPS, fit, optimized
from recorded import CHECKPOINTS

import torch_acgd
from torch_acgd.lightning import CompressedTraining


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


def load(name, release):
    sample = CHECKPOINTS / ("models-1.pickle" if name.endswith("format 1") else f"{release}/objects.pickle")
    return pickle.loads(pickle.loads(sample.read_bytes())[name])


def test_an_optimizer_goes_on_as_one_that_was_never_stored(release):
    stored, fresh = (
        train(*pair, range(STEPS, STEPS + 1)) for pair in (load("optimizer", release), optimized())
    )
    assert squared_error(stored, fresh) < 1e-5 < squared_error(stored, train(*optimized(), ()))


def _ddp_model(rank, name, release):
    model = load(name, release)
    assert isinstance(model, DDP) and model.module[0].weight.shape == tiny_mlp()[0].weight.shape
    return train(model, torch.optim.SGD(model.parameters(), 0.01), range(2), rank)


@pytest.mark.parametrize("name", ["ddp", "ddp of format 1"])
def test_a_ddp_model_trains_on(ranks, name, release):
    assert all_equal(ranks(2, _ddp_model, name, release))


def _module_of_local_steps(rank, release):
    module = load("local steps", release).module
    before = flat(module.parameters())
    return squared_error(before, train(module, torch.optim.SGD(module.parameters(), 0.01), range(1)))


def test_a_model_from_the_middle_of_a_round_trains_on(ranks, release):
    assert all(0 < moved < 0.01 for moved in ranks(2, _module_of_local_steps, release))


def test_statistics_and_reports_keep_their_figures(release):
    stats, report = load("stats", release), load("report", release)
    assert isinstance(stats, torch_acgd.Stats) and (stats.steps, stats.local_steps) == (STEPS, 2)
    assert [row.numel for row in report.parameters] == [p.numel() for p in tiny_mlp().parameters()]


@pytest.mark.parametrize("name", ["state-dict hooks", "state-dict hooks of format 1"])
def test_a_model_from_the_middle_of_a_fit_saves_its_own_weights(name, release):
    (hook,), model = load(name, release), tiny_mlp()
    model.register_state_dict_post_hook(hook)
    torch.testing.assert_close(model.state_dict(), tiny_mlp().state_dict(), rtol=0, atol=0)


def _callback(rank, release):
    fit(callback := load("callback", release))
    return isinstance(callback, CompressedTraining), callback.state.compressor.name, callback.state.seed


def test_a_callback_that_has_fitted_fits_again_with_its_settings(ranks, release):
    assert ranks(2, _callback, release) == [(True, "rotated:1", 5)] * 2


def test_a_ddp_model_under_auto_trains_on(ranks):
    assert all_equal(ranks(2, _ddp_model, "auto", "137563f"))
