"""Small models and loops that several test files share."""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

import torch_acgd
from torch_acgd.comm.communicator import Communicator
from torch_acgd.comm.messages.layout import TensorSpec
from torch_acgd.comm.messages.shifts import choose_rate
from torch_acgd.comm.messages.stage import Step
from torch_acgd.comm.meter import Meter
from torch_acgd.comm.reducer import Reducer
from torch_acgd.comm.settings import CompressionSettings
from torch_acgd.kernels.bands import matrix_width

EXCHANGES = ["all_gather", "two_stage"]
SMALL_BUCKETS = {"bucket_cap_mb": 0.01}
SHIFTED = {"compressor": "balanced:2", "shift_rate": 0.05}  # for tests of the shifts


class Given(nn.Module):
    """Its gradients are its input. The parameters are used in reverse, so DDP rebuilds its buckets."""

    def __init__(self, sizes, dtype=torch.float32):
        super().__init__()
        self.weights = nn.ParameterList(torch.zeros(size, dtype=dtype) for size in sizes)

    def forward(self, gradients):
        pairs = reversed(list(zip(self.weights, gradients, strict=True)))
        return sum((w * g).sum() for w, g in pairs if g is not None)


def given(sizes, dtype=torch.float32, ddp=SMALL_BUCKETS, **settings):
    model = DDP(Given(sizes, dtype), **ddp)
    return model, torch_acgd.register(model, **settings)


def exchange(model, gradients):
    model.zero_grad()
    model(gradients).backward()
    return [p.grad for p in model.parameters()]


def reducing(tensors, compressor, how, shift_rate):
    """A function that averages such tensors, laid end to end, through a reducer without DDP."""
    specs = [TensorSpec.of(tensor, i, matrix_width(tensor.shape)) for i, tensor in enumerate(tensors)]
    settings = CompressionSettings(compressor, exchange=how)
    reducer = Reducer(specs, list(map(str, range(len(specs)))), settings, Communicator(), Meter())
    reducer.shifts = reducer.new_shifts(wanted=shift_rate > 0)
    bucket = reducer.bucket({i: sum(spec.numel for spec in specs[:i]) for i in range(len(specs))})

    def step(number, values):
        reducer.begin_step()
        result = reducer.reduce(bucket, values, values, Step(0, number, choose_rate(0.0, None, shift_rate)))
        reducer.end_step()
        result.wait()

    return step


def gradients_of(rank, sizes, dtype=torch.float32):
    generator = torch.Generator().manual_seed(100 + rank)
    return [torch.randn(size, generator=generator).to(dtype) for size in sizes]


def true_mean(sizes, dtype=torch.float32):
    per_rank = [flat(gradients_of(rank, sizes, dtype)) for rank in range(dist.get_world_size())]
    return torch.stack(per_rank).mean(0)


def flat(tensors):
    return torch.cat([tensor.detach().flatten().double() for tensor in tensors])


def squared_error(found, expected):
    return ((found.double() - expected.double()).square().sum() / expected.double().square().sum()).item()


def mlp(dtype=torch.float32):
    torch.manual_seed(0)
    layers = [
        nn.Linear(20, 96),
        nn.Tanh(),
        nn.Linear(96, 130),
        nn.Tanh(),
        nn.Linear(130, 40),
        nn.Linear(40, 1),
    ]
    return nn.Sequential(*layers).to(dtype)


def digits():
    from sklearn.datasets import load_digits

    x, y = map(torch.tensor, load_digits(return_X_y=True))
    return x.float() / 16, y


def digits_mlp(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(64, 257), nn.ReLU(), nn.Linear(257, 131), nn.ReLU(), nn.Linear(131, 10))


def fit_digits(model, optimizer, steps, batch=64):
    """The loss on all images afterwards. Torch's generator draws the batches, so it must be alike on all ranks."""
    x, y = digits()
    for _ in range(steps):
        rows = torch.randint(len(x), (batch,))[dist.get_rank() :: dist.get_world_size()]
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
    with torch.no_grad():
        return nn.functional.cross_entropy(model(x), y).item()


def tiny_mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(20, 56), nn.Tanh(), nn.Linear(56, 1))


def loss_at(model, step, rank=0):
    x = torch.randn(16, 20, generator=torch.Generator().manual_seed(1000 * rank + step))
    x = x.to((weight := next(model.parameters())).device, weight.dtype)
    return (model(x) - x[:, :3].sum(1, keepdim=True)).float().square().mean()


def train(model, optimizer, steps, rank=0):
    for step in steps:
        optimizer.zero_grad()
        loss = loss_at(model, step, rank)
        loss.backward()
        optimizer.step()
    return flat(model.parameters())


def all_equal(tensors):
    return all(torch.equal(tensor, tensors[0]) for tensor in tensors)


def ratio_of_gradients(stats):
    """Without FSDP2's all-gathers of the weights."""
    return (stats.bytes_fp32 - stats.bytes_of_weights) / (stats.bytes_sent - stats.bytes_of_weights)
