"""The floating-point types that the package supports."""

import torch

DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type of the arithmetic, the shifts and the floats on the wire for gradients of `dtype`."""
    return torch.float64 if dtype == torch.float64 else torch.float32
