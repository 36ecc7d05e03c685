"""No trouble with the kernels' cache on disk stops a run."""

import shutil

import numba
import pytest

from torch_acgd.kernels.cpu.support import entry_point

pytestmark = pytest.mark.quick


def in_a_new_process():
    def double(x):
        return 2 * x

    return entry_point(double)


def replace_by_folder(file):
    file.unlink()
    file.mkdir()


DAMAGES = {
    "empty": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-40]),
    "zeros": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "gone": lambda file: file.unlink(),
    "a folder": replace_by_folder,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again_and_mended(folder, ending, damage):
    assert in_a_new_process()(1) == 2
    (file,) = folder.rglob(f"*.{ending}")
    DAMAGES[damage](file)
    assert in_a_new_process()(2) == 4
    assert (kernel := in_a_new_process())(3) == 6
    assert bool(kernel.stats.cache_hits) == (damage != "a folder")


def test_a_folder_that_can_no_longer_be_written(folder):
    kernel = in_a_new_process()
    shutil.rmtree(folder)
    folder.touch()
    assert kernel(1) == 2
