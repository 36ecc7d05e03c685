"""demo, quality, bench and soak, briefly, and the data that they read."""

import ast
import collections
import gzip
import http.server
import json
import math
import threading

import pytest
import torch

from torch_acgd.bench import data, forecast, micro, network, quality
from torch_acgd.bench.speed import Timing
from torch_acgd.cli import bench_tables, main

can_cap = pytest.mark.skipif(network.namespace_prefix() is None, reason=network.REQUIREMENTS)


def run(capfd, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capfd.readouterr().out)  # also shows that nothing else went to standard output


def test_demo(capfd, image_folder):
    result = run(capfd, "demo", "--data", image_folder, "--steps", 150)
    assert result["accuracy"] > 0.9 and abs(result["accuracy"] - result["baseline"]["accuracy"]) < 0.02
    assert result["ratio"] > 10 and result["identical"]


def test_idx_files_are_read_zipped_or_not_and_damage_is_named(image_folder, tmp_path):
    for path in image_folder.iterdir():
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    for folder in (image_folder, tmp_path):
        assert all(map(torch.equal, data.load_images(folder)[1:], data.digits()[1:]))
    victim = tmp_path / "t10k-labels-idx1-ubyte"
    for content in (victim.read_bytes()[:-1], b"", b"<html>", gzip.compress(victim.read_bytes())[:-9]):
        victim.write_bytes(content)
        with pytest.raises(ValueError, match="t10k-labels-idx1-ubyte is damaged"):
            data.load_images(tmp_path)


def test_without_fashion_mnist_the_digits_stand_in(monkeypatch, tmp_path, capsys):
    with http.server.HTTPServer(
        ("127.0.0.1", 0), http.server.BaseHTTPRequestHandler
    ) as server:  # refuses all
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(
            "torchvision.datasets.FashionMNIST.mirrors", [f"http://127.0.0.1:{server.server_port}/"]
        )
        monkeypatch.setattr(data, "DEBIAN_FOLDER", tmp_path / "absent")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "*")
        assert data.load_images().name == "digits"
        server.shutdown()
    assert "uses scikit-learn's 8x8 digits" in capsys.readouterr().err


def test_quality_picks_the_best_rate_and_remembers_its_runs(capfd, image_folder, tmp_path):
    cache = tmp_path / "runs.json"
    arguments = ("--data", image_folder, "--steps", 4, "--seeds", 2, "--cache", cache)
    result = run(capfd, "quality", "--studies", "cnn", "transformer", *arguments)
    runs = json.loads(cache.read_text())
    for study, sign in (("cnn", 1), ("transformer", -1)):
        for row in result[study]:
            tried = collections.defaultdict(list)
            for key, (score, _) in runs.items():
                optimizer, hook, lr = ast.literal_eval(key)[4:7]
                if (optimizer, hook) == (row["optimizer"], row["hook"]):
                    tried[lr].append(sign * score)
            finalists = [scores for scores in tried.values() if len(scores) == 2]
            assert tuple(tried) == quality.GRIDS[study] and len(finalists) == 2
            assert sorted(s[0] for s in finalists) == sorted(s[0] for s in tried.values())[-2:]
            assert [sign * score for score in row["scores"]] == tried[row["lr"]] == max(finalists, key=sum)

    winner = result["cnn"][0]["lr"]
    runs[next(key for key in runs if f"'SGD', 'fp32', {winner}, 1," in key)][0] = math.nan
    cache.write_text(json.dumps(runs))
    assert run(capfd, "quality", "--studies", "cnn", *arguments)["cnn"][0]["lr"] != winner


@can_cap
def test_bench_on_a_capped_link(capfd, tmp_path):
    arguments = ("--models", "linear-1M", "--links", "1gbit", "--repeats", 3, "--plot", tmp_path / "plot.png")
    result = run(capfd, "bench", *arguments)
    rows = {row["method"]: row for row in result["timings"]}
    assert rows["fp32"]["sent"] == pytest.approx(4.004e6, rel=0.03)
    assert rows["fp16"]["sent"] == pytest.approx(2.002e6, rel=0.03)
    assert rows["rotated:2"]["sent"] < 0.4e6 and rows["auto"]["choice"] and len(rows) == 7
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG") and "stops paying" in str(
        result["advice"]
    )


def test_bench_under_torchrun_reaches_a_target_and_gives_advice(torchrun, image_folder):
    arguments = (
        "--models",
        "resnet18",
        "--methods",
        "fp32",
        "rotated:2",
        "--repeats",
        "1",
        "--target-loss",
        "5",
    )
    output = torchrun("-m", "torch_acgd", "bench", *arguments, "--data", image_folder)
    assert "Seconds to a training loss of 5" in output and "stops paying" in output.splitlines()[-1]


def timing(method, seconds, sent=1e6):
    phases = {"encode": 0.004, "wire": 0.01, "decode": 0.006} if ":" in method else None
    return Timing("m", 1e9, method, seconds, (seconds, seconds), 5, sent, 0, phases, None, 4_000_000)


def test_advice_and_forecasts():
    ours = [timing("rotated:1", 0.100, 5e5), timing("rotated:2", 0.102)]
    assert '"rotated:2": 3.0 times' in forecast.advise([timing("fp32", 0.306), *ours], 2)
    assert "Keep plain DDP" in forecast.advise([timing("fp32", 0.101), *ours], 2)
    assert "torch's fp16" in forecast.advise([timing("fp32", 0.3), timing("fp16", 0.05), *ours], 2)
    assert forecast.break_even(ours[1], 2) == pytest.approx(8 * 15e6 / 0.01)
    assert forecast.forecast(10**9, 2.125, 1024, 1e9, 0).sent == pytest.approx(2 * 2.125e9 / 8, rel=0.3)
    runs = {n: [timing("no communication", 0.05), timing("fp32", 1, 16e6), ours[1]] for n in (2, 8)}
    assert "| 1024" in bench_tables.scaling(runs, 1e8, 2)


def test_the_kernel_suite(capfd, monkeypatch):
    monkeypatch.setattr(micro, "SIZE", 5000)
    result = run(capfd, "bench", "--suite", "kernels", "--repeats", 1)
    torch.set_num_threads(1)
    assert set(result["kernels"]["1"]) == set(micro.NAMES) and "ADIANA" in result["optimizers"]


def test_soak(capfd):
    result = run(capfd, "soak", "--steps", 120, "--kills", 1, "--ranks", 2)
    assert result["same_bits_after_kills"] and result["killed"]["restarts"] == 1
    assert result["unbroken"]["skipped"] == 2 and max(result["unbroken"]["drift"]) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("demo --compressor rotate", "Did you mean"),
        ("demo --data /nowhere", "--data /nowhere holds no"),
        ("bench --links fast", "--links cannot hold 'fast'"),
        ("bench --models resnet", "--models cannot hold"),
        ("bench --links 1gbit", "Capping a link needs"),
        ("soak --steps 5", "--steps 5"),
    ],
)
def test_mistakes_get_a_message(capsys, monkeypatch, arguments, message):
    monkeypatch.setattr(network, "namespace_prefix", lambda: None)
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_the_machines_own_loopback_is_never_capped():
    with pytest.raises(RuntimeError, match="Refusing"):
        network.cap(1e9, 2)
