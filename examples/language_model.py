"""A small character-level transformer on a text file, with adaptive ADIANA in place of AdamW.

python examples/language_model.py --text book.txt
"""

import argparse

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_acgd import ADIANA
from torch_acgd.bench.data import load_text
from torch_acgd.bench.models import Transformer, cross_entropy
from torch_acgd.lightning import CompressedTraining

CONTEXT = 64


class LanguageModel(L.LightningModule):
    def __init__(self, symbols: int) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.net = Transformer(symbols, CONTEXT, width=128)

    def training_step(self, windows: Tensor) -> Tensor:
        return cross_entropy(self.net(windows[:, :-1]), windows[:, 1:])

    def validation_step(self, windows: Tensor) -> None:
        self.log("loss", self.training_step(windows), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return ADIANA(self.parameters(), lr=5e-3, weight_decay=0.01, adaptive=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--text", help="any text file (default: Python's language reference)")
    parser.add_argument("--steps", type=int, default=1000)
    args = parser.parse_args()

    text = load_text(args.text)
    train, validation = (part.unfold(0, CONTEXT + 1, CONTEXT) for part in (text.train, text.validation))
    trainer = L.Trainer(
        accelerator="auto",
        devices="auto" if torch.accelerator.is_available() else 2,
        max_steps=args.steps,
        val_check_interval=min(args.steps, 250),
        check_val_every_n_epoch=None,
        gradient_clip_val=1.0,
        callbacks=[CompressedTraining()],
    )
    trainer.fit(LanguageModel(text.symbols), DataLoader(train, 16, shuffle=True), DataLoader(validation, 64))
    trainer.print(f"validation loss {trainer.callback_metrics['loss']:.3f}")
