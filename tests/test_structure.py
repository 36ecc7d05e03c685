"""The rules that docs/architecture.md states about the source code."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import pytest

from torch_acgd.comm.exchanges import EXCHANGES

pytestmark = pytest.mark.quick
ROOT = Path(__file__).parents[1]
FILES = sorted((ROOT / "torch_acgd").rglob("*.py"))
# A folder imports only from those before it in this list, and from itself.
FOLDERS = ["utils", "kernels", "compressors", "comm", "optim", "engine", "integrations", "logistic", "cli"]
COLLECTIVES = r"dist\.(all_\w+|broadcast\w*|gather\w*|reduce\w*|scatter\w*|i?send|i?recv|barrier)\b"


def name_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


TREES = {name_of(file): ast.parse(file.read_text()) for file in FILES}
PACKAGES = {name_of(file) for file in FILES if file.stem == "__init__"}


def imports(tree, package):
    """Every module that `tree` imports, be it at the top, in a function or only for type checking."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield (
                    full
                    if (full := f"{base}.{alias.name}") in TREES or base.split(".")[0] != "torch_acgd"
                    else base
                )


def import_graph(trees):
    graph = {}
    for name, tree in trees.items():
        package = name if name in PACKAGES else name.rpartition(".")[0]
        graph[name] = {module for module in imports(tree, package) if module in trees}
    return graph


def part(module):
    return [*module.split("."), "__init__"][1]


def test_imports_point_one_way():
    graph = import_graph(TREES)
    graphlib.TopologicalSorter(graph).prepare()  # raises if there is a circle
    between = [(a, b) for a in graph for b in graph[a] if part(a) in FOLDERS and part(b) in FOLDERS]
    assert [(a, b) for a, b in between if FOLDERS.index(part(b)) > FOLDERS.index(part(a))] == []


def test_the_top_level_holds_only_what_users_import():
    public = {"__init__", "__main__", "prox", "lightning", "huggingface"}
    assert set(map(part, TREES)) == {*FOLDERS, *public}


@pytest.mark.parametrize(
    "code",
    [
        "def f():\n    from .base import Group",
        "if TYPE_CHECKING:\n    from . import base",
        "import torch_acgd.optim.adiana",
    ],
)
def test_a_circle_would_be_found(code):
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(
            import_graph(TREES | {"torch_acgd.optim.saved": ast.parse(code)})
        ).prepare()


@pytest.mark.parametrize(
    ("folder", "pattern"),
    [
        ("comm", r"ddp|fsdp|parallel|optim"),
        ("comm.replicas", r"pickle|checkpointing"),
        ("engine.gradients", r"torch\.optim\b|\.rounds\b"),
        ("engine.policy", r"^(torch|time)\b|\.gradients\b|\.rounds\b"),
    ],
)
def test_a_part_does_not_import_what_it_must_not_know(folder, pattern):
    names = [name for name in TREES if name.startswith(f"torch_acgd.{folder}.") and name not in PACKAGES]
    found = {module for name in names for module in imports(TREES[name], name.rpartition(".")[0])}
    assert found and not [module for module in found if re.search(pattern, module)]


def test_every_collective_goes_through_the_communicator():
    callers = {name for name, tree in TREES.items() if re.search(COLLECTIVES, ast.unparse(tree))}
    assert {name for name in callers if part(name) != "cli"} == {"torch_acgd.comm.communicator"}


def test_no_code_outside_an_exchange_spells_its_name():
    names = {*EXCHANGES, "reduce_scatter", "all_reduce"}
    for module, tree in TREES.items():
        strings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert ".exchanges" in module or not strings & names, module


def test_only_compat_uses_private_names_of_other_packages():
    nodes = {name: list(ast.walk(tree)) for name, tree in TREES.items() if name != "torch_acgd.utils.compat"}
    ours = {"_replace", "_asdict", "_fields", "_make"}  # a named tuple's public methods
    for node in (node for found in nodes.values() for node in found):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            ours.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            ours.add(node.id)
        elif (
            isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and ast.unparse(node.value) == "self"
        ):
            ours.add(node.attr)
    ours |= {"_workers", "_of_", "_seconds"}  # parts of keys
    for module, found in nodes.items():
        used = {node.attr for node in found if isinstance(node, ast.Attribute)}
        used |= {
            node.value for node in found if isinstance(node, ast.Constant) and isinstance(node.value, str)
        }
        used |= {word for name in imports(TREES[module], module) for word in name.split(".")}
        assert {name for name in used if re.fullmatch(r"_[a-z]\w*", name)} <= ours, module


@pytest.mark.parametrize("file", sorted((ROOT / "examples").glob("*.py")), ids=lambda file: file.name)
def test_examples_use_only_the_public_api(file):
    public = {"torch_acgd", "torch_acgd.compressors", "torch_acgd.lightning", "torch_acgd.logistic"}
    public |= {"torch_acgd.huggingface"}
    found = {name for name in imports(ast.parse(file.read_text()), None) if name.startswith("torch_acgd")}
    assert found and found <= public
