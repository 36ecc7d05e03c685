"""Plug in a new compressor, and compare it with the paper's on logistic regression.

    python examples/compare_compressor.py [LIBSVM_FILE] [--plot comparison.png]

Without a file, it tells odd digits from even ones in scikit-learn's bundled images.
"""

import argparse

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor

from torch_acgd.compressors import Compressor
from torch_acgd.logistic import Dataset, Problem, plot_runs, read_libsvm, solve


def encode(x: Tensor, seed: int) -> Tensor:
    """Round each value at random to 0 or to +-max|x|: one fp32 scale, then two bits a value."""
    values = x.numpy()
    scale = np.abs(values).max(keepdims=True).astype(np.float32)
    kept = np.random.default_rng(seed).random(len(values)) * scale < np.abs(values)
    return torch.from_numpy(np.concatenate([scale.view(np.uint8), np.packbits([kept, values < 0])]))


def decode(payload: Tensor, numel: int, seed: int) -> Tensor:
    data = payload.numpy()
    kept, negative = np.unpackbits(data[4:], count=2 * numel).reshape(2, numel)
    return torch.from_numpy(data[:4].view(np.float32) * kept * (1.0 - 2.0 * negative))


# The variance is max|x| |x|_1 - |x|^2, which is at most (sqrt(d) - 1)/2 times |x|^2.
ternary = Compressor(encode, decode, omega=lambda d: (d**0.5 - 1) / 2, name="ternary")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare a new compressor with the paper's.")
    parser.add_argument("file", nargs="?", help="a two-class LIBSVM file")
    parser.add_argument("--plot", default="comparison.png")
    args = parser.parse_args()
    if args.file:
        data = read_libsvm(args.file)
    else:
        images, digits = load_digits(return_X_y=True)
        data = Dataset.from_arrays(images / 16, digits % 2)

    problem = Problem(data, workers=10, l2=1e-2)
    runs = [
        solve(problem, "adiana-tuned", c) for c in ("none", "rand_k:0.25", "natural", "dithering", ternary)
    ]
    for run in runs:
        ending = "" if run.converged else ", and stopped short"
        print(f"{run.compressor:12} {run.rounds:5} rounds {run.bits_per_worker:10,} bits a worker{ending}")
    plot_runs(runs, args.plot)


if __name__ == "__main__":
    main()
