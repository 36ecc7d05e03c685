"""Each private name of torch and Lightning means what we take it to mean, and its absence is an error."""

import inspect
from datetime import timedelta
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, StochasticWeightAveraging
from models import DDP, mlp
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from tests.integrations.test_lightning import QUIET, Model
from torch_acgd.utils import compat

pytestmark = pytest.mark.quick
READERS = [
    function
    for name, function in inspect.getmembers(compat, inspect.isfunction)
    if function.__module__ == compat.__name__
    and name not in ("_private", "find_ddp", "show_scaler_to", "unwrapped_name", "after_backward")
    # These read nothing from their arguments. test_fsdp, test_huggingface and test_kernel_cache show that they work.
    and name not in ("fsdp_modules_of", "let_accelerate_prepare_again", "set_numba_cache")
    # These read torch's own objects. test_launcher and test_clipping show that they work.
    and name not in ("fsdp_has_own_reduction", "wrap_clipping", "wrapping_first_broadcast")
    # The first reads torchft's own objects, and the second no private name. The tests of replicas show that they work.
    and name not in ("torchft_gloo", "_count_up")
    # These have no arguments. test_stored and test_sharded_trainers show that they work.
    and name not in ("being_loaded", "saved_by_rank_zero")
]


@pytest.mark.parametrize("function", READERS, ids=lambda function: function.__name__)
def test_a_missing_name_is_an_error_that_names_it(function):
    with pytest.raises(RuntimeError, match=r"relies on \S*_\w+.*Upgrade"):
        function(*[SimpleNamespace(is_sparse=True)] * len(inspect.signature(function).parameters))


@pytest.mark.parametrize("name", vars(compat.foreach))
def test_a_foreach_operation_does_what_the_tensor_method_does(name):
    a, b = torch.rand(2, 5) + 1
    others = {"sqrt": [], "addcmul_": [b, b], "lerp_": [b, b]}.get(name, [b])
    expected = getattr(a.clone(), name)(*others)
    found = getattr(compat.foreach, name)([a], *([other] for other in others))
    torch.testing.assert_close(a if name.endswith("_") else found[0], expected)


def test_tensors():
    x = torch.zeros(3)
    before = compat.write_count(x)
    assert compat.stored_values(x) is x and compat.write_count(x.add_(1)) == before + 1
    uncoalesced = torch.sparse_coo_tensor([[1, 1]], [2.0, 3.0], (4,))
    assert compat.stored_values(uncoalesced).tolist() == [2, 3]


def test_a_callback_runs_after_those_that_the_backward_pass_queues_later():
    x, calls = torch.ones(1, requires_grad=True), []
    x.register_hook(
        lambda _: torch.autograd.Variable._execution_engine.queue_callback(lambda: calls.append("DDP"))
    )
    (y := 2 * x).register_hook(lambda _: compat.after_backward(lambda: calls.append("ours")))
    y.backward()
    assert calls == ["DDP", "ours"]


def test_wrappers_leave_no_trace_in_a_parameters_name():
    net = torch.nn.Sequential(
        torch.compile(checkpoint_wrapper(torch.nn.Linear(1, 1, bias=False)), backend="eager")
    )
    ((name, _),) = L.Fabric(accelerator="cpu", devices=1).setup_module(net).named_parameters()
    assert name.count(".") == 4 and compat.unwrapped_name(name) == "0.weight"


def test_a_scaler_shows_itself_only_when_asked(monkeypatch):
    seen = []
    for asked in (False, True):
        p, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
        optimizer = torch.optim.SGD([p], lr=0.1)
        if asked:
            compat.show_scaler_to(optimizer)
        scaler.scale(p.sum()).backward()
        optimizer.step = lambda optimizer=optimizer: seen.append(hasattr(optimizer, "found_inf"))
        scaler.step(optimizer)
    assert seen == [False, True]
    monkeypatch.setattr(torch.optim, "SGD", lambda *args, **kwargs: SimpleNamespace())
    with pytest.raises(RuntimeError, match="relies on _step_supports_amp_scaling"):
        compat.show_scaler_to(optimizer)


def _ddp(rank):
    net = mlp()
    DDP._set_params_and_buffers_to_ignore_for_model(net, ["0.weight"])
    ddp = DDP(net)
    assert set(net.parameters()) - set(compat.reduced_parameters(ddp)) == {net[0].weight}
    assert compat.find_ddp(net[0].bias) is ddp and compat.find_ddp(mlp()[0].bias) is None
    assert compat.synchronized_buffers(DDP(torch.nn.BatchNorm1d(2)))[:2] == ["running_mean", "running_var"]
    assert not compat.has_comm_hook(ddp)
    ddp.register_comm_hook(None, allreduce_hook)
    assert compat.has_comm_hook(ddp) and not compat.uses_python_reducer(ddp)
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        assert compat.uses_python_reducer(DDP(mlp()))
    compat.move_to_group(ddp, group := torch.distributed.new_group(timeout=timedelta(seconds=7)))
    assert ddp.process_group is group and compat.timeout_of(group, torch.device("cpu")).total_seconds() == 7
    assert not compat.joins_uneven_inputs(ddp)
    for throws in (True, False):
        ddp.join(throw_on_early_termination=throws)
        assert compat.joins_uneven_inputs(ddp) != throws


def _fsdp(rank):
    net, mesh = mlp(), init_device_mesh("cpu", (1,))
    fully_shard([net[0], net[2]], mesh=mesh)
    fully_shard(net, mesh=mesh)
    assert compat.fsdp_unit(net[0]) is compat.fsdp_unit(net[2]) is not compat.fsdp_unit(net)
    assert list(map(id, compat.fsdp_parameters(net[0]))) == [id(p) for p in net[:3].parameters()]


@pytest.mark.parametrize("check", [_ddp, _fsdp])
def test_wrappers(ranks, check):
    ranks(1, check)


def test_lightning():
    model, seen = Model(), []
    model.net.insert(1, torch.nn.BatchNorm1d(96))
    watcher = LambdaCallback(
        on_train_batch_end=lambda trainer, *_: seen.append(
            (compat.skips_backward(trainer), compat.logs_this_step(trainer))
        )
    )
    callbacks = [StochasticWeightAveraging(0.01, 1), watcher]
    L.Trainer(
        **QUIET, max_epochs=1, callbacks=callbacks, log_every_n_steps=3, enable_checkpointing=False
    ).fit(model)
    skips, logs = zip(*seen, strict=True)
    assert skips == (False,) * 6 + (True,) * 6 and logs[:6] == (False, False, True) * 2
