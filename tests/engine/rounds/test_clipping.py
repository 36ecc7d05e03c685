"""Clipping by norm under local steps, against what DDP's clipping would do."""

import io
import statistics

import pytest
import torch
from local import set_up
from models import DDP, flat, loss_at, mlp
from torch import nn
from torch.nn.utils import clip_grad_norm_
from torch.optim.optimizer import register_optimizer_step_pre_hook

import torch_acgd
from torch_acgd.engine.rounds.clipping import Clipping


def _factors(clip, parameters, norms):
    """By how much `clip` multiplies gradients of these norms, at a `max_norm` of 1."""
    factors, count = [], sum(parameter.numel() for parameter in parameters)
    for norm in norms:
        for parameter in parameters:
            parameter.grad = torch.full_like(parameter, norm / count**0.5)
        assert clip(iter(parameters), 1.0).item() == pytest.approx(norm, rel=1e-3)
        factors.append(flat(parameter.grad for parameter in parameters).norm().item() / norm)
    return factors


def _in_two_calls(parameters, max_norm):
    parameters = list(parameters)
    norm = nn.utils.get_total_norm([parameter.grad for parameter in parameters])
    nn.utils.clip_grads_with_norm_(parameters, max_norm, norm)
    return norm


def _weights_of_batches(rank, how):
    model, _, state = set_up()
    clip = {"the state's": state.clip_grad_norm_, "torch's": clip_grad_norm_, "in two calls": _in_two_calls}[
        how
    ]
    assert _factors(clip, list(mlp().parameters()), [5, 2, 50]) == pytest.approx(
        [1 / 5, 1 / 2, 1 / 50], rel=1e-3
    )
    return _factors(clip, list(model.parameters()), [5, 5, 5, 1, 5, 5000, 5, *[0.5] * 5])


@pytest.mark.quick
@pytest.mark.parametrize("how", ["the state's", "torch's", "in two calls"])
def test_an_easy_batch_stays_small_and_a_spike_is_cut_as_beside_another_ranks_usual_batch(ranks, how):
    factors = ranks(2, _weights_of_batches, how)[0]
    expected = [statistics.fmean([own**2, 5**2]) ** -0.5 for own in (5, 5, 5, 1, 5, 5000, 5)]
    assert factors[:7] == pytest.approx(expected, rel=1e-3)
    assert factors[-1] == pytest.approx(1, rel=1e-3)  # once the norms have fallen, nothing is clipped


def _options(rank, local_steps):
    model, _, state = set_up(local_steps=local_steps)
    loss_at(model, 0, rank).backward()
    largest = flat(parameter.grad for parameter in model.parameters()).abs().max()
    assert state.clip_grad_norm_(model.parameters(), 1.0, torch.inf, foreach=False) == largest
    next(model.parameters()).grad.fill_(torch.nan)
    with pytest.raises(RuntimeError, match="non-finite"):
        state.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)


@pytest.mark.parametrize("local_steps", [4, "auto"])
def test_it_takes_torchs_further_arguments(ranks, local_steps):
    ranks(2, _options, local_steps)


def test_an_overflow_is_passed_on_and_not_remembered():
    history = Clipping(weights=None, shifts=None)
    norms = [torch.inf, 2.0, torch.nan, *[torch.inf] * 7, 2.0]
    found = torch.stack([history.norm_of_all(0, torch.tensor(norm), workers=4) for norm in norms])
    torch.testing.assert_close(found, torch.tensor(norms), equal_nan=True)
    assert history.norm_of_all(0, torch.empty((), device="meta"), workers=4).is_meta


def _like_torch(rank, settings):
    model = DDP(mlp())
    state = torch_acgd.register(model, torch.optim.SGD(model.parameters()), **settings)
    ours = _factors(state.clip_grad_norm_, list(model.parameters()), norms := [5, 5, 2, 50])
    torchs = _factors(clip_grad_norm_, list(mlp().parameters()), norms)
    assert ours == torchs


@pytest.mark.parametrize(
    ("size", "settings"), [(2, {}), (2, {"local_steps": "auto"}), (1, {"local_steps": 4})]
)
def test_outside_rounds_and_alone_it_is_torchs(ranks, size, settings):
    ranks(size, _like_torch, settings)


def _resume(rank):
    def train(model, optimizer, state, steps):
        for step in steps:
            optimizer.zero_grad()
            loss_at(model, step, rank).backward()
            state.clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
        return flat(model.parameters())

    whole, resumed, file = set_up(), set_up(), io.BytesIO()
    train(*whole, range(6))
    torch.save(whole[2].state_dict(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed[2].load_state_dict(saved)
    assert torch.equal(train(*whole, range(6, 10)), train(*resumed, range(6, 10)))
    saved["rounds"]["ranks"][rank]["norms"][0][2] = torch.nan
    with pytest.raises(ValueError, match="damaged"):
        resumed[2].load_state_dict(saved)


def test_a_checkpoint_keeps_the_recent_norms(ranks):
    ranks(2, _resume)


def _norms_of_steps(train):
    """Of the gradients that the optimizer is given."""
    norms = []

    def note(optimizer, *_):
        norms.append(flat(p.grad for group in optimizer.param_groups for p in group["params"]).norm().item())

    with register_optimizer_step_pre_hook(note):
        train()
    return norms


def _trainer(rank, folder, local_steps):
    from tests.integrations.test_huggingface import compress, trainer_for

    compress(trainer := trainer_for(rank, folder, max_grad_norm=0.01), local_steps=local_steps)
    trainer.create_accelerator_and_postprocess()  # as each trial of a hyperparameter search does
    return _norms_of_steps(trainer.train)


def _lightning(rank, folder, local_steps):
    from tests.integrations.test_lightning import Model, fit
    from torch_acgd.lightning import CompressedTraining

    model, norms = Model("adamw"), []
    model.on_train_batch_end = lambda *_: norms.append(flat(p.grad for p in model.parameters()).norm().item())
    fit(model, compression=CompressedTraining(local_steps=local_steps), gradient_clip_val=0.01)
    return norms


@pytest.mark.parametrize("trainer", [_trainer, _lightning])
def test_a_trainers_clipping_lets_batches_differ_in_rounds_and_only_there(ranks, tmp_path, trainer):
    every_step, in_rounds = (ranks(2, trainer, tmp_path, local_steps)[0] for local_steps in (1, 4))
    assert every_step == pytest.approx([0.01] * len(every_step), rel=1e-3)
    assert 1.05 * min(in_rounds) < max(in_rounds) <= 0.01 * 2**0.5
