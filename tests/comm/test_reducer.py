"""The reducer and the stage by themselves, with no DDP, and the exchange that docs/contributing.md adds."""

import re
from pathlib import Path
from unittest import mock

import pytest
import torch
from models import all_equal, exchange, flat, given, gradients_of, reducing, squared_error, true_mean

from torch_acgd import compressors
from torch_acgd.comm.exchanges import EXCHANGES, Exchange
from torch_acgd.comm.messages.layout import TensorSpec, cut_tensors
from torch_acgd.comm.messages.packing import Packing
from torch_acgd.comm.messages.shifts import Placement, ShiftRate, ShiftSpec
from torch_acgd.comm.messages.stage import Stage, Step
from torch_acgd.kernels.flags import OK, OVERFLOW

pytestmark = pytest.mark.quick
SIZES = [(70, 130), 5, 0, 4097]


def _average(rank, how):
    model, _ = given(SIZES, compressor="balanced:2", exchange=how, shift_rate=0.2)
    step = reducing(gradients_of(rank, SIZES), "balanced:2", how, shift_rate=0.2)
    for number in range(3):
        step(number, values := flat(gradients_of(rank, SIZES)).float())
        assert torch.equal(values.double(), flat(exchange(model, gradients_of(rank, SIZES))))
    return squared_error(values, true_mean(SIZES))


@pytest.mark.parametrize("how", EXCHANGES)
def test_a_flat_tensor_is_averaged_to_the_same_bits_as_under_ddp(ranks, how):
    assert all(0.01 < error < 0.3 for error in ranks(2, _average, how))


def test_each_segment_of_a_stage_may_have_a_compressor_of_its_own():
    chosen = [compressors.get(name) for name in ("natural", "rotated:2", "none", "natural", "rotated:4")]
    values, out = torch.randn(5, 1024), torch.zeros(5, 1024)
    values[3, 0] = torch.inf
    specs = [TensorSpec(1024, values.dtype, values.device, (), c.name != "none") for c in chosen]
    cuts = cut_tensors(specs, owners=1).segments
    segments = [segment._replace(offset=1024 * i, compressor=chosen[i]) for i, (segment,) in enumerate(cuts)]
    packing, step = Packing([segments], like=values), Step(1, 2, ShiftRate(0.5, False))
    stage, shift = Stage(packing, packing, 0, 1, simulated=True), torch.zeros(4 * 1024)
    stage.encode(values.view(-1), shift, step)
    flags = stage.decode(out.view(-1), shift, step).tolist()
    assert flags == [OK, OVERFLOW, OK, OK]  # in the order of the plans
    assert out[3].isnan().all() and torch.equal(shift, out[[0, 1, 3, 4]].nan_to_num().view(-1) / 2)
    for row in (0, 1, 2, 4):
        c, seed = chosen[row], step.message_seed + segments[row].salt
        assert torch.equal(out[row], c.decode(c.encode(values[row], seed), 1024, seed))


@pytest.mark.parametrize(
    "declares",
    [
        {"sharded": True},
        {"shifts": [ShiftSpec("own", Placement.PER_RANK)]},
        {"shifts": [ShiftSpec("local", Placement.PER_RANK), ShiftSpec("average", Placement.REPLICATED)]},
    ],
)
def test_an_exchange_that_the_inherited_send_would_get_wrong_is_refused(declares):
    with pytest.raises(TypeError, match="Mine must override send"):
        type("Mine", (Exchange,), declares)


def _new_exchange(rank):
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    with mock.patch.dict(EXCHANGES, unshifted=names["Unshifted"]):
        model, state = given(SIZES, exchange="unshifted", compressor="rotated:2")
    twin, _ = given(SIZES, exchange="all_gather", compressor="rotated:2", shift_rate=0)
    for _ in range(3):
        results = [flat(exchange(each, gradients_of(rank, SIZES))) for each in (model, twin)]
        state.load_state_dict(state.gathered_state_dict())
    assert all_equal(results) and not state.shifts() and state.drift() == 0
    return str(state.stats)


def test_a_new_exchange_needs_only_its_class_and_a_line_in_the_table(ranks):
    assert all(
        re.match(r"rotated:2 by unshifted: .* 14\.\d times fewer", line) for line in ranks(2, _new_exchange)
    )
