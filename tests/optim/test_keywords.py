"""torch's keywords on our optimizers."""

import copy
import inspect
import warnings

import pytest
import torch
from models import flat, loss_at, tiny_mlp, train

from torch_acgd import ACGD, ADIANA

pytestmark = pytest.mark.quick


def trained(build):
    model = tiny_mlp()
    with warnings.catch_warnings(action="error"):
        return train(model, build(list(model.parameters())), range(5))


def defaults_of(theirs):
    return {name: p.default for name, p in inspect.signature(theirs).parameters.items() if name != "params"}


@pytest.mark.parametrize("kind", [ACGD, ADIANA])
def test_every_keyword_of_sgd_is_understood(kind):
    keywords = defaults_of(torch.optim.SGD) | {"lr": 0.01, "momentum": 0.8, "nesterov": True, "fused": True}
    expected = trained(lambda params: kind(params, 0.01, momentum=0.8))
    assert torch.equal(trained(lambda params: kind(params, **keywords)), expected)
    assert torch.equal(trained(lambda params: kind([{"params": params, **keywords}])), expected)


def test_every_keyword_of_adamw_is_understood():
    keywords = defaults_of(torch.optim.AdamW) | {"betas": (0.7, 0.8), "foreach": True}
    expected = trained(
        lambda params: ADIANA(params, adaptive=True, momentum=0.7, beta2=0.8, weight_decay=0.01)
    )
    assert torch.equal(trained(lambda params: ADIANA(params, adaptive=True, **keywords)), expected)
    assert torch.equal(
        trained(lambda params: ADIANA([{"params": params, **keywords}], adaptive=True)), expected
    )
    assert not torch.equal(trained(lambda params: ADIANA(params, adaptive=True, weight_decay=0.01)), expected)


@pytest.mark.parametrize("settings", [{}, {"adaptive": True}])
def test_maximize_climbs_the_negated_loss_as_the_loss_is_descended(settings):
    model = tiny_mlp()
    optimizer = ADIANA(model.parameters(), maximize=True, weight_decay=0.1, **settings)
    for step in range(5):
        optimizer.zero_grad()
        (-loss_at(model, step)).backward()
        optimizer.step()
    assert torch.equal(flat(model.parameters()), trained(lambda p: ADIANA(p, weight_decay=0.1, **settings)))


@pytest.mark.parametrize("kind", [ACGD, ADIANA])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[(name, True) for name in ("amsgrad", "capturable", "differentiable", "decoupled_weight_decay")],
        *[("dampening", 0.1), ("nesterov", False), ("betas", (0.9, 0.99))],
    ],
)
def test_what_cannot_be_honoured_is_named(kind, name, value):
    params = [torch.zeros(1, requires_grad=True)]
    with pytest.raises(ValueError, match=f"{name}=.* cannot be honoured"):
        kind(params, weight_decay=0.1, **{name: value})
    with pytest.warns(UserWarning, match=f"ignores {name}") as caught:
        optimizer = kind([{"params": params, name: value}], weight_decay=0.1)
        optimizer.step()
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"betas": 0.9}, "two numbers"),
        ({"betas": (0.9, 1.0)}, r"betas\[1\]"),
        ({"betas": (0.8, 0.9), "momentum": 0.5}, "contradicts momentum"),
        ({"beta": 0.9}, "no keyword 'beta'"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ADIANA([torch.zeros(1)], adaptive=True, **keywords)


def test_betas_written_in_mid_run_count_and_do_not_undo_a_scheduler_or_a_resume():
    def run(model, optimizer, change, steps):
        for step in steps:
            train(model, optimizer, [step])
            optimizer.param_groups[0].update(change(0.5 + step / 20))
        return flat(model.parameters())

    def start(**group):
        model = tiny_mlp()
        return model, ADIANA([{"params": model.parameters(), **group}], adaptive=True)

    expected = run(*start(), lambda m: {"momentum": m}, range(6))
    assert torch.equal(run(*start(), lambda m: {"betas": (m, 0.99)}, range(6)), expected)
    first, second = start(betas=(0.9, 0.99)), start(betas=(0.9, 0.99))
    run(*first, lambda m: {"momentum": m}, range(3))
    for source, target in zip(first, second, strict=True):
        target.load_state_dict(copy.deepcopy(source.state_dict()))
    assert torch.equal(run(*second, lambda m: {"momentum": m}, range(3, 6)), expected)


def test_a_state_saved_without_fused_loads_with_it():
    model = tiny_mlp()
    train(model, saved := ADIANA(model.parameters()), range(2))
    (optimizer := ADIANA(model.parameters(), fused=True)).load_state_dict(saved.state_dict())
    assert optimizer.steps == 2
