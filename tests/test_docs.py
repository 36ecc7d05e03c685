"""The code in the README and the manual runs, and its links lead somewhere."""

import contextlib
import dataclasses
import inspect
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest import mock

import lightning as L
import pytest
import torch
import torch.distributed as dist
from models import DDP, mlp
from sklearn.datasets import dump_svmlight_file, make_classification

import torch_acgd
from tests.integrations.test_huggingface import as_under_torchrun, trainer_for
from tests.integrations.test_lightning import Model
from torch_acgd.cli import main
from torch_acgd.cli.benchmarks import lighthouse
from torch_acgd.engine.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    f"{page.name}-{index}": code
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}

COMMANDS = [
    words
    for page in PAGES
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    for line in block.replace("\\\n", " ").splitlines()
    if (words := shlex.split(line, comments=True))
]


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


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_a_shell_command_names_a_program_and_options_that_exist(words):
    """Many take minutes or hours as they stand. test_commands.py and test_examples.py run them in small."""
    ours = next((index for index, word in enumerate(words) if word in ("torch-acgd", "torch_acgd")), None)
    if ours is not None:
        with mock.patch(f"torch_acgd.cli.{words[ours + 1]}.run", return_value=None) as run:
            assert main(words[ours + 1 :]) == 0 and run.called
    elif words[0] == "torchrun":
        script = next(index for index, word in enumerate(words) if word.endswith(".py"))
        options = {word for word in words[script:] if word.startswith("--")}
        assert options <= set(
            re.findall(r'add_argument\(\s*"(--[\w-]+)"', (ROOT / words[script]).read_text())
        )
    elif words[0] == "pip":
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert words[1] == "install" and set(re.findall(r"\w+", words[2])) <= extras.keys()
    elif words[0] == "torchft_lighthouse":
        pytest.importorskip("torchft")
        usage = subprocess.check_output([Path(sys.executable).with_name(words[0]), "--help"], text=True)
        assert all(word in usage for word in words if word.startswith("--"))
    else:
        assert words[0] == ".venv/bin/pytest" or os.access(ROOT / words[0], os.X_OK)


def test_the_reference_has_all_keywords_of_register():
    shown = re.search(r"^register\((.*?)\)", (ROOT / "docs" / "api.md").read_text(), re.DOTALL | re.MULTILINE)
    found = inspect.signature(eval(f"(lambda {shown[1]}: None)")).parameters
    keywords = {name: each.default for name, each in found.items() if each.kind is each.KEYWORD_ONLY}
    assert keywords == {field.name: field.default for field in dataclasses.fields(Settings)}


def test_the_changelog_and_the_citation_have_the_version():
    assert (
        re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1] == torch_acgd.__version__
    )
    assert f"version = {{{torch_acgd.__version__}}}" in (ROOT / "docs" / "algorithms.md").read_text()


@pytest.mark.quick
@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
