"""``torch-acgd solve``, and the function behind it."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.preprocessing import maxabs_scale

from torch_acgd import compressors
from torch_acgd.cli import main
from torch_acgd.logistic import METHODS, Problem, read_libsvm, solve


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("solve") / "cancer")
    features, labels = load_breast_cancer(return_X_y=True)
    dump_svmlight_file(maxabs_scale(features), labels, path, zero_based=False)
    return path


@pytest.fixture
def command(file, capsys):
    def command(*words):
        assert main(["solve", file, "--l2", "0.05", "--json", *map(str, words)]) == 0
        out, err = capsys.readouterr()
        return json.loads(out, parse_constant=pytest.fail), err

    return command


@pytest.mark.parametrize("method", METHODS)
def test_each_method_converges_and_counts_its_bits(command, method):
    compressor, bits, payload = (
        ("none", 32 * 30, 64 * 30) if method == "dcgd" else ("natural", 9 * 30, 8 * 46)
    )
    result, err = command("--method", method, "--compressor", compressor, "--workers", 5)
    assert result["converged"] and 0 <= result["objective"] - result["optimum"] <= 1e-8
    messages = result["rounds"] * (2 if method == "adiana" else 1)
    assert (result["bits_per_worker"], result["payload_bits_per_worker"]) == (
        messages * bits,
        messages * payload,
    )
    alone = method in ("cgd", "acgd")
    assert ("single-machine" in err, result["workers"]) == (alone, 1 if alone else 5)


def test_uncompressed_adiana_sends_one_message(command):
    result, _ = command("--compressor", "none")
    assert result["bits_per_worker"] == result["rounds"] * 32 * 30


@pytest.mark.quick
def test_stopping_short_is_told(command):
    result, err = command("--method", "dcgd", "--compressor", "rand_k:0.25", "--max-rounds", 205)
    assert (result["converged"], result["rounds"]) == (False, 205)
    assert "Stopped short of --tol" in err and "levels off" in err


def test_divergence_is_told_in_strict_json(command, monkeypatch):
    monkeypatch.setattr(Problem, "gradients", lambda self, x: np.full((self.workers, len(x)), np.nan))
    result, err = command()
    assert (result["converged"], result["objective"], result["rounds"]) == (False, None, 10)
    assert "diverged" in err


@pytest.mark.quick
@pytest.mark.parametrize(("name", "load"), [("w.npy", np.load), ("w.txt", np.loadtxt)])
def test_weights_and_plot_are_saved(command, file, tmp_path, name, load):
    result, _ = command("--l1", 0.01, "--weights", tmp_path / name, "--plot", tmp_path / "plot.png")
    weights = load(tmp_path / name)
    assert result["converged"] and (weights == 0).any()
    assert Problem(read_libsvm(file), l2=0.05, l1=0.01).objective(weights) == result["objective"]
    assert imread(tmp_path / "plot.png").std() > 0


def test_the_seed_fixes_the_run(command):
    first, again, other = (command("--max-rounds", 20, "--seed", seed)[0]["objective"] for seed in (1, 1, 2))
    assert first == again != other


def test_a_terminal_gets_a_progress_bar(file, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert main(["solve", file, "--l2", "0.05"]) == 0
    out, err = capsys.readouterr()
    assert "100%" in err and "converged after" in out


@pytest.mark.quick
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--workers 570", "more workers"),
        ("--workers 0", "--workers cannot be 0"),
        ("--l2 0", "strongly convex"),
        ("--l2 nan", "l2 cannot be"),
        ("--tol -1", "tol cannot be"),
        ("--method acgd --l1 0.1", "no proximal step"),
        ("--compressor naturel", "Did you mean 'natural'"),
        ("--weights no/such/folder.txt", "Cannot save"),
        ("--plot plot.doc", "End the name"),
    ],
)
def test_mistakes_are_explained(file, capsys, words, cause):
    assert main(["solve", file, "--json", *words.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and cause in err


def test_a_users_compressor_is_charged_its_payload(file):
    half = compressors.Compressor(
        lambda x, seed: x.bfloat16().view(torch.uint8), lambda payload, *_: payload.view(torch.bfloat16), 0.01
    )
    run = solve(Problem(read_libsvm(file), 3, l2=0.05), "adiana-tuned", half)
    assert run.converged and run.bits_per_worker == run.payload_bits_per_worker == run.rounds * 16 * 30


def test_the_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["example", "--plot", str(tmp_path / "plot.png")])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/compare_compressor.py"), run_name="__main__")
    out = capsys.readouterr().out
    assert "ternary" in out and "short" not in out and (tmp_path / "plot.png").exists()


@pytest.mark.quick
@pytest.mark.parametrize("scale", [1e-9, 1e-30])
def test_an_optimum_that_cannot_be_right_is_never_converged_to(tmp_path, capsys, scale):
    """The tiny feature separates the classes, so the infimum is 0. The other says nothing."""
    (file := tmp_path / "data").write_text(f"1 1:1 2:{scale}\n-1 1:1 2:{-scale}\n" * 4)
    assert main(["solve", str(file), "--l2", "0", "--method", "diana", "--max-rounds", "20", "--json"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert not result["converged"] and (result["optimum"] < 1e-8 or "f* was not found" in err)


@pytest.mark.slow
def test_running_out_of_memory_takes_one_line(tmp_path):
    """The file is within the stated limit on size, but the process may grow by only 200 MB."""
    (file := tmp_path / "wide").write_text("1 1:1 1600000:1\n-1 2:1\n" * 10)
    script = """
import resource, sys, psutil
from torch_acgd.cli import main
main(["solve", sys.argv[1], "--workers", "1", "--max-rounds", "1"])  # loads all libraries
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 200 * 2**20,) * 2)
print("capped", file=sys.stderr)
sys.exit(main(["solve", sys.argv[1]]))
"""
    done = subprocess.run([sys.executable, "-c", script, file], capture_output=True, text=True, check=False)
    last_words = done.stderr.partition("capped\n")[2]
    assert done.returncode == 2 and last_words.count("\n") == 1 and "ran out of memory" in last_words
