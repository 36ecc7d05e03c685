"""Compiles the kernels of some formats for one architecture of NVIDIA or AMD, with no GPU, and prints a report as JSON.

    python tests/support/triton_compile.py 80 balanced:2 rotated:2 step

The jobs go through the real launch code and Triton's own binding of arguments; only the launch is left out.
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_acgd import compressors
from torch_acgd.kernels.cuda import flags, launch, passes, stepping, survey
from torch_acgd.kernels.cuda.selfcheck import spaced_plan
from torch_acgd.kernels.plan import Combining, Encoding
from torch_acgd.kernels.updates import Operands, Update


class AbsentGPU:
    def __init__(self, architecture):
        self.target = (
            GPUTarget("cuda", int(architecture), 32)
            if architecture.isdecimal()
            else GPUTarget("hip", architecture, 64)
        )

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
        places = torch.zeros(rows, plan.places_end + offset, dtype=torch.int64)[:, offset:]
        launch.encode(Encoding(plan, seed, offset, values, wire, shifts, scale, 0.5, wire[0], places))
        launch.combine(Combining(plan, seed, 0, wire, values[0], places=places[0], checksums=places[0]))
        launch.combine(Combining(plan, seed, 0, wire, values[0]))
        launch.combine(
            Combining(
                plan, seed, offset, wire, None, shifts[0], shifts, offset, 1, scale, wire[0], True, True
            )
        )


def vary_the_step(dtype):
    for count, offset in [(1, 0), (16, 1), (3, 4)]:
        x, g = torch.zeros(20)[offset:], torch.zeros(20, dtype=dtype)[offset:]
        launch.step(Update(1), [Operands(x, g)] * count, None)
        launch.step(Update(*[0.5] * len(Update._fields)), [Operands(x, g, x, x, x, x, x, g, g)] * count, x[0])


def resources(binary):
    """A thread's registers, and the bytes of its stack, which is where registers spill to."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    return {"registers": registers, "stack": stack, "shared": binary.metadata.shared}


def describe(binary):
    if "amdgcn" in binary.asm:
        text = binary.asm["amdgcn"]
        registers, stack = (
            int(re.search(rf"\.{name}:\s+(\d+)", text)[1])
            for name in ("vgpr_count", "private_segment_fixed_size")
        )
        return {
            "kernel": binary.name,
            "registers": registers,
            "stack": stack,
            "warps": binary.metadata.num_warps,
        }
    return {
        "kernel": binary.name,
        **resources(binary),
        "warps": binary.metadata.num_warps,
        "cubin": len(binary.asm["cubin"]),
        "target": re.search(r"\.target (\w+)", binary.asm["ptx"])[1],
        "instructions": sorted(set(re.findall(r"^\s+(?:@\S+ )?([a-z][\w.]+)", binary.asm["ptx"], re.M))),
    }


def main(architecture, formats):
    if not architecture.isdecimal():
        launch.IS_ROCM = True
    triton.runtime.driver.set_active(AbsentGPU(architecture))
    binaries, report = {}, {}
    for kernel in (survey.survey, passes.encode, flags.refine, passes.combine, stepping.step):
        compile_only(kernel, binaries)
    for name in formats:
        for dtype in (torch.float32, torch.float16, torch.bfloat16):
            binaries.clear()
            if name == "step":
                vary_the_step(dtype)
            else:
                for sizes, joined in (([7], False), ([(50, 100), 16, 1], True)):
                    vary_everything(spaced_plan(compressors.get(name), dtype, sizes, joined))
            report[f"{name} {dtype}"] = [describe(binary) for binary in binaries.values()]
    print(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
