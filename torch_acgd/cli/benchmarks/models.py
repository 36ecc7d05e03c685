"""The models that are trained and timed."""

from typing import Any

import torch
from torch import Tensor, nn


def small_cnn(side: int = 28) -> nn.Module:
    """About 207,000 parameters on Fashion-MNIST."""
    model = nn.Sequential()
    for inputs, outputs in ((1, 16), (16, 32)):
        model.extend([nn.Conv2d(inputs, outputs, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()])
    model.extend([nn.Flatten(), nn.Linear(32 * (side // 4) ** 2, 128), nn.ReLU(), nn.Linear(128, 10)])
    return model.to(memory_format=torch.channels_last)


def mlp(inputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10)
    )


def tanh_stack(layers: int) -> nn.Module:
    """Each layer has a million parameters."""
    return nn.Sequential(*(nn.Sequential(nn.Linear(1000, 1000), nn.Tanh()) for _ in range(layers)))


def resnet18() -> nn.Module:
    from torchvision.models import resnet18

    return resnet18(num_classes=10)


def resnet18_on_grey() -> nn.Module:
    """A ResNet-18 that takes grey images of any size."""
    model = resnet18()
    model.register_forward_pre_hook(lambda _, x: nn.functional.interpolate(x[0], 32).expand(-1, 3, -1, -1))
    return model


def small_resnet() -> nn.Module:
    """Three of torchvision's residual blocks, with BatchNorm: about 309,000 parameters."""
    from torchvision.models.resnet import BasicBlock, conv1x1

    model = nn.Sequential(
        nn.Conv2d(1, 32, 4, 3, 1, bias=False), nn.BatchNorm2d(32), nn.ReLU(), BasicBlock(32, 32)
    )
    for width in (64, 128):
        shortcut = nn.Sequential(conv1x1(width // 2, width, 2), nn.BatchNorm2d(width))
        model.append(BasicBlock(width // 2, width, 2, shortcut))
    model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 10)])
    return model.to(memory_format=torch.channels_last)


class Transformer(nn.Module):
    """A causal language model."""

    def __init__(self, symbols: int, context: int = 64, width: int = 64, layers: int = 2) -> None:
        super().__init__()
        self.tokens = nn.Embedding(symbols, width)
        self.positions = nn.Parameter(torch.randn(context, width))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, dropout=0.0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, symbols))

    def forward(self, tokens: Tensor) -> Tensor:
        length = tokens.shape[1]
        mask = nn.Transformer.generate_square_subsequent_mask(length, tokens.device)
        x = self.tokens(tokens) + self.positions[:length]
        for block in self.blocks:
            x = block(x, mask, is_causal=True)
        return self.head(x)


def tied_transformer(symbols: int, context: int) -> nn.Module:
    """A transformer whose embedding is tied to its output layer and starts small, as in GPT-2."""
    model = Transformer(symbols, context)
    model.head[1].weight = model.tokens.weight
    for table in (model.tokens.weight, model.positions):
        nn.init.normal_(table, std=0.02)
    return model


class Factorization(nn.Module):
    """Predicts the rating for each row of (user, item)."""

    def __init__(self, users: int, items: int, width: int) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(users, width), nn.Embedding(items, width)
        for table in self.parameters():
            nn.init.normal_(table, std=0.1)

    def forward(self, pairs: Tensor) -> Tensor:
        return (self.users(pairs[:, 0]) * self.items(pairs[:, 1])).sum(1)


class PooledClassifier(nn.Module):
    """A linear layer on the mean of the outputs of a Hugging Face encoder."""

    def __init__(self, encoder: Any, classes: int) -> None:
        super().__init__()
        self.encoder, self.head = encoder, nn.Linear(encoder.config.hidden_size, classes)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.encoder(tokens).last_hidden_state.mean(1))


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.cross_entropy(logits.flatten(0, -2), labels.flatten())
