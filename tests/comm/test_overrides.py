"""A compressor by parameter name, and the report by parameter."""

import warnings
from collections import OrderedDict

import pytest
import torch
import torch.distributed as dist
from models import DDP, EXCHANGES, SHIFTED, exchange, flat, given, gradients_of, squared_error
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_acgd
from torch_acgd import ADIANA, ShiftState

pytestmark = pytest.mark.quick
OVERRIDES = {"embed.*": "none", "*.bias": "none", "hidden.*": "balanced:4"}


def network(tied=False):
    torch.manual_seed(0)
    layers = OrderedDict(embed=nn.Embedding(90, 64), hidden=nn.Linear(64, 64), head=nn.Linear(64, 90))
    if tied:
        layers["head"].weight = layers["embed"].weight
    return nn.Sequential(layers)


def backward(model):
    model.zero_grad()
    tokens = torch.randint(90, (200,), generator=torch.Generator().manual_seed(dist.get_rank()))
    nn.functional.cross_entropy(model(tokens), tokens.roll(1)).backward()
    return [p.grad.full_tensor() if hasattr(p.grad, "full_tensor") else p.grad for p in model.parameters()]


def _by_name(rank, how):
    if how == "fsdp":
        model = fully_shard(network(), mesh=init_device_mesh("cpu", (2,)))
        state = torch_acgd.register(model, compressor="balanced:2", overrides=OVERRIDES)
    else:
        state = torch_acgd.register(
            model := DDP(network()), compressor="balanced:2", overrides=OVERRIDES, exchange=how
        )
    errors = list(map(squared_error, backward(model), backward(DDP(network()))))
    return errors, state.report()


@pytest.mark.parametrize("how", [*EXCHANGES, "fsdp"])
def test_each_parameter_takes_its_first_matching_pattern(ranks, how):
    (embed, hidden, bias, head, _), report = ranks(2, _by_name, how)[0]
    assert max(embed, bias) < 1e-12 and 0.003 < hidden < 0.03 and 0.04 < head < 0.35
    assert [(row.name, row.compressor, row.numel) for row in report.parameters] == [
        ("embed.weight", "none", 90 * 64),
        ("hidden.weight", "balanced:4", 64 * 64),
        ("hidden.bias", "none", 64),
        ("head.weight", "balanced:2", 90 * 64),
        ("head.bias", "none", 90),
    ]
    bits = [8 * row.nbytes / row.numel for row in report.parameters]
    assert bits == pytest.approx([32, 4.4, 32, 2.4, 32], rel=0.1)
    assert [row.error for row in report.parameters] == pytest.approx([0, 0.0096, 0, 0.135, 0], rel=0.4)
    assert str(report).splitlines()[1].split() == ["embed.weight", "none", "23,040", "1.0", "0", "0"]


def _other_names(rank):
    compiled = nn.Sequential(OrderedDict(body=torch.compile(network(), backend="eager")))
    cases = [
        (network(tied=True), "head.weight"),
        (compiled, "body.embed.weight"),
        (compiled, "body._orig_mod.embed.*"),
    ]
    for net, pattern in cases:
        state = ShiftState(DDP(net), "balanced:2", overrides={pattern: "natural"})
        assert [row.compressor for row in state.report().parameters][:2] == ["natural", "balanced:2"]


def test_tied_and_compiled_parameters_match_by_any_of_their_names(ranks):
    ranks(1, _other_names)


def _mistakes(rank):
    model = DDP(network())
    for overrides, message in [
        ({"embedding.weight": "none"}, r"'embedding\.weight' .* nearest names are \['embed\.weight'"),
        ({"hidden": "none"}, r"nearest names are \['hidden\.weight', 'hidden\.bias'\]"),
        ({"module.head.weight": "none"}, r"nearest names are \['head\.weight'"),
        ({"head.*": "balance"}, "Did you mean 'balanced'"),
        ({"head.*": "auto"}, "cannot be 'auto'"),
        (["head.*"], "must be a dict"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            torch_acgd.register(model, overrides=overrides)
    with pytest.raises(ValueError, match="needs the parameters' names"):
        ShiftState(network().parameters(), overrides=OVERRIDES)
    torch_acgd.register(model, overrides={"head.*": ["none", "natural"][rank]})
    with pytest.raises((RuntimeError, ValueError), match="overrides"):
        backward(model)


def test_mistakes_get_a_message(ranks):
    ranks(2, _mistakes)


def _only_one(rank):
    model = DDP(network())
    optimizer = ADIANA(model.parameters())
    state = torch_acgd.register(model, optimizer, compressor="none", overrides={"head.weight": "rotated:1"})
    errors = list(map(squared_error, backward(model), backward(DDP(network()))))
    return [error > 1e-12 for error in errors], state.omega, len(state.shifts()["own_0"])


def test_one_parameter_alone_can_be_compressed(ranks):
    assert ranks(2, _only_one)[0] == ([False, False, False, True, False], pytest.approx(0.572), 90 * 64)


def _resume(rank, overrides):
    saved = torch_acgd.register(model := DDP(network()), overrides=OVERRIDES, **SHIFTED)
    backward(model)
    state = torch_acgd.register(twin := DDP(network()), overrides=overrides, **SHIFTED)
    state.load_state_dict(saved.state_dict())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        same = torch.equal(flat(backward(twin)), flat(backward(model)))
    return same, ["reset the shifts" in str(warning.message) for warning in caught]


def test_a_resume_is_exact_and_resets_the_shifts_only_if_other_parameters_have_them(ranks):
    assert ranks(2, _resume, OVERRIDES)[0] == (True, [])
    assert ranks(2, _resume, OVERRIDES | {"hidden.*": "natural"})[0] == (False, [])
    assert ranks(2, _resume, None)[0] == (False, [True])


def _many(rank):
    shapes = [(40, 40)] * 60
    model, state = given(shapes, compressor="balanced:2")
    assert all(row.error is None for row in state.report().parameters) and "-" in state.report()
    exchange(model, gradients_of(rank, shapes))
    return [row.error for row in state.report().parameters]


def test_the_report_covers_every_parameter_from_the_first_step(ranks):
    assert ranks(2, _many)[0] == pytest.approx([0.135] * 60, rel=0.2)


def _own_reply(rank):
    settings = {"compressor": "balanced:2", "reply_compressor": "balanced:4", "exchange": "two_stage"}
    torch_acgd.register(model := DDP(network()), overrides={"hidden.*": "balanced:2"}, **settings)
    _, hidden, _, head, _ = map(squared_error, backward(model), backward(DDP(network())))
    return hidden / head


def test_an_override_that_equals_the_main_compressor_serves_both_stages_too(ranks):
    assert ranks(2, _own_reply)[0] > 1.5
