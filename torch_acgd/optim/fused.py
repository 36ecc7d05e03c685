"""The step on a GPU, where one kernel does to all of a group's parameters what `update.apply` does in many passes."""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels import cuda, reference_is_forced
from ..kernels.updates import Operands, Update
from . import edits
from .batches import Row
from .update import Rule, apply

DEVICE_TYPE = "cuda"  # under Triton's interpreter, tests make it the CPU


def step(
    rows: list[tuple[int, Row]], lr: float | Tensor, rule_for: Callable[[float, int], Rule]
) -> list[tuple[int, Row]]:
    """Step the (step count, row) pairs that the kernel can take, and return the others.

    `rule_for` takes a learning rate and a step count. A learning rate that is on the device is not read by the host.
    """
    if reference_is_forced() or torch.compiler.is_compiling():
        return rows
    alike: dict[tuple[int, torch.device, torch.dtype], list[Row]] = defaultdict(list)
    others = []
    for count, row in rows:
        if _suits_kernel(row):
            alike[count, row["x"].device, row["g"].dtype].append(row)
        else:
            others.append((count, row))
    for (count, device, dtype), members in alike.items():
        if not cuda.works("an optimizer's step", dtype, device, lambda: _check(dtype, device)):  # noqa: B023
            others += [(count, row) for row in members]
        elif isinstance(lr, Tensor) and lr.device == device:
            _launch(rule_for(1.0, count), members, lr)
        else:
            _launch(rule_for(float(lr), count), members)
    return others


def _suits_kernel(row: Row) -> bool:
    """Whether all tensors share a shape and a dense layout. The kernel uses raw pointers and checks neither."""
    x = row["x"]
    if x.device.type != DEVICE_TYPE or x.dtype != torch.float32 or not x.numel():
        return False
    shape, device, outer_dtype = x.shape, x.device, row.get("parameter", x).dtype
    for name, tensor in row.items():
        dtype = outer_dtype if name in ("g", "parameter", "written") else torch.float32
        if tensor.dtype != dtype or tensor.shape != shape or tensor.device != device:
            return False
    layouts = (torch.contiguous_format, torch.channels_last, torch.channels_last_3d)
    return any(all(t.is_contiguous(memory_format=layout) for t in row.values()) for layout in layouts)


def _launch(rule: Rule, rows: list[Row], lr: Tensor | None = None) -> None:
    def operands(row: Row) -> Operands:
        y, w = row.get("y"), row.get("w")
        next_w = w if rule.coin else None
        if w is None or rule.coin:  # where p is always 1, y serves as w
            w = y if rule.update.x_to_w or rule.coin else None
        z, square, rounded, written = map(row.get, ("z", "square", "parameter", "written"))
        return Operands(row["x"], row["g"], y, z, square, w, next_w, rounded, written)

    cuda.step(rule.update, [operands(row) for row in rows], lr)
    torch.autograd.graph.increment_version([row.get("parameter", row["x"]) for row in rows])


def _check(dtype: torch.dtype, device: torch.device) -> None:
    """Raise unless the kernel agrees with `update.apply` on a rule that uses every field."""
    generator, names = torch.Generator("cpu").manual_seed(0), ("x", "g", "y", "z", "w", "square")
    noise = [torch.rand((6, n), generator=generator, dtype=torch.float32, device="cpu") for n in (3, 2500, 1)]
    rows = [dict(zip(names, values.to(device), strict=True)) for values in noise]
    for row in rows:
        row["g"] = row["g"].to(dtype)
        if dtype != torch.float32:
            row["parameter"] = row["x"].to(dtype)
        row["written"] = row.get("parameter", row["x"]).clone()
        row["written"][::2] += 1  # as if these entries had been edited
    x, _, y, z, w, _ = expected = [[row[name].to(torch.float32, copy=True) for row in rows] for name in names]
    batch = {name: [row[name] for row in rows] for name in rows[0]}
    edits.carry(batch | {"x": x, "y": y, "z": z, "w": w})
    rule = Rule(Update(0.1, 0.4, 0.1, 0.2, 0.3, 0.2, square_kept=0.9, square_added=0.1, eps=0.05), coin=True)
    apply(rule, dict(zip(names, expected, strict=True)))
    _launch(rule, rows)
    torch.testing.assert_close(
        [[row[name].float() for row in rows] for name in names], expected, rtol=1e-5, atol=1e-5
    )
    copies = [
        (row[name], row["x"].to(dtype)) for row in rows for name in row.keys() & {"parameter", "written"}
    ]
    if not all(torch.equal(*pair) for pair in copies):
        raise AssertionError("a parameter is not its rounded master copy")
