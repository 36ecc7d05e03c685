"""The callback, under a real Trainer."""

import copy
import os
import pickle
import signal
import warnings
from unittest import mock

import lightning as L
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import (
    LambdaCallback,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.plugins.environments import SLURMEnvironment
from models import DDP, all_equal, flat, loss_at, mlp, squared_error, tiny_mlp, train
from ranks import time_out_after
from recorded import CHECKPOINTS, RunningRanks
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.utils.data import DataLoader

import torch_acgd
from torch_acgd import ACGD, ADIANA
from torch_acgd.lightning import CompressedTraining

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False, "accelerator": "cpu"}
OPTIMIZERS = {
    "adiana": lambda params: ADIANA(params, lr=0.01),
    "adaptive": lambda params: ADIANA(params, adaptive=True),
    "adamw": torch.optim.AdamW,
    "exact": lambda params: ADIANA.from_theory(params, L=50.0, mu=0.1),
}


class Model(L.LightningModule):
    """Batches are numbers that seed the data, so that a plain loop can see the same ones."""

    def __init__(self, optimizer: str = "adiana", poison: int = -1, crash: int = -1, tiny: bool = False):
        super().__init__()
        self.save_hyperparameters()
        self.net, self.validated, self.seen = tiny_mlp() if tiny else mlp(), [], []

    def training_step(self, batch, index):
        step, last = 6 * self.current_epoch + index, self.global_rank == self.trainer.world_size - 1
        if step == self.hparams.crash:
            time_out_after(2)
            if self.global_rank == 0:
                raise KeyError("crash")
        self.seen.append(flat(self.parameters()))
        loss = loss_at(self.net, step, self.global_rank)
        return loss * torch.inf if step == self.hparams.poison and last else loss

    def validation_step(self, batch):
        self.validated.append(flat(self.parameters()))
        self.log("loss", loss_at(self.net, 999), batch_size=1, sync_dist=True)

    def train_dataloader(self):
        return DataLoader(range(6))

    def val_dataloader(self):
        return DataLoader(range(1))

    def configure_optimizers(self):
        optimizer = OPTIMIZERS[self.hparams.optimizer](self.parameters())
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.9)]


def fit(model, epochs=2, callbacks=(), resume=None, compression=None, plugins=(), cluster=None, **settings):
    compression = compression or CompressedTraining()
    if dist.is_initialized():
        settings |= {"devices": dist.get_world_size(), "strategy": "ddp"}
        plugins = [*plugins, cluster or RunningRanks()]
    trainer = L.Trainer(
        **QUIET,
        **settings,
        max_epochs=epochs,
        plugins=list(plugins),
        callbacks=[compression, *callbacks],
        enable_checkpointing=any(isinstance(c, ModelCheckpoint) for c in callbacks),
        use_distributed_sampler=False,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.fit(model, ckpt_path=resume, weights_only=True)
    model.warnings = [str(w.message) for w in caught if "torch_acgd" in str(w.message)]
    return trainer


@pytest.mark.quick
def test_one_device_trains_at_x_and_validates_and_ends_at_y():
    model, twin = Model(), mlp()
    trainer = fit(model, epochs=1)
    optimizer = OPTIMIZERS["adiana"](twin.parameters())
    x = train(twin, optimizer, range(6))
    optimizer.eval()
    assert all_equal([flat(twin.parameters()), flat(model.parameters()), model.validated[-1]])
    assert not torch.equal(x, model.validated[-1])
    model.net.load_state_dict(mlp().state_dict())
    trainer.validate(model, verbose=False)
    assert torch.equal(model.validated[-1], flat(mlp().parameters()))  # no stale y came back
    assert not copy.deepcopy(model)._state_dict_hooks


def _resume(rank, folder, optimizer, how, saving, precision):
    def run(epochs, name, resume=None):
        model = Model(optimizer)
        saver = ModelCheckpoint(folder / name, "{step}", save_top_k=-1, **saving)
        trainer = fit(model, epochs, [saver], resume, CompressedTraining(exchange=how), precision=precision)
        assert not model.warnings
        return model, trainer

    whole, trainer = run(2, "whole")
    resumed, _ = run(2, "resumed", folder / "whole" / "step=6.ckpt")
    shipped = Model.load_from_checkpoint(folder / "whole" / "step=6.ckpt", weights_only=True)
    assert torch.equal(flat(shipped.parameters()), whole.validated[1])
    assert len(resumed.seen) == len(whole.seen) // 2
    assert (
        trainer.callback_metrics["compression/bytes_saved"]
        > 0
        < trainer.callback_metrics["compression/error"]
    )
    return [flat(whole.parameters()), flat(resumed.parameters())]


@pytest.mark.parametrize(
    ("size", "optimizer", "how", "saving", "precision"),
    [
        (2, "adiana", "auto", {}, "32"),
        (3, "adaptive", "two_stage", {"monitor": "loss", "save_on_train_epoch_end": False}, "32"),
        (2, "adamw", "auto", {}, "bf16-mixed"),
        (2, "adiana", "auto", {"monitor": "loss"}, "bf16-true"),
        (2, "exact", "auto", {}, "32"),
    ],
)
def test_resume_is_exact_and_the_checkpoint_ships_y(ranks, tmp_path, size, optimizer, how, saving, precision):
    results = ranks(size, _resume, tmp_path, optimizer, how, saving, precision)
    assert all_equal([weights for pair in results for weights in pair])


def _save(rank, folder, **settings):
    fit(Model(), 1, [ModelCheckpoint(folder, "saved")], compression=CompressedTraining(**settings))


def _continue(rank, path, tiny=False, **settings):
    model = Model(tiny=tiny)
    fit(model, 2, resume=path, compression=CompressedTraining(**settings))
    return model.warnings, flat(model.parameters())


def test_resume_on_another_number_of_ranks_warns_once(ranks, tmp_path):
    ranks(2, _save, tmp_path)
    outcomes = ranks(3, _continue, tmp_path / "saved.ckpt")
    assert all(len(said) == 1 and "saved on 2 ranks and loaded on 3" in said[0] for said, _ in outcomes)
    assert all_equal([weights for _, weights in outcomes])
    (said,), _ = _continue(0, tmp_path / "saved.ckpt")
    assert "saved on 2 ranks and loaded on 1" in said


def test_shifts_can_be_left_out(ranks, tmp_path):
    ranks(2, _save, tmp_path, save_shifts=False)
    assert "ranks" not in torch.load(tmp_path / "saved.ckpt", weights_only=True)["torch_acgd"]["hook"]
    assert [said for said, _ in ranks(2, _continue, tmp_path / "saved.ckpt")] == [[], []]


def test_a_checkpoint_of_format_1_still_resumes(ranks):
    folder = CHECKPOINTS
    for said, weights in ranks(2, _continue, folder / "lightning-1.ckpt", tiny=True, compressor="rotated:2"):
        # Another processor rounds differently, which can flip a few codes. Lost shifts would differ far more.
        assert not said and squared_error(weights, torch.load(folder / "lightning-1-end.pt")) < 1e-8


def test_a_weights_only_checkpoint_holds_y(tmp_path):
    model = Model()
    fit(model, 1, [ModelCheckpoint(tmp_path, "saved", save_weights_only=True)])
    assert torch.equal(
        flat(Model.load_from_checkpoint(tmp_path / "saved.ckpt").parameters()), model.validated[-1]
    )


def test_a_checkpoint_saved_after_the_fit_resumes(tmp_path):
    whole, first, second = Model(), Model(), Model()
    fit(whole)
    fit(first, 1).save_checkpoint(tmp_path / "after.ckpt")
    fit(second, resume=tmp_path / "after.ckpt")
    assert torch.equal(flat(second.parameters()), flat(whole.parameters()))


def _poisoned(rank, scaled, clipping):
    model = Model(poison=3)
    plugins = [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=64.0))] * scaled
    callback = CompressedTraining()
    fit(model, compression=callback, plugins=plugins, gradient_clip_val=1.0, gradient_clip_algorithm=clipping)
    assert max(shift.abs().max() for shift in callback.state.shifts().values()) < 5  # free of the scale
    stood_still = [step for step in range(11) if torch.equal(model.seen[step], model.seen[step + 1])]
    return stood_still, flat(model.parameters())


@pytest.mark.parametrize(("scaled", "clipping"), [(True, "norm"), (False, "norm"), (False, "value")])
def test_an_inf_on_one_rank_skips_exactly_that_step(ranks, scaled, clipping):
    skipped, weights = zip(*ranks(2, _poisoned, scaled, clipping), strict=True)
    assert skipped == ([3], [3]) and all_equal(weights)


def _accumulating(rank):
    callback, model = CompressedTraining(), Model()
    fit(model, compression=callback, accumulate_grad_batches=3)
    return callback.state.stats.steps, flat(model.parameters())


def test_accumulation_exchanges_once_a_step(ranks):
    steps, weights = zip(*ranks(2, _accumulating), strict=True)
    assert steps == (4, 4) and all_equal(weights)


class TwoOptimizers(Model):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, index):
        for optimizer in self.optimizers():
            with optimizer.toggle_model():
                optimizer.zero_grad()
                self.manual_backward(loss_at(self.net, index, self.global_rank))
                optimizer.step()

    def configure_optimizers(self):
        return [
            ADIANA(self.net[:2].parameters(), lr=0.01),
            ACGD(self.net[2:].parameters(), 0.01, compressor="natural"),
        ]


def _two_optimizers(rank):
    callback, model = CompressedTraining(), TwoOptimizers()
    strategy = L.pytorch.strategies.DDPStrategy(find_unused_parameters=True)
    trainer = L.Trainer(
        **QUIET,
        devices=2,
        strategy=strategy,
        plugins=[RunningRanks()],
        max_epochs=8,
        callbacks=[callback],
        enable_checkpointing=False,
    )
    trainer.fit(model)
    assert callback.state.compressor.name == "natural" and not any(o.training for o in trainer.optimizers)
    return flat(model.parameters()), loss_at(model.net, 999).item()


def test_several_optimizers(ranks):
    weights, losses = zip(*ranks(2, _two_optimizers), strict=True)
    assert all_equal(weights) and losses[0] < loss_at(mlp(), 999) / 2


def _crash(rank, folder):
    with pytest.raises((KeyError, RuntimeError)):
        fit(Model(crash=3), callbacks=[ModelCheckpoint(folder, f"rank{rank}", save_on_exception=True)])


def test_a_rank_that_fails_alone_still_writes_its_checkpoint(ranks, tmp_path):
    ranks(2, _crash, tmp_path)
    ranks.close()
    assert [len(said) for said, _ in ranks(2, _continue, tmp_path / "rank0.ckpt")] == [1, 1]


@pytest.mark.parametrize("settings", [{"accumulate_grad_batches": 2}, {"plugins": "scaler"}])
def test_exact_adiana_is_refused_up_front_where_it_cannot_work(settings):
    if "plugins" in settings:
        settings = {"plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))]}
    model = Model("exact")
    with pytest.raises(ValueError, match="Exact ADIANA cannot"):
        fit(model, **settings)
    assert not model.seen


def _plain(rank):
    model = Model()
    fit(model)
    return flat(model.parameters())


@pytest.mark.slow
def test_ddp_spawn_hands_y_back(ranks, tmp_path):
    model = Model()
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        fit(model, devices=2, strategy="ddp_spawn", default_root_dir=tmp_path)
    assert torch.equal(flat(model.parameters()), ranks(2, _plain)[0])


def test_lightning_cli(tmp_path):
    arguments = [
        *(
            "fit",
            "--trainer.max_epochs=1",
            f"--trainer.default_root_dir={tmp_path}",
            "--trainer.accelerator=cpu",
        ),
        *(
            "--trainer.callbacks+=torch_acgd.lightning.CompressedTraining",
            "--trainer.callbacks.compressor=rotated:1",
            "--trainer.callbacks.local_steps=4",
            "--trainer.callbacks.node_size=null",
        ),
        *("--optimizer=torch_acgd.ADIANA", "--optimizer.lr=0.02", "--optimizer.adaptive=true"),
    ]
    with mock.patch.dict(os.environ), mock.patch("sys.argv", ["train"]):
        (optimizer,) = LightningCLI(Model, args=arguments, seed_everything_default=False).trainer.optimizers
    assert isinstance(optimizer, ADIANA) and optimizer.defaults["lr"] == 0.02 and not optimizer.training


def test_a_callback_that_the_first_release_pickled_still_fits():
    callback = pickle.loads((CHECKPOINTS / "callback-1.pickle").read_bytes())
    model = Model(poison=3)
    fit(model, 1, compression=callback)
    # It was built with skip_nonfinite=False.
    assert not model.warnings and flat(model.parameters()).isnan().all()


def test_a_misspelt_compressor_is_refused_at_once():
    with pytest.raises(ValueError, match="Did you mean 'rotated'"):
        CompressedTraining(compressor="rotatd:2")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("swa", [False, True])
def test_weight_averaging_decides_what_is_shipped(order, swa):
    model, averaging = Model(), StochasticWeightAveraging(0.01, 1) if swa else WeightAveraging()
    model.net.insert(1, torch.nn.BatchNorm1d(96))
    callbacks = [averaging, CompressedTraining()][::order]
    L.Trainer(**QUIET, max_epochs=3, callbacks=callbacks, enable_checkpointing=False).fit(model)
    assert torch.equal(flat(model.parameters()), flat(averaging._average_model.parameters()))


@pytest.mark.quick
def test_one_device_skips_a_bad_step_too():
    model = Model(poison=3)
    fit(model, 1)
    assert len(model.warnings) == 1 and flat(model.parameters()).isfinite().all()


def test_a_layer_that_a_wrapper_renames_ships_y_too(tmp_path):
    model = Model()
    model.net[2] = checkpoint_wrapper(model.net[2])
    fit(model, 1, [ModelCheckpoint(tmp_path, "best", monitor="loss")])
    saved = torch.load(tmp_path / "best.ckpt", weights_only=True)["state_dict"]
    assert torch.equal(flat(saved.values()), model.validated[-1])


def test_a_checkpoint_from_after_a_fit_resumes_beside_weight_averaging(tmp_path):
    fit(Model(), 1).save_checkpoint(tmp_path / "end.ckpt")
    assert fit(Model(), 2, [WeightAveraging()], tmp_path / "end.ckpt").global_step == 12


class Preempted(L.Callback):
    def on_before_backward(self, trainer, *_):
        if trainer.global_step == 3:
            time_out_after(2)
            if trainer.is_global_zero:
                signal.raise_signal(signal.SIGUSR1)


def slurm(rank):
    os.environ.update(SLURM_NTASKS="2", SLURM_PROCID=str(rank), SLURM_LOCALID=str(rank), SLURM_NODEID="0")
    os.environ.update(SLURM_JOB_ID="1", SLURM_NTASKS_PER_NODE="2", SLURM_NODELIST="127.0.0.1")
    return SLURMEnvironment()


def _preempted(rank, folder):
    with (
        mock.patch("lightning.pytorch.trainer.connectors.signal_connector.call"),
        pytest.raises(RuntimeError, match=r"Timed out|closed by peer"),
    ):
        fit(Model(), callbacks=[Preempted()], default_root_dir=folder, cluster=slurm(rank))


def test_a_requeue_writes_its_checkpoint_while_another_rank_is_in_backward(ranks, tmp_path):
    ranks(2, _preempted, tmp_path)
    ranks.close()
    assert [len(said) for said, _ in ranks(2, _continue, tmp_path / "hpc_ckpt_1.ckpt")] == [1, 1]


def _not_preempted(rank, folder, handler):
    def set_handler(*_):
        if rank == 0:
            signal.signal(signal.SIGUSR1, print)

    if handler == "the script's, set early":
        set_handler()
    late = [LambdaCallback(on_train_start=set_handler)] if handler == "the script's, set late" else []
    try:
        trainer = fit(Model(), 1, [*late, ModelCheckpoint(folder, "during")], cluster=slurm(rank))
        trainer.save_checkpoint(folder / "after.ckpt")
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)


@pytest.mark.parametrize("handler", ["Lightning's", "the script's, set early", "the script's, set late"])
def test_other_checkpoints_under_slurm_hold_every_ranks_shifts(ranks, tmp_path, handler):
    ranks(2, _not_preempted, tmp_path, handler)
    for name in ("during", "after"):
        assert (
            len(torch.load(tmp_path / f"{name}.ckpt", weights_only=True)["torch_acgd"]["hook"]["ranks"]) == 2
        )


def _fabric(rank, precision):
    fabric = L.Fabric(
        accelerator="cpu", devices=2, strategy="ddp", plugins=[RunningRanks()], precision=precision
    )
    fabric.launch()
    net = mlp()
    model, optimizer = fabric.setup(net, ADIANA(net.parameters(), lr=0.01, compressor="rotated:4"))
    state = torch_acgd.register(model, optimizer)
    for step in range(5):
        optimizer.zero_grad()
        fabric.backward(loss_at(model, step, rank))
        optimizer.step()
    twin = DDP(mlp())
    twin_optimizer = ADIANA(twin.parameters(), lr=0.01, compressor="rotated:4")
    torch_acgd.register(twin, twin_optimizer)
    train(twin, twin_optimizer, range(5), rank)
    with optimizer.evaluating(), twin_optimizer.evaluating():
        error = squared_error(flat(model.parameters()), flat(twin.parameters()))
    assert (state.stats.compressor, state.stats.steps) == ("rotated:4", 5)
    return error, flat(model.parameters())


@pytest.mark.parametrize(("precision", "most"), [("32-true", 0), ("bf16-mixed", 1e-4)])
def test_fabric_trains_as_a_plain_loop_does(ranks, precision, most):
    errors, weights = zip(*ranks(2, _fabric, precision), strict=True)
    assert max(errors) <= most and all_equal(weights)
