import gzip
import os
import struct
import subprocess
import sys

import pytest
import torch
from hypothesis import settings
from ranks import Ranks

from torch_acgd.bench.data import digits
from torch_acgd.bench.network import LOOPBACK

os.environ.update(GLOO_SOCKET_IFNAME=LOOPBACK, HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def ranks():
    pool = Ranks()
    yield pool
    pool.close()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def image_folder(tmp_path_factory):
    """scikit-learn's digits, in the files that Fashion-MNIST comes in."""
    folder = tmp_path_factory.mktemp("images")
    names = [
        f"{split}-{kind}-ubyte.gz" for split in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")
    ]
    for name, tensor in zip(names, digits()[1:], strict=True):
        header = struct.pack(f">{1 + tensor.dim()}I", 0x800 + tensor.dim(), *tensor.shape)
        (folder / name).write_bytes(gzip.compress(header + tensor.byte().numpy().tobytes()))
    return folder


@pytest.fixture
def torchrun(tmp_path):
    def run(*arguments):
        options = "--nproc-per-node 2 --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
        command = [sys.executable, "-m", "torch.distributed.run", *options.split(), *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
