"""A ResNet-18 on Fashion-MNIST in Lightning, on all GPUs or else on two CPU ranks.

python examples/lightning_resnet.py
"""

import argparse

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision import datasets, models, transforms

from torch_acgd import ADIANA
from torch_acgd.lightning import CompressedTraining


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = models.resnet18(num_classes=10)
        self.net.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)  # grey images

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        accuracy = (self.net(batch[0]).argmax(1) == batch[1]).float().mean()
        self.log("accuracy", accuracy, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> dict:
        optimizer = ADIANA(self.parameters(), lr=0.05, weight_decay=5e-4)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, self.trainer.estimated_stepping_batches
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--data", default="data", help="the folder where torchvision keeps Fashion-MNIST")
    parser.add_argument("--steps", type=int, default=500)
    args = parser.parse_args()

    # Lightning starts the other ranks in fit(), so only the first one downloads.
    transform = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.286, 0.353)])
    train = datasets.FashionMNIST(args.data, train=True, transform=transform, download=True)
    test = datasets.FashionMNIST(args.data, train=False, transform=transform)
    trainer = L.Trainer(
        accelerator="auto",
        devices="auto" if torch.accelerator.is_available() else 2,
        max_steps=args.steps,
        val_check_interval=min(args.steps, 250),
        check_val_every_n_epoch=None,
        callbacks=[CompressedTraining()],
    )
    trainer.fit(Classifier(), DataLoader(train, batch_size=64, shuffle=True), DataLoader(test, 250))
    trainer.print(f"accuracy {trainer.callback_metrics['accuracy']:.1%}")
