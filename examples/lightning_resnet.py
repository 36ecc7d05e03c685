"""A ResNet-18 on Fashion-MNIST in Lightning, on all GPUs or else on two CPU ranks.

python examples/lightning_resnet.py
"""

import argparse

import lightning as L
import torch
import torchvision
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_acgd import ADIANA
from torch_acgd.bench.data import load_images, normalize
from torch_acgd.lightning import CompressedTraining


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = torchvision.models.resnet18(num_classes=10)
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
    parser.add_argument("--data", help="folder of Fashion-MNIST's files")
    parser.add_argument("--steps", type=int, default=500)
    args = parser.parse_args()

    data = load_images(args.data)
    train = DataLoader(TensorDataset(normalize(data.train_x), data.train_y), batch_size=64, shuffle=True)
    test = DataLoader(TensorDataset(normalize(data.test_x), data.test_y), batch_size=250)
    trainer = L.Trainer(
        accelerator="auto",
        devices="auto" if torch.accelerator.is_available() else 2,
        max_steps=args.steps,
        val_check_interval=min(args.steps, 250),
        check_val_every_n_epoch=None,
        callbacks=[CompressedTraining()],
    )
    trainer.fit(Classifier(), train, test)
    trainer.print(f"accuracy {trainer.callback_metrics['accuracy']:.1%}")
