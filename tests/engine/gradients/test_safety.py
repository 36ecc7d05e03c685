"""Jobs that an even spread of the error silently spoils. Each trains beside plain DDP."""

import itertools
import warnings

import pytest
import torch
import torch.distributed as dist
from models import SHIFTED
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cosine_similarity, cross_entropy
from torch.nn.parallel import DistributedDataParallel as DDP
from transformers import BertConfig, BertModel

import torch_acgd
from torch_acgd import compressors
from torch_acgd.cli.benchmarks import tasks
from torch_acgd.cli.benchmarks.data import load_text
from torch_acgd.cli.benchmarks.models import PooledClassifier
from torch_acgd.cli.benchmarks.recipes import Recipe
from torch_acgd.cli.benchmarks.training import batches, train

# Two ranks exchange by all-gather, and three in two stages.
two_and_three = pytest.mark.parametrize("size", [2, 3])
PLAIN = "plain DDP"


def wrap(model, compressor, **settings):
    ddp = DDP(model)
    return ddp, None if compressor == PLAIN else torch_acgd.register(ddp, compressor=compressor, **settings)


def step(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def factorize(rank, compressor, **settings):
    task = tasks.recommender(users=1000, items=10_000, ratings=300_000)._replace(batch_size=512)
    torch.manual_seed(0)
    model, _ = wrap(task.build(), compressor, **settings)
    items, optimizer = model.module.items.weight, torch.optim.Adagrad(model.parameters(), 0.1)
    start, unseen = items.detach().clone(), torch.ones(len(items), dtype=torch.bool)
    unseen[task.train[0][:, 1]] = False
    for pairs, ratings in itertools.islice(batches(task, seed=0), 500):
        step(optimizer, task.loss(model(pairs), ratings))
    assert unseen.sum() >= 2000
    error = task.loss(model.module(task.held_out[0]), task.held_out[1]).item()
    return error, (items != start)[unseen].any(1).sum().item()


@pytest.mark.slow_after_first
@two_and_three
def test_a_recommender_ends_as_under_plain_ddp_and_its_unseen_rows_never_move(ranks, size):
    (plain, _), (ours, moved) = (ranks(size, factorize, name)[0] for name in (PLAIN, "balanced:2"))
    assert ours < 1.05 * plain and moved == 0


def _padded(rank, compressor, dtype):
    torch.manual_seed(0)
    model, _ = wrap(nn.Embedding(100, 32, padding_idx=0, dtype=dtype), compressor)
    optimizer = torch.optim.AdamW(model.parameters(), 0.01, eps=1e-4)
    torch.manual_seed(rank)
    for _ in range(20):
        step(optimizer, (model(torch.randint(100, (300,))) - 1).square().mean())
    return model.module.weight[0].abs().max().item()


@pytest.mark.quick
@two_and_three
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_a_padding_row_stays_zero(ranks, size, dtype):
    assert ranks(size, _padded, None, dtype) == [0] * size
    assert min(ranks(size, _padded, "rotated:2", dtype)) > 0.01


def _bert(rank, compressor):
    torch.manual_seed(0)
    config = BertConfig(
        vocab_size=2000, hidden_size=384, num_hidden_layers=1, num_attention_heads=6, intermediate_size=384
    )
    model, _ = wrap(PooledClassifier(BertModel(config, add_pooling_layer=False), classes=2), compressor)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    torch.manual_seed(rank)
    for _ in range(5):
        step(optimizer, cross_entropy(model(2 * torch.randint(1000, (4, 12))), torch.randint(2, (4,))))
    tables = model.module.encoder.embeddings
    words, positions = tables.word_embeddings.weight, tables.position_embeddings.weight
    return torch.cat(
        [words[:1], words[1::2], positions[12:], tables.token_type_embeddings.weight[1:]]
    ).detach()


@two_and_three
def test_berts_unseen_rows_have_the_bits_that_plain_ddp_gives_them(ranks, size):
    assert torch.equal(*(ranks(size, _bert, name)[0] for name in (PLAIN, None)))


def _light_lines(rank, compressor, dim, shape=(64, 64)):
    """A regression in which every other row or column of the weight has a gradient a thousand times smaller."""
    torch.manual_seed(0)
    truth, layer = torch.randn(shape) / 8, nn.Linear(shape[1], shape[0], bias=False)
    weights = torch.tensor([1, 1e-3]).repeat(shape[dim] // 2).unsqueeze(1 - dim)
    layer.weight.register_hook(lambda gradient: gradient * weights)
    model, state = wrap(layer, compressor)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    torch.manual_seed(rank)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(300):
            x = torch.randn(96 // dist.get_world_size(), shape[1])
            step(optimizer, (model(x) - x @ truth.T - 0.1 * torch.randn(len(x), shape[0])).square().mean())
    error = (layer.weight - truth).square().movedim(dim, 0)[1::2].mean().item()
    return error, state and state.report().parameters[0], [str(warning.message) for warning in caught]


@pytest.mark.slow_after_first
@two_and_three
@pytest.mark.parametrize("dim", [0, 1], ids=["rows", "columns"])
@pytest.mark.parametrize("shape", [(64, 64), (250, 54)], ids=str)
def test_lightly_weighted_rows_and_columns_are_learned_as_under_plain_ddp(ranks, size, dim, shape):
    (plain, *_), (ours, row, caught) = (
        ranks(size, _light_lines, c, dim, shape)[0] for c in (PLAIN, "balanced:2")
    )
    assert ours < 1.5 * plain
    assert row.worst_error < 1 and not caught


@pytest.mark.slow_after_first
@two_and_three
@pytest.mark.parametrize("dim", [0, 1], ids=["rows", "columns"])
def test_the_report_and_one_warning_show_a_fault_that_the_mean_error_hides(ranks, size, dim):
    _, row, (warning,) = ranks(size, _light_lines, "rotated:2", dim)[0]
    assert row.error < 0.2 and row.worst_error > 100 * compressors.rotated().omega(1)
    assert "error of weight stays far above" in warning and "overrides={'weight': 'balanced:2'}" in warning


def _healthy(rank, name):
    x, y = (torch.tensor(array) for array in load_digits(return_X_y=True))
    torch.manual_seed(0)
    layers = nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10)
    model, _ = wrap(nn.Sequential(*layers), None)
    optimizer = getattr(torch.optim, name)(model.parameters(), {"Adam": 0.01, "SGD": 0.1}[name])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(600):
            rows = torch.randint(len(x), (64,))[rank::2]
            step(optimizer, cross_entropy(model(x[rows].float() / 16), y[rows]))
    return [str(warning.message) for warning in caught]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("optimizer", ["Adam", "SGD"])
def test_a_network_with_dying_units_and_a_small_head_warns_of_nothing(ranks, optimizer):
    assert ranks(2, _healthy, optimizer) == [[], []]


@pytest.fixture(scope="module")
def lora():
    """Rank 8 on the first two layers of a pretrained MiniLM, which tells whether three words are out of place."""
    task = tasks.fine_tune(load_text(None), lora_rank=8, layers=2)
    generator = torch.Generator().manual_seed(0)

    def half_garbled(passages, _):
        passages, labels = passages[:, :8].clone(), torch.arange(len(passages)) % 2
        passages[1::2, ::3] = torch.randint(2000, 30_000, passages[1::2, ::3].shape, generator=generator)
        return passages, labels

    return task._replace(train=half_garbled(*task.train), held_out=half_garbled(*task.held_out), batch_size=6)


def _cosines(rank, task):
    """Of the decoded gradient with the true one, while the model fits two batches."""
    torch.manual_seed(0)
    model, _ = wrap(task.build().eval(), **SHIFTED)
    trainable, local = [p for p in model.parameters() if p.requires_grad], {}
    for index, parameter in enumerate(trainable):
        parameter.register_hook(lambda gradient, index=index: local.update({index: gradient.clone()}))
    optimizer, cosines, sizes = torch.optim.AdamW(trainable, 3e-3), [], []
    for tokens, labels in list(itertools.islice(batches(task, seed=0), 2)) * 40:
        step(optimizer, task.loss(model(tokens), labels))
        dist.all_reduce(true := torch.cat([local[index].flatten() for index in range(len(trainable))]))
        cosines.append(cosine_similarity(true, torch.cat([p.grad.flatten() for p in trainable]), 0).item())
        sizes.append(true.norm().item())
    assert sizes[-1] < max(sizes) / 100
    return cosines


@pytest.mark.slow
@pytest.mark.xdist_group("lora")
@two_and_three
def test_loras_gradient_keeps_its_direction_as_it_shrinks(ranks, size, lora):
    cosines = ranks(size, _cosines, lora)[0]
    assert min(cosines) > 0.8


def _scores(rank, task, recipe, steps):
    return [train(task, recipe._replace(seed=seed), steps).score for seed in range(3)]


@pytest.mark.slow
@pytest.mark.xdist_group("lora")
@two_and_three
def test_loras_held_out_loss_is_plain_ddps_over_several_seeds(ranks, size, lora):
    task = lora._replace(held_out=tuple(tensor[:180] for tensor in lora.held_out))
    plain, default, two_bits = (
        torch.tensor(ranks(size, _scores, task, Recipe("AdamW", hook, 3e-3), 80)[0])
        for hook in ("fp32", "default", "balanced:2")
    )
    assert plain.max() < 0.5  # chance is 0.69
    assert (default / plain).max() < 1.05  # on every seed
    # Without the fine start, it lags by 5 to 10%.
    assert two_bits.mean() < max(1.01 * plain.mean(), plain.max())
