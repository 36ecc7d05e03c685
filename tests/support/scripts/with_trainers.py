"""It knows nothing of torch_acgd, and trains with the trainer that its argument names."""

import sys

import torch


class Net(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.Linear(64, 64), torch.nn.Tanh(), torch.nn.Linear(64, 1))

    def forward(self, x):
        return {"loss": (super().forward(x).flatten() - x[:, :3].sum(1)).square().mean()}


def with_lightning(rows):
    import lightning as L

    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def training_step(self, batch):
            return self.net(batch["x"])["loss"]

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), 0.01)

    quiet = {"enable_progress_bar": False, "logger": False}
    trainer = L.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, gradient_clip_val=1.0, **quiet
    )
    trainer.fit(module := Module(), torch.utils.data.DataLoader(rows, 16))
    return module.net


def with_the_trainer(rows):
    from transformers import Trainer, TrainingArguments

    class OwnTrainer(Trainer):
        def train(self):
            print("once")
            return super().train()

    args = TrainingArguments(
        "out", 16, num_train_epochs=2, learning_rate=0.02, use_cpu=True, ddp_backend="gloo"
    )
    (trainer := OwnTrainer(Net(), args, train_dataset=rows)).train()
    return trainer.model


def with_accelerate(rows):
    from accelerate import Accelerator

    accelerator, net = Accelerator(cpu=True, gradient_accumulation_steps=2), Net()
    loader, optimizer = torch.utils.data.DataLoader(rows, 8), torch.optim.AdamW(net.parameters(), 0.01)
    model, optimizer, loader = accelerator.prepare(net, optimizer, loader)
    for batch in [*loader, *loader]:
        with accelerator.accumulate(model):
            accelerator.backward(model(batch["x"])["loss"])
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
    accelerator.end_training()
    return net


torch.manual_seed(0)
x = torch.randn(1024, 64)
print(f"loss {globals()[sys.argv[1]]([{'x': row} for row in x])(x)['loss'].item()}\n", end="")
