"""The code in the README and the manual runs, and its links lead somewhere."""

import contextlib
import re
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.distributed as dist
from models import DDP, mlp
from sklearn.datasets import dump_svmlight_file, make_classification
from test_huggingface import as_under_torchrun, trainer_for
from test_lightning import Model

import torch_acgd
from torch_acgd.bench import lighthouse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    f"{page.name}-{index}": code
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


def _run(rank, code, folder):
    """A block may use what a reader's script would have."""
    names = {
        **{"torch": torch, "dist": dist, "torch_acgd": torch_acgd, "ADIANA": torch_acgd.ADIANA, "L": L},
        **{"DistributedDataParallel": DDP, "device": torch.device("cpu"), "net": mlp(), "module": Model()},
        **{"loader": [(torch.randn(4, 20), torch.randn(4, 1))] * 2, "loss_fn": torch.nn.functional.mse_loss},
        "validate": lambda model: model(torch.zeros(20)),
        "model": DDP(mlp()) if rank is not None else None,
    }
    if "Accelerator" in code:
        as_under_torchrun(rank)
    if "compress(trainer" in code:
        names["trainer"] = trainer_for(rank, folder)
    with contextlib.chdir(folder), contextlib.ExitStack() as stack:
        if "lighthouse" in code:
            names["address"] = lighthouse.free_address()
            stack.enter_context(lighthouse.running(names["address"]))
        exec(code, names)


@pytest.mark.parametrize("code", BLOCKS.values(), ids=BLOCKS)
def test_code_runs(ranks, tmp_path, code):
    dump_svmlight_file(*make_classification(100, random_state=0), str(tmp_path / "a5a"))  # a stand-in
    if "lighthouse" in code:
        pytest.importorskip("torchft")
    if "register" in code or "compress(" in code:
        ranks(4 if "node_size" in code else 2, _run, code, tmp_path)
    else:
        _run(None, code, tmp_path)


@pytest.mark.quick
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
