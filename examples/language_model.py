"""A small character-level transformer on a text file, with adaptive ADIANA in place of AdamW.

python examples/language_model.py --text book.txt
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_acgd import ADIANA
from torch_acgd.lightning import CompressedTraining

CONTEXT, WIDTH = 64, 128


class LanguageModel(L.LightningModule):
    def __init__(self, symbols: int) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.tokens = nn.Embedding(symbols, WIDTH)
        self.positions = nn.Parameter(torch.randn(CONTEXT, WIDTH))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, dropout=0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, symbols))

    def training_step(self, windows: Tensor) -> Tensor:
        x = self.tokens(windows[:, :-1]) + self.positions
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, self.device)
        for block in self.blocks:
            x = block(x, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(x).flatten(0, 1), windows[:, 1:].flatten())

    def validation_step(self, windows: Tensor) -> None:
        self.log("loss", self.training_step(windows), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return ADIANA(self.parameters(), lr=5e-3, weight_decay=0.01, adaptive=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--text", type=Path, help="any text file (default: Python's language reference)")
    parser.add_argument("--steps", type=int, default=1000)
    args = parser.parse_args()

    text = args.text.read_bytes() if args.text else "\n".join(dict.fromkeys(topics.values())).encode()
    symbols, codes = torch.tensor(list(text)).unique(return_inverse=True)
    windows = codes.unfold(0, CONTEXT + 1, CONTEXT)
    train, validation = windows.tensor_split([len(windows) * 9 // 10])
    trainer = L.Trainer(
        accelerator="auto",
        devices="auto" if torch.accelerator.is_available() else 2,
        max_steps=args.steps,
        val_check_interval=min(args.steps, 250),
        check_val_every_n_epoch=None,
        gradient_clip_val=1.0,
        callbacks=[CompressedTraining()],
    )
    trainer.fit(LanguageModel(len(symbols)), DataLoader(train, 16, shuffle=True), DataLoader(validation, 64))
    trainer.print(f"validation loss {trainer.callback_metrics['loss']:.3f}")
