import gzip
import os
import struct
import tempfile
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import settings
from ranks import Ranks

from torch_acgd import compressors
from torch_acgd.cli.benchmarks import lighthouse
from torch_acgd.cli.benchmarks.data import digits
from torch_acgd.cli.benchmarks.network import LOOPBACK

os.environ.update(GLOO_SOCKET_IFNAME=LOOPBACK, OMP_NUM_THREADS="1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first") and not item.get_closest_marker("quick"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels(worker_id, testrun_uid):
    """Compile each CPU kernel once. Ranks then load it from the cache, where each would compile it for itself."""
    passes = {
        "encode": lambda c, dtype: c.encode(torch.ones(1, dtype=dtype), 0),
        "combine": lambda c, dtype: c.decode(torch.zeros(c.nbytes(1, dtype), dtype=torch.uint8), 1, 0, dtype),
    }
    for kernel in sorted(passes, reverse=worker_id == "gw1"):  # two of pytest's workers share the work
        with FileLock(Path(tempfile.gettempdir()) / f"torch-acgd-{testrun_uid}-{kernel}.lock"):
            for name in ("none", "rotated", "balanced", "natural", "dithering", "rand_k"):
                for dtype in (torch.float32, torch.float64):
                    passes[kernel](compressors.get(name), dtype)


@pytest.fixture(scope="session")
def ranks():
    pool = Ranks()
    yield pool
    pool.close()


@pytest.fixture
def address():
    """That of a real Lighthouse on loopback."""
    pytest.importorskip("torchft")
    with lighthouse.running(address := lighthouse.free_address(), "--heartbeat_timeout_ms", "3000"):
        yield address


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def image_folder(tmp_path_factory):
    """scikit-learn's digits in Fashion-MNIST's files: zipped as they are published, and as torchvision keeps them."""
    folder = tmp_path_factory.mktemp("images")
    (unzipped := folder / "FashionMNIST" / "raw").mkdir(parents=True)
    names = [
        f"{split}-{kind}-ubyte" for split in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")
    ]
    for name, tensor in zip(names, digits()[1:], strict=True):
        header = struct.pack(f">{1 + tensor.dim()}I", 0x800 + tensor.dim(), *tensor.shape)
        (unzipped / name).write_bytes(content := header + tensor.byte().numpy().tobytes())
        (folder / f"{name}.gz").write_bytes(gzip.compress(content))
    return folder
