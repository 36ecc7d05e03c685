"""Shards a language model within each machine, and compresses what goes between the machines.

On each of two machines with eight GPUs:
torchrun --nnodes 2 --nproc-per-node 8 --rdzv-endpoint HOST:29500 --rdzv-backend c10d examples/lightning_hsdp.py

On one machine without a GPU, as if it were two:
torchrun --standalone --nproc-per-node 4 examples/lightning_hsdp.py --shards 2
"""

import argparse
import os

import lightning as L
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

from torch_acgd.lightning import CompressedTraining

ranks, local_ranks = int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
parser = argparse.ArgumentParser()
parser.add_argument(
    "--shards", type=int, default=local_ranks, help="the ranks that share one copy of the model"
)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--resume", help="a checkpoint's folder")
args = parser.parse_args()
SYMBOLS, CONTEXT, WIDTH = 64, 16, 128


class Counter(L.LightningModule):
    """It learns to continue a sequence that rises by a fixed step."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(SYMBOLS, WIDTH), nn.Linear(WIDTH, SYMBOLS)
        self.positions = nn.Embedding(CONTEXT, WIDTH)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, 0.0, batch_first=True) for _ in range(2)
        )

    def configure_model(self) -> None:
        shape = ranks // args.shards, args.shards
        mesh = init_device_mesh(self.device_mesh.device_type, shape, mesh_dim_names=("replicas", "shards"))
        for module in (self.embedding, self.positions, *self.blocks, self.head):
            fully_shard(module, mesh=mesh)

    def training_step(self, rows: torch.Tensor) -> torch.Tensor:
        hidden = self.embedding(rows[:, :-1]) + self.positions(torch.arange(CONTEXT, device=self.device))
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, self.device)
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        loss = nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), rows[:, 1:].flatten())
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 2e-3)


L.seed_everything(0)  # HSDP does not broadcast the first weights
starts, strides = torch.randint(SYMBOLS, (20_000, 1)), torch.randint(1, 5, (20_000, 1))
sequences = (starts + strides * torch.arange(CONTEXT + 1)) % SYMBOLS
trainer = L.Trainer(
    strategy=ModelParallelStrategy(data_parallel_size=ranks, tensor_parallel_size=1),
    devices=local_ranks,
    num_nodes=ranks // local_ranks,
    max_steps=args.steps,
    callbacks=[CompressedTraining(local_steps="auto")],
)
trainer.fit(Counter(), DataLoader(sequences, batch_size=8, shuffle=True), ckpt_path=args.resume)
