"""Weights that are changed from outside the optimizer: loaded, pruned, clipped or averaged."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import ModelPruning
from models import all_equal, flat, mlp, train
from torch import nn
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.optim import PostLocalSGDOptimizer

from tests.engine.gradients.test_fsdp import sharded, steps, whole
from tests.integrations.test_huggingface import compress, trainer_for
from tests.integrations.test_lightning import QUIET, L, Model
from torch_acgd import ACGD, ADIANA, CGD
from torch_acgd.lightning import CompressedTraining

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error:torch_acgd")]
MAKERS = {
    "acgd": lambda params: ACGD(params, 0.01),
    "adiana": lambda params: ADIANA(params, 0.01),
    "adaptive": lambda params: ADIANA(params, adaptive=True),
}
every = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
any_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
ROUTES = {
    "in place": lambda p, values: p.detach().copy_(values),
    "through data": lambda p, values: p.data.copy_(values),
    "new data": lambda p, values: setattr(p, "data", values.clone()),
    "through numpy": lambda p, values: p.detach().numpy().__setitem__(..., values.numpy()),
}


def trained(make, dtype=torch.float32, numbers=range(8)):
    model = mlp(dtype)
    train(model, optimizer := make(model.parameters()), numbers)
    return model, optimizer


def evaluated(model, optimizer):
    with optimizer.evaluating():
        return flat(model.parameters())


def reloaded(saved):
    torch.save(saved, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def prune(model):
    for p in model.parameters():
        p.data.view(-1)[::2] = 0


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_acgd_follows_edits_as_torchs_sgd_does(route):
    ends = []
    for make in (MAKERS["acgd"], lambda params: torch.optim.SGD(params, 0.01, 0.9, nesterov=True)):
        model = mlp(torch.float64)
        optimizer = make(model.parameters())
        for step in range(12):
            train(model, optimizer, [step])
            for p in model.parameters():
                route(p, (0.99 * p.detach()).clamp(-0.1, 0.1))
        ends.append(train(model, optimizer, [12]))
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("in_evaluation", [False, True])
@pytest.mark.parametrize(
    "make", [*MAKERS.values(), lambda p: ADIANA.from_theory(p, L=50.0, mu=1e-9, compressor="natural")]
)
def test_under_a_steady_gradient_an_edit_moves_the_rest_of_the_run_as_far(make, in_evaluation):
    ends = []
    for move in (0, 3):
        w = torch.linspace(-1, 1, 50, dtype=torch.float64, requires_grad=True)
        optimizer = make([w])
        for step in range(10):
            optimizer.step(lambda w=w: setattr(w, "grad", torch.ones_like(w)))
            if step == 4:
                optimizer.train(not in_evaluation)
                w.data[:20] += move
                optimizer.train()
        x = w.detach().clone()
        optimizer.eval()
        ends.append(torch.stack([x, w.detach()]))
    # What is written in evaluation mode becomes the training weight, so x - y of that step is lost.
    torch.testing.assert_close(
        ends[1][:, :20], ends[0][:, :20] + 3, rtol=0, atol=0.1 if in_evaluation else 1e-9
    )
    assert torch.equal(ends[1][:, 20:], ends[0][:, 20:])


@every
@any_dtype
def test_pruned_entries_are_zero_in_both_modes_and_the_others_are_as_before(make, dtype):
    model, optimizer = trained(make, dtype)
    before = evaluated(model, optimizer)
    prune(model)
    x = flat(model.parameters())
    for _ in range(2):
        assert torch.equal(evaluated(model, optimizer), torch.where(x == 0, 0, before))
        assert torch.equal(flat(model.parameters()), x)
    assert torch.equal(
        flat(y.to(dtype) for y in optimizer.evaluation_points().values()), torch.where(x == 0, 0, before)
    )


@every
@pytest.mark.parametrize("training", [True, False])
def test_loaded_weights_are_evaluated_to_the_bit_and_trained_from(make, training):
    (model, optimizer), other = trained(make), mlp()
    nn.utils.vector_to_parameters(-flat(other.parameters()).float(), other.parameters())
    optimizer.train(training)
    model.load_state_dict(other.state_dict())
    assert torch.equal(evaluated(model, optimizer), loaded := flat(other.parameters()))
    optimizer.train()
    assert torch.equal(flat(model.parameters()), loaded)
    train(model, optimizer, range(10))
    assert (evaluated(model, optimizer) - loaded).norm() < 0.1 * loaded.norm()


@every
@any_dtype
@pytest.mark.parametrize("weights_first", [True, False])
def test_weights_with_another_runs_optimizer_state_stay_near_where_they_were(make, dtype, weights_first):
    other, model = trained(make, dtype), mlp(dtype)
    weights = {name: -value for name, value in model.state_dict().items()}
    optimizer = make(model.parameters())
    loads = [(model, weights), (optimizer, reloaded(other[1].state_dict()))]
    for part, saved in loads if weights_first else reversed(loads):
        part.load_state_dict(saved)
    assert torch.equal(evaluated(model, optimizer), loaded := flat(weights.values()))
    assert (train(model, optimizer, range(10)) - loaded).norm() < 0.1 * loaded.norm()


def test_a_master_copy_follows_edits_without_momentum_too():
    model, optimizer = trained(lambda params: CGD(params, 1e-4), torch.bfloat16)
    prune(model)
    train(model, optimizer, [0])
    assert model[0].weight.view(-1)[::2].abs().max() < 1e-3


@every
@any_dtype
@pytest.mark.parametrize(
    "interruption", ["evaluate", "write the same", "resume", "resume evaluating", "pickle"]
)
def test_nothing_else_changes_a_run_that_is_pruned_at_every_step(make, dtype, interruption):
    ends = []
    for interrupts in (False, True):
        model = mlp(dtype)
        optimizer = make(model.parameters())
        for step in range(5):
            train(model, optimizer, [step])
            if step != 2:
                prune(model)
            if interrupts and interruption == "evaluate":
                evaluated(model, optimizer)
            elif interrupts and interruption == "write the same":
                model.load_state_dict(copy.deepcopy(model.state_dict()))
            elif interrupts and interruption == "pickle":
                model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))
            elif interrupts:
                optimizer.train(interruption == "resume")
                saved, model = reloaded([model.state_dict(), optimizer.state_dict()]), mlp(dtype)
                optimizer = make(model.parameters())
                optimizer.load_state_dict(saved[1])
                model.load_state_dict(saved[0])
                optimizer.train()
        ends.append(torch.cat([flat(model.parameters()), evaluated(model, optimizer)]))
    assert all_equal(ends)


def through_dcp(source, target, folder):
    """Each is a model and its optimizer."""
    dcp.save(dict(zip("mo", get_state_dict(*source), strict=True)), checkpoint_id=folder)
    dcp.load(parts := dict(zip("mo", get_state_dict(*target), strict=True)), checkpoint_id=folder)
    set_state_dict(*target, model_state_dict=parts["m"], optim_state_dict=parts["o"])


@every
@any_dtype
@pytest.mark.parametrize("saved", ["training", "evaluating", "after a resume"])
def test_an_edit_just_before_a_distributed_checkpoint_is_kept(make, dtype, saved, tmp_path):
    (model, optimizer), fresh = trained(make, dtype), mlp(dtype)
    prune(model)
    optimizer.train(saved != "evaluating")
    if saved == "after a resume":
        state, optimizer = reloaded(optimizer.state_dict()), make(model.parameters())
        optimizer.load_state_dict(state)
    through_dcp((model, optimizer), resumed := (fresh, make(fresh.parameters())), tmp_path)
    ends = []
    for parts in ((model, optimizer), resumed):
        parts[1].train()
        ends.append(train(*parts, range(8, 12)))
    assert all_equal(ends) if saved != "evaluating" else (ends[0] - ends[1]).norm() < 0.01 * ends[0].norm()


@every
def test_loading_the_evaluation_weights_is_kept_by_a_distributed_checkpoint_too(make, tmp_path):
    (model, optimizer), fresh = trained(make), mlp()
    nn.utils.vector_to_parameters((loaded := evaluated(model, optimizer)).float(), model.parameters())
    optimizer.eval()
    through_dcp((model, optimizer), (fresh, resumed := make(fresh.parameters())), tmp_path)
    resumed.train()
    torch.testing.assert_close(flat(fresh.parameters()), loaded, atol=1e-7, rtol=0)


@every
def test_an_edit_counts_once_in_a_state_that_local_steps_save(make):
    model, optimizer = trained(make)
    prune(model)
    with optimizer.moving_weights():
        assert torch.equal(optimizer.state_dict()["state"][0]["z"], optimizer.state[model[0].weight]["z"])


@every
def test_a_state_dict_that_was_filled_in_place_loads_as_it_now_is(make):
    (model, optimizer), other = trained(make), trained(make, numbers=range(3))[1].state_dict()["state"]
    prune(model)
    saved = optimizer.state_dict()
    saved["state"] = other
    optimizer.load_state_dict(saved)
    assert torch.equal(optimizer.state[model[0].weight]["z"], other[0]["z"])


@every
def test_without_the_copy_a_run_is_the_same_until_an_edit(make):
    def lean(params):
        (optimizer := make(params)).carries_edits = False
        return optimizer

    assert torch.equal(evaluated(*trained(make)), evaluated(*trained(lean)))


@every
def test_at_a_learning_rate_of_zero_the_weights_coast_to_a_stop_as_the_docs_say(make):
    model, optimizer = trained(make)
    optimizer.param_groups[0]["lr"] = 0.0
    start, later, end = flat(model.parameters()), *(train(model, optimizer, range(n)) for n in (60, 20))
    assert (end - later).norm() < 0.01 * (later - start).norm()


@every
def test_a_compiled_step_is_not_compiled_again(make):
    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    model, graphs = mlp(), []
    optimizer = make(model.parameters())
    optimizer.step = torch.compile(optimizer.step, backend=backend)
    assert torch.equal(train(model, optimizer, range(8)), flat(trained(make)[0].parameters()))
    assert len(graphs) <= 2


@pytest.mark.parametrize("order", [1, -1])
def test_lightnings_pruning_is_as_sparse_as_under_adamw(order):
    zeros = []
    for name in ("adiana", "adamw"):
        callbacks = [
            ModelPruning("l1_unstructured", amount=0.5, use_lottery_ticket_hypothesis=False),
            CompressedTraining(),
        ]
        trainer = L.Trainer(**QUIET, max_epochs=2, callbacks=callbacks[::order], enable_checkpointing=False)
        trainer.fit(model := Model(name))
        zeros.append(int((flat(model.parameters()) == 0).sum()))
    assert zeros[0] == zeros[1] > 0.7 * len(flat(model.parameters()))


def _averaged(rank, by_torch):
    model = mlp()
    ours = optimizer = ADIANA(model.parameters(), 0.01)
    if by_torch:
        optimizer = PostLocalSGDOptimizer(ours, PeriodicModelAverager(period=8))
    train(model, optimizer, range(17), rank)
    for p in () if by_torch else model.parameters():  # as Accelerate's LocalSGD does
        dist.all_reduce(total := p.data.clone())
        p.data = total / 2
    return evaluated(model, ours)


@pytest.mark.parametrize("by_torch", [True, False])
def test_ranks_that_average_their_weights_evaluate_one_model(ranks, by_torch):
    assert all_equal(ranks(2, _averaged, by_torch))


def _sharded_load(rank):
    model, start = sharded(), sharded()
    steps(model, optimizer := ADIANA(model.parameters(), 0.01), range(5), rank)
    model.load_state_dict(start.state_dict())
    with optimizer.evaluating():
        assert torch.equal(whole(model.parameters()), whole(start.parameters()))


def test_sharded_weights_may_be_loaded_too(ranks):
    ranks(2, _sharded_load)


def _sharded_checkpoint(rank, folder):
    runs = [(model, ADIANA(model.parameters(), 0.01)) for model in (sharded(), sharded())]
    steps(*runs[0], range(5), rank)
    runs[0][0].load_state_dict(runs[1][0].state_dict())
    through_dcp(*runs, folder)
    for run in runs:
        steps(*run, range(5, 8), rank)
    assert all_equal([whole(model.parameters()) for model, _ in runs])


def test_sharded_weights_that_were_loaded_survive_a_distributed_checkpoint(ranks, tmp_path):
    ranks(2, _sharded_checkpoint, tmp_path)


def _best_of_a_stopped_run(rank, folder, compresses):
    from transformers import TrainerCallback

    class Stop(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop |= state.global_step == 10

    saving = {"save_strategy": "steps", "eval_strategy": "steps", "eval_steps": 4, "save_steps": 4}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loss", "greater_is_better": True}
    trainer = trainer_for(rank, folder, "adiana", **saving, **best)
    trainer.add_callback(Stop())
    optimizer = trainer.optimizer
    if compresses:
        compress(trainer)
    trainer.train()
    loaded = flat(trainer.model.parameters())
    trainer.save_model(str(folder / "before"))
    optimizer.eval()
    trainer.evaluate()
    trainer.save_model(str(folder / "after"))
    assert torch.equal(flat(trainer.model.parameters()), loaded)
    assert (
        len(
            {
                (folder / name / "model.safetensors").read_bytes()
                for name in ("checkpoint-4", "before", "after")
            }
        )
        == 1
    )


@pytest.mark.parametrize("compresses", [True, False])
def test_the_trainers_best_model_survives_an_evaluation(ranks, tmp_path, compresses):
    ranks(1, _best_of_a_stopped_run, tmp_path, compresses, backend=None)
