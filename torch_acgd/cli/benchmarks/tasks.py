"""What the demo and the quality benchmark train: each task is a model, its data and a loss."""

import copy
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from . import models
from .data import Images, Text, normalize

PRETRAINED = "sentence-transformers/all-MiniLM-L6-v2"


class Task(NamedTuple):
    """The batch size is over all ranks together. `held_out` is scored by accuracy, or else by the loss."""

    name: str
    build: Callable[[], nn.Module]
    train: tuple[Tensor, Tensor]  # inputs and targets, with a row for each example
    held_out: tuple[Tensor, Tensor]
    batch_size: int
    by_accuracy: bool = False
    loss: Callable[[Tensor, Tensor], Tensor] = models.cross_entropy
    # From the targets and the number of ranks, each rank's rows. Without it, all ranks draw from all rows.
    shards: Callable[[Tensor, int], Sequence[Tensor]] | None = None


def _classify(name: str, build: Callable[[], nn.Module], images: Images) -> Task:
    train, test = (normalize(images.train_x), images.train_y), (normalize(images.test_x), images.test_y)
    return Task(f"{name} on {images.name}", build, train, test, batch_size=128, by_accuracy=True)


def cnn(images: Images) -> Task:
    return _classify("A CNN", partial(models.small_cnn, images.train_x.shape[1]), images)


def resnet(images: Images) -> Task:
    return _classify("A ResNet", models.small_resnet, images)


def large_batches(images: Images) -> Task:
    """Each batch has 4096 images, so the gradient has little noise of its own. It is scored by the loss."""
    task = _classify("An MLP on large batches", partial(models.mlp, images.train_x[0].numel()), images)
    return task._replace(batch_size=4096, by_accuracy=False)


def _predict_next(
    name: str, build: Callable[[], nn.Module], text: Text, context: int, batch_size: int
) -> Task:
    train, held_out = text.train.unfold(0, context + 1, 1), text.validation.unfold(0, context + 1, context)
    pairs = [(windows[:, :-1], windows[:, 1:]) for windows in (train, held_out)]
    return Task(f"{name} on {text.name}", build, pairs[0], pairs[1], batch_size)


def transformer(text: Text) -> Task:
    return _predict_next("A character model", partial(models.Transformer, text.symbols), text, 64, 32)


def large_transformer(text: Text) -> Task:
    """A character model of about 5.4M parameters."""
    build = partial(models.Transformer, text.symbols, context=32, width=384, layers=3)
    return _predict_next("A larger character model", build, text, 32, 16)


def tied_words(text: Text) -> Task:
    """Each word and each mark of punctuation is a token, so most rows of the embedding are rare."""
    found = re.findall(r"\w+|[^\w ]", text.string)
    vocabulary = {word: index for index, word in enumerate(sorted(set(found)))}
    tokens, split = torch.tensor([vocabulary[word] for word in found]), len(found) * 9 // 10
    words = text._replace(train=tokens[:split], validation=tokens[split:], symbols=len(vocabulary))
    build = partial(models.tied_transformer, words.symbols, 32)
    return _predict_next(f"A tied model of {words.symbols:,} words", build, words, 32, 16)


def recommender(users: int = 5000, items: int = 50_000, ratings: int = 500_000, width: int = 16) -> Task:
    """Synthetic ratings of rank 4, with noise. Ids follow Zipf's law, and a fifth of the items never occur."""
    generator = torch.Generator().manual_seed(0)
    ids, factors = [], []
    for count, occurring in ((users, users), (items, items * 4 // 5)):
        ranks = torch.multinomial(1 / torch.arange(1, occurring + 1), ratings, True, generator=generator)
        ids.append(torch.randperm(count, generator=generator)[ranks])
        factors.append(torch.randn(count, 4, generator=generator)[ids[-1]])
    pairs, split = torch.stack(ids, dim=1), ratings * 9 // 10
    scores = (factors[0] * factors[1]).sum(1) / 2 + 0.1 * torch.randn(ratings, generator=generator)
    train, held_out = (pairs[:split], scores[:split]), (pairs[split:], scores[split:])
    build = partial(models.Factorization, users, items, width)
    name = "A matrix factorization on synthetic ratings"
    return Task(name, build, train, held_out, batch_size=1024, loss=nn.functional.mse_loss)


def fine_tune(text: Text, lora_rank: int = 0, layers: int = 6) -> Task:
    """A pretrained encoder tells from which quarter of the text a passage of 24 tokens comes.

    The text is cut into stretches of 20 passages, and every tenth stretch is held out.
    """
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(PRETRAINED)
    tokens = torch.tensor(tokenizer(text.string, add_special_tokens=False, verbose=False).input_ids)
    passages = tokens.unfold(0, 24, 24)
    position = torch.arange(len(passages))
    labels, kept = position * 4 // len(passages), position // 20 % 10 > 0
    encoder = AutoModel.from_pretrained(PRETRAINED, add_pooling_layer=False, num_hidden_layers=layers)
    name = f"{'LoRA' if lora_rank else 'A full fine-tune'} of {PRETRAINED} on {text.name}"
    build = partial(_classifier, encoder, lora_rank)
    return Task(name, build, (passages[kept], labels[kept]), (passages[~kept], labels[~kept]), 16)


def _classifier(pretrained: nn.Module, lora_rank: int) -> nn.Module:
    encoder = copy.deepcopy(pretrained).train()
    if lora_rank:
        from peft import LoraConfig, inject_adapter_in_model

        config = LoraConfig(r=lora_rank, lora_alpha=2 * lora_rank, target_modules=["query", "value"])
        encoder = inject_adapter_in_model(config, encoder)
    return models.PooledClassifier(encoder, classes=4)
