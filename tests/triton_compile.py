"""Compiles the kernels of some formats for one CUDA architecture, with no GPU, and prints a report as JSON.

    python tests/triton_compile.py 80 balanced:2 rotated:2

The jobs go through the real launch code and Triton's own binding of arguments; only the launch is left out.
"""

import json
import re
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_acgd import compressors
from torch_acgd.kernels.cuda import launch, passes
from torch_acgd.kernels.cuda.selfcheck import spaced_plan
from torch_acgd.kernels.plan import Combining, Encoding


class AbsentGPU:
    def __init__(self, architecture):
        self.target = GPUTarget("cuda", architecture, 32)

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0


def compile_only(kernel, binaries):
    run = kernel.run

    def instead(*args, warmup, **kwargs):
        binary = run(*args, warmup=True, **kwargs)
        binaries[binary.hash] = binary

    kernel.run = instead


def vary_everything(plan):
    """Triton would specialize on 1, on multiples of 16, on the width of an integer and on alignment."""
    for seed, rows, offset in [(0, 1, 0), (1, 2, 1), (16, 16, 4), (2**31, 3, 0), (2**63 - 1, 1, 3)]:
        values = torch.zeros(rows, plan.value_end + offset, dtype=plan.dtype)[:, offset:]
        shifts = torch.zeros(rows, plan.shift_end + offset)[:, offset:]
        wire = torch.zeros(rows, plan.payload_end + offset, dtype=torch.uint8)[:, offset:]
        scale = torch.ones(1, dtype=torch.float64 if offset else torch.float32)
        launch.encode(Encoding(plan, seed, 0, values, wire))
        findings = torch.zeros(rows, 2, 3), torch.zeros(rows, 2, dtype=torch.long)
        launch.encode(Encoding(plan, seed, offset, values, wire, shifts, scale, *findings))
        launch.combine(Combining(plan, seed, 0, wire, values[0]))
        launch.combine(
            Combining(plan, seed, offset, wire, None, shifts[0], shifts, offset, 1, scale, wire[0])
        )


def main(architecture, formats):
    triton.runtime.driver.set_active(AbsentGPU(architecture))
    binaries, report = {}, {}
    for kernel in (passes.survey, passes.encode, passes.combine):
        compile_only(kernel, binaries)
    for name in formats:
        for dtype in (torch.float32, torch.float16, torch.bfloat16):
            binaries.clear()
            for sizes in ([7], [(50, 100), 16]):
                vary_everything(spaced_plan(compressors.get(name), dtype, sizes))
            report[f"{name} {dtype}"] = [
                {
                    "kernel": binary.name,
                    "cubin": len(binary.asm["cubin"]),
                    "target": re.search(r"\.target (\w+)", binary.asm["ptx"])[1],
                    "instructions": sorted(
                        set(re.findall(r"^\s+(?:@\S+ )?([a-z][\w.]+)", binary.asm["ptx"], re.M))
                    ),
                }
                for binary in binaries.values()
            ]
    print(json.dumps(report))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
