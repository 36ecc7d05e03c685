"""Checks of the kernel for an optimizer's step on a given device: the CPU under the interpreter, or a GPU."""

import warnings
from unittest import mock

import torch

from torch_acgd import ACGD, ADIANA, CGD, DCGD, DIANA, prox
from torch_acgd.kernels import cuda
from torch_acgd.optim import fused

SHAPES = [(3,), (), (50, 50), (0,), (4, 3, 2, 2)]
OPTIMIZERS = {
    "ACGD": lambda params, lr: ACGD(params, lr, weight_decay=0.1),
    "ADIANA": lambda params, lr: ADIANA(params, lr, weight_decay=0.1),
    "adaptive ADIANA": lambda params, lr: ADIANA(params, lr, weight_decay=0.1, adaptive=True),
    "CGD": lambda params, lr: CGD(params, lr),
    "DIANA": lambda params, lr: DIANA(params, lr),
    "exact ACGD": lambda params, lr: ACGD.from_theory(params, L=4.0),
    "exact ADIANA": lambda params, lr: ADIANA.from_theory(params, L=4.0, mu=0.1, compressor="rand_k:0.5"),
    "exact DCGD": lambda params, lr: DCGD.from_theory(params, L=4.0),
    "ADIANA with a prox": lambda params, lr: ADIANA(params, lr, prox=prox.l1(0.1)),
}


def trained(
    device, name, on_kernel, dtype=torch.float32, lr=0.05, shapes=SHAPES, steps=6, carries_edits=True
):
    """The parameters and the state after some steps on a quadratic. The first parameter misses one of them.

    Before the fifth step, the weights are clipped.
    """
    generator = torch.Generator().manual_seed(0)
    params = [torch.randn(shape, generator=generator).to(device, dtype) for shape in shapes]
    params = [
        (p.to(memory_format=torch.channels_last) if p.dim() == 4 else p).requires_grad_() for p in params
    ]
    optimizer = OPTIMIZERS[name](params, lr)
    optimizer.carries_edits = carries_edits

    def closure():
        optimizer.zero_grad()
        # With 16 bits, a gradient that depended on the weights would magnify a difference in the last bit.
        used = params[step == 2 and "exact" not in name :]
        loss = sum(
            (p - 1).square().sum() if dtype == torch.float32 else (p * (step - 1.5)).sum() for p in used
        )
        loss.backward()
        return loss

    with mock.patch.object(fused, "DEVICE_TYPE", torch.device(device).type if on_kernel else "none"):
        for step in range(steps):
            for p in params if step == 4 else ():
                p.data.clamp_(-0.5, 0.5)
            optimizer.step(closure)
    return params, list(optimizer.state_dict()["state"].values())


def _compare(device, name, launches, **settings):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "torch_acgd.*Triton")
        trained(device, name, True, **settings, steps=1)  # the check on first use
        with mock.patch.object(cuda, "step", wraps=cuda.step) as step:
            found = trained(device, name, True, **settings)
    torch.testing.assert_close(found, trained(device, name, False, **settings))
    assert step.call_count == launches


def one_launch_does_what_the_rules_do(device, name, dtype):
    # A parameter that has missed a step has a count of its own from then on, and so a launch of its own.
    _compare(device, name, 6 if "exact" in name else 9, dtype=dtype)


def the_learning_rate_may_be_on_the_device(device, name):
    _compare(device, name, 9, lr=torch.tensor(0.05, device=device))


def fp64_and_a_prox_are_left_to_the_rules(device):
    _compare(device, "ADIANA", 0, dtype=torch.float64)
    _compare(device, "ADIANA with a prox", 0)


def words_moved(carries_edits):
    """How many 32-bit words the interpreter loads and stores for each parameter, in a step of adaptive ADIANA."""
    from triton.runtime.interpreter import interpreter_builder as builder

    def moved(numel):
        with (
            mock.patch.object(builder, "create_masked_load", wraps=builder.create_masked_load) as loads,
            mock.patch.object(builder, "create_masked_store", wraps=builder.create_masked_store) as stores,
        ):
            trained("cpu", "adaptive ADIANA", True, shapes=[(numel,)], steps=2, carries_edits=carries_edits)
        masks = [call.args[1] for call in loads.call_args_list] + [c.args[2] for c in stores.call_args_list]
        return sum(int(mask.data.sum()) for mask in masks)

    moved(1)  # the check on first use
    return (moved(1000) - moved(500)) / 500 / 2  # both are one tile, so the reads of the table cancel


ON_ANY_DEVICE = [
    *((one_launch_does_what_the_rules_do, name, torch.float32) for name in OPTIMIZERS if "prox" not in name),
    (one_launch_does_what_the_rules_do, "adaptive ADIANA", torch.bfloat16),
    (one_launch_does_what_the_rules_do, "ACGD", torch.float16),
    (one_launch_does_what_the_rules_do, "CGD", torch.bfloat16),
    *(
        (the_learning_rate_may_be_on_the_device, name)
        for name in ("ACGD", "ADIANA", "adaptive ADIANA", "CGD")
    ),
    (fp64_and_a_prox_are_left_to_the_rules,),
]
