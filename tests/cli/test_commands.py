"""demo, quality, bench and soak, briefly, and the data that they read."""

import ast
import collections
import contextlib
import functools
import gzip
import hashlib
import http.server
import json
import math
import os
import shutil
import subprocess
import sys
import threading
import time
from unittest import mock

import pytest
import torch

from torch_acgd.cli import main
from torch_acgd.cli.benchmarks import (
    advice,
    data,
    links,
    micro,
    network,
    quality,
    replica_soak,
    rounds,
    scaling,
    soak,
    steps,
    target,
    tasks,
    whole_runs,
)
from torch_acgd.cli.benchmarks.launch import launch
from torch_acgd.cli.benchmarks.models import small_cnn
from torch_acgd.cli.benchmarks.recipes import Recipe
from torch_acgd.cli.benchmarks.speed import Timing
from torch_acgd.cli.benchmarks.training import train

can_cap = pytest.mark.skipif(network.namespace_prefix() is None, reason=network.REQUIREMENTS)
quick = pytest.mark.quick


def run(capfd, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capfd.readouterr().out)  # also shows that nothing else went to standard output


def _call(rank, function, *args):
    return function(*args)


@pytest.fixture
def on_shared_ranks(monkeypatch, ranks):
    """Runs a command's jobs on the tests' own ranks, which saves starting new ones. Other tests cover `launch`."""

    def launch(function, size, *args, isolated=False):
        return ranks(size, _call, function, *args)[0]

    for command in ("demo", "quality"):
        monkeypatch.setattr(f"torch_acgd.cli.{command}.launch", launch)


@quick
def test_the_demo_prints_its_table(capfd, image_folder, on_shared_ranks):
    assert main(["demo", "--data", str(image_folder), "--steps", "20"]) == 0
    _, _, baseline, ours, adiana, local, _, verdict, _ = capfd.readouterr().out.splitlines()
    assert "SGD, default" in ours and "ADIANA with shifts" in adiana and "local_steps=2" in local
    sizes = [float(row.split("|")[3]) for row in (baseline, ours)]
    parameters = sum(p.numel() for p in small_cnn(8).parameters())
    assert sizes[0] == pytest.approx(2 * 20 * 4 * parameters / 1e6, abs=0.05) and sizes[1] < sizes[0] / 5
    assert verdict.endswith("The replicas are bit-identical.")


@pytest.mark.slow
def test_demo(capfd, image_folder):
    result = run(capfd, "demo", "--data", image_folder, "--steps", 600)  # two thirds of them at 2 bits
    for each in (result, result["adiana"]):
        assert each["accuracy"] > 0.9 and abs(each["accuracy"] - result["baseline"]["accuracy"]) < 0.02
    assert result["ratio"] > 9 and result["identical"]
    local = result["local_steps"]
    assert (
        local["accuracy"] > result["baseline"]["accuracy"] - 0.02
        and local["ratio"] > 20
        and local["identical"]
    )


@quick
def test_idx_files_are_read_zipped_or_not_and_damage_is_named(image_folder, tmp_path):
    for path in image_folder.glob("*.gz"):
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    for folder in (image_folder, tmp_path):
        assert all(map(torch.equal, data.load_images(folder)[1:], data.digits()[1:]))
    victim = tmp_path / "t10k-labels-idx1-ubyte"
    for content in (victim.read_bytes()[:-1], b"", b"<html>", gzip.compress(victim.read_bytes())[:-9]):
        victim.write_bytes(content)
        with pytest.raises(ValueError, match="t10k-labels-idx1-ubyte is damaged"):
            data.load_images(tmp_path)


@quick
@pytest.mark.parametrize("damaged", [False, True])
def test_a_download_is_checked_and_kept(monkeypatch, tmp_path, image_folder, damaged):
    sums = [(path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in image_folder.glob("*.gz")]
    sums[-1] = (sums[-1][0], "0" * 32) if damaged else sums[-1]
    monkeypatch.setattr("torchvision.datasets.FashionMNIST.resources", sums)
    monkeypatch.setattr(data, "DEBIAN_FOLDER", tmp_path / "absent")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "*")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=image_folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(
            "torchvision.datasets.FashionMNIST.mirrors", [f"http://127.0.0.1:{server.server_port}/"]
        )
        with pytest.raises(OSError, match="MD5 hash") if damaged else contextlib.nullcontext():
            data.load_images()
        server.shutdown()
    assert damaged or all(map(torch.equal, data.load_images()[1:], data.digits()[1:]))  # without the server
    assert len(list(tmp_path.rglob("*.gz"))) == (3 if damaged else 4)


@quick
def test_an_unzipped_cache_is_read_and_its_damage_is_named(monkeypatch, tmp_path, image_folder):
    cache = shutil.copytree(image_folder / "FashionMNIST", tmp_path / "torch-acgd" / "FashionMNIST")
    monkeypatch.setattr(data, "DEBIAN_FOLDER", tmp_path / "absent")
    monkeypatch.setattr("torchvision.datasets.FashionMNIST.mirrors", [])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert data.load_images().name == "Fashion-MNIST"
    (cache / "raw" / "t10k-labels-idx1-ubyte").write_bytes(b"")
    with pytest.raises(ValueError, match="t10k-labels-idx1-ubyte is damaged"):
        data.load_images()


@quick
def test_missing_images_are_an_error_that_says_where_to_get_them(monkeypatch, tmp_path, capsys):
    refuses_all = http.server.BaseHTTPRequestHandler
    with http.server.HTTPServer(("127.0.0.1", 0), refuses_all) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(
            "torchvision.datasets.FashionMNIST.mirrors", [f"http://127.0.0.1:{server.server_port}/"]
        )
        monkeypatch.setattr(data, "DEBIAN_FOLDER", tmp_path / "absent")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "*")
        assert main(["demo"]) == 2
        server.shutdown()
    assert "Install Debian's dataset-fashion-mnist, or pass --data" in capsys.readouterr().err


@pytest.mark.slow
def test_quality_picks_the_best_rate_and_remembers_its_runs(capfd, image_folder, tmp_path, on_shared_ranks):
    cache = tmp_path / "runs.json"
    arguments = ("--data", image_folder, "--steps", 4, "--seeds", 2, "--cache", cache)
    result = run(capfd, "quality", "--studies", "cnn", "transformer", *arguments)
    runs = json.loads(cache.read_text())
    for study, task, sign in (("cnn", "A CNN", 1), ("transformer", "A character model", -1)):
        baseline, tried = result[study][0], collections.defaultdict(list)
        for key, (score, _) in runs.items():
            name, _, _, _, _, hook, lr, *_ = ast.literal_eval(key)
            if name.startswith(task) and hook == "fp32":
                tried[lr].append(sign * score)
        finalists = [scores for scores in tried.values() if len(scores) == 2]
        assert tuple(tried) == quality.JOBS[study].rates and len(finalists) == 2
        assert sorted(s[0] for s in finalists) == sorted(s[0] for s in tried.values())[-2:]
        assert [sign * s for s in baseline["scores"]] == tried[baseline["lr"]] == max(finalists, key=sum)
        assert {(row["lr"], len(row["scores"])) for row in result[study]} == {(baseline["lr"], 2)}

    winner = result["cnn"][0]["lr"]
    runs[next(key for key in runs if f"'SGD', 'fp32', {winner}, 1," in key)][0] = math.nan
    cache.write_text(json.dumps(runs))
    assert run(capfd, "quality", "--studies", "cnn", *arguments)["cnn"][0]["lr"] != winner


def _briefly(rank, task):
    plain, ours = (train(task, Recipe("AdamW", hook, 1e-4), steps=2) for hook in ("fp32", "balanced:2"))
    assert ours.identical and ours.score == pytest.approx(plain.score, abs=0.07)
    return plain.message_bytes / ours.message_bytes


@pytest.mark.slow_after_first
@pytest.mark.parametrize("job", quality.JOBS)
def test_each_quality_task_trains_on_a_tenth_of_the_bytes(ranks, image_folder, job):
    task = quality.JOBS[job].load(image_folder, None)
    task = task._replace(held_out=tuple(tensor[:32] for tensor in task.held_out))
    assert ranks(2, _briefly, task)[0] > 10


@quick
def test_quality_prints_each_method_against_the_baseline(capfd, monkeypatch):
    rows = [
        quality.Row(Recipe("AdamW", "fp32", 0.02), [1.9, 2.1], 1000),
        quality.Row(Recipe("AdamW", "rotated:2", 0.04, shift_rate=0), [2.0, 2.2], 80),
    ]
    monkeypatch.setattr("torch_acgd.cli.quality.launch", lambda *job, isolated: rows)
    assert main(["quality", "--studies", "transformer"]) == 0
    cells = [cell.strip() for cell in capfd.readouterr().out.splitlines()[-1].split("|")[1:-1]]
    assert cells == ["AdamW", "rotated:2, shift_rate=0", "0.04", "2.100 (2.000 to 2.200)", "+5.0%", "12.5"]


def _best_rate(rank, images):
    study = quality.Study("cnn", 2, [Recipe("SGD", "fp32")])
    job = quality.JOBS["cnn"]._replace(rates=(1e-6, 0.1, 1e6))
    with mock.patch.dict(quality.STUDIES, one=study), mock.patch.dict(quality.JOBS, cnn=job):
        return quality.run_study("one", tasks.cnn(images), 12, 1, None, None)


@quick
def test_a_study_finds_the_only_rate_that_learns(ranks):
    (row,) = ranks(2, _best_rate, data.digits())[0]
    assert row.recipe.lr == 0.1 and row.scores[0] > 0.2


@pytest.mark.slow
@can_cap
def test_bench_on_a_capped_link(capfd, tmp_path):
    arguments = ("--models", "linear-1M", "--links", "1gbit", "--repeats", 3, "--plot", tmp_path / "plot.png")
    result = run(capfd, "bench", *arguments)
    rows = {row["method"]: row for row in result["timings"]}
    assert rows["fp32"]["sent"] == pytest.approx(4.004e6, rel=0.03)
    assert rows["fp16"]["sent"] == pytest.approx(2.002e6, rel=0.03)
    for name in ("fp32", "fp16", "powersgd", "balanced:2"):  # the system also counts headers
        assert rows[name]["counted"] == pytest.approx(rows[name]["sent"], rel=0.03, abs=5000)
    assert rows["balanced:2"]["sent"] < 0.4e6 and len(rows) == 6
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG") and "stops paying" in str(
        result["advice"]
    )


@pytest.mark.slow
@can_cap
def test_bench_times_rounds_on_a_link_with_latency(capfd):
    if not os.access("/dev/net/tun", os.W_OK):
        pytest.skip("Latency needs /dev/net/tun.")
    arguments = (
        "--models",
        "linear-1M",
        "--links",
        "1gbit+5ms",
        "1gbit",
        "--local-steps",
        16,
        "--repeats",
        1,
    )
    methods = ("no communication", "fp32", "local steps", "torchft DiLoCo")
    rows = run(capfd, "bench", "--suite", "rounds", *arguments, "--methods", *methods)["timings"]["linear-1M"]
    for link in ("1 Gbit/s + 5 ms", "1 Gbit/s"):
        sent = {row["method"]: row["sent"] for row in rows if row["link"] == link}
        assert [sent["fp32"], 16 * sent["torchft DiLoCo"]] == pytest.approx([4.004e6] * 2, rel=0.05)
        assert sent["no communication"] < 1e3 < sent["local steps"] < sent["fp32"] / 200


def _round_trip():
    with links.using(links.Link(None, 0.1)):
        start = time.monotonic()
        for source in range(2):
            torch.distributed.broadcast(torch.ones(1), source)
        return time.monotonic() - start


@can_cap
def test_the_relay_holds_every_packet_back():
    if not os.access("/dev/net/tun", os.W_OK):
        pytest.skip("Latency needs /dev/net/tun.")
    with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
        assert launch(_round_trip, 2, isolated=True) >= 0.2


@quick
def test_links_and_rounds_are_read_and_printed():
    assert links.Link.parse("100mbit+50ms") == (1e8, 0.05) and links.Link.parse("uncapped") == (None, 0)
    with pytest.raises(ValueError, match="--links cannot hold"):
        links.Link.parse("100mbit+50")
    rows = [("no communication", [0.2, 0.1, 0.4]), ("local steps", [0.22, 0.12, 0.42])]
    timings = [timing(method, seconds[0])._replace(each=seconds) for method, seconds in rows]
    assert "1.10 (1.05 to 1.20)" in rounds.describe(timings)


@pytest.mark.slow
@can_cap
def test_the_race_times_whole_runs_beside_every_peer(capfd, tmp_path, monkeypatch):
    task = tasks.transformer(data.load_text(None))
    small = task._replace(batch_size=4, held_out=tuple(tensor[:16] for tensor in task.held_out))
    monkeypatch.setattr(tasks, "transformer", lambda _: small)
    for name, few in (("_POWERSGD_RANKS", (4,)), ("_OUTER_STEPS", ((1.0, 0.6),)), ("_DILOCO_ROUNDS", (5, 5))):
        monkeypatch.setattr(whole_runs, name, few)
    monkeypatch.setattr(whole_runs, "_LONGEST_SECONDS", 0)
    arguments = ("race", "--tasks", "transformer", "--steps", 60, "--seeds", 1, "--links", "30steps")
    arguments += ("--cache", tmp_path / "runs.json", "--plot", tmp_path / "race.png")
    (result,) = run(capfd, *arguments).values()
    rows = result["30steps"]
    assert list(rows) == ["no communication", "plain DDP", *whole_runs.METHODS]
    assert all(row["losses"][0] < 3.5 and row["curve"][-1][0] <= row["seconds"][0] for row in rows.values())
    assert [name for name, row in rows.items() if row["is_calculated"]] == ["plain DDP", *whole_runs.PEERS]
    assert rows["plain DDP"]["ratios"][0] > 25 and (tmp_path / "race.png").exists()
    monkeypatch.setattr(whole_runs, "launch", None)
    assert list(run(capfd, *arguments).values()) == [result]


@pytest.mark.slow
def test_bench_under_torchrun_reaches_a_target_and_gives_advice(image_folder):
    torchrun = "--nproc-per-node 2 --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    bench = f"--models resnet18 --methods fp32 balanced:2 --repeats 1 --target-loss 2.2 --data {image_folder} --json"
    isolation = network.namespace_prefix() or []  # without it, other programs' bytes are counted too
    command = [
        *isolation,
        sys.executable,
        "-m",
        "torch.distributed.run",
        *torchrun.split(),
        "-m",
        "torch_acgd",
    ]
    done = subprocess.run([*command, "bench", *bench.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    rows = {row["method"]: row for row in result["timings"]}
    for method, bits in (("fp32", 32), ("balanced:2", 2.25)):
        excess = rows[method]["sent"] / (11_181_642 * bits / 8)
        assert excess > 1 and (excess < 1.05 or not isolation)
        count = result["steps_to_target"][method]
        assert 3 < count < 30  # an untrained model's loss is above log(10) = 2.3
        assert result["seconds_to_target"]["uncapped"][method] > count * rows[method]["seconds"]
    assert result["ranks"] == 2 and "stops paying above" in result["advice"]["resnet18, uncapped"]


def timing(method, seconds, sent=1e6):
    phases = {"encode": 0.004, "wire": 0.01, "decode": 0.006} if ":" in method else None
    times = seconds, (seconds, seconds), [seconds]
    return Timing("m", links.Link(1e9), method, *times, sent, sent, 0, phases, 4_000_000, 16_000_000)


@quick
def test_the_report_prices_the_steps_to_the_target(capfd, monkeypatch, image_folder, tmp_path):
    seconds = {"fp32": 0.9, "fp16": 0.5, "rotated:2": 0.2}
    timings = [
        timing(method, time)._replace(model="resnet18", link=links.UNCAPPED)
        for method, time in seconds.items()
    ]
    counts = {"fp32": 100, "fp16": None, "rotated:2": 130}
    progress = {method: target.Progress(count, optimizer_seconds=0.1) for method, count in counts.items()}
    monkeypatch.setattr(steps, "launch", lambda *job, isolated: (timings, progress, 5e9))
    words = f"bench --models resnet18 --links uncapped --target-loss 1 --data {image_folder}"
    assert main([*words.split(), "--plot", str(tmp_path / "plot.png")]) == 0
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in capfd.readouterr().out.splitlines()]
    assert ["rotated:2", "200 (200 to 200)", "4.50", "2.50", "1.00", "0", "4.00 / 10.0 / 6.00"] in rows
    for row in (
        ["fp32", "100", "100"],
        ["fp16", "-", "not reached"],
        ["rotated:2", "130", "39"],
    ):
        assert row in rows
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@quick
def test_bench_starts_its_own_ranks(capfd):
    words = "--models linear-1M --links uncapped --methods fp32 rotated:2 --repeats 1"
    plain, ours = run(capfd, "bench", *words.split())["timings"]
    assert plain["sent"] > 4e6 and plain["phases"] is None and min(ours["phases"].values()) > 0


@quick
@pytest.mark.parametrize("link", [1e9, 5.41e9, 11e9, 13e9, 1e11])
@pytest.mark.parametrize("plain", [0.09, 0.101, 0.104, 0.3])
def test_a_verdict_agrees_with_itself(link, plain):
    verdict = advice.advise([timing("fp32", plain), timing("balanced:2", 0.1)], 2, link)
    pays = verdict.endswith("state = torch_acgd.register(model, optimizer)")
    assert pays == (plain > 0.103) == ("gains nothing" not in verdict)
    assert ("above about 12 Gbit/s" in verdict) == (pays == (link < 12e9))


USERS_MODEL = """
import torch

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.layer = torch.nn.Embedding(9, 800), torch.nn.Linear(800, 800)

    def forward(self, ids, scale):
        return {"logits": self.layer(self.table(ids)) * scale, "note": None}

def build():
    return Net(), {"ids": torch.arange(4), "scale": 2.0}

def only_the_model():
    return Net()
"""


@pytest.mark.slow
@can_cap
def test_bench_measures_the_users_model_and_ends_with_the_line_to_paste(capfd, tmp_path, monkeypatch):
    (tmp_path / "my_recipe.py").write_text(USERS_MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    words = "bench --model my_recipe:build --links 20mbit --methods fp32 balanced:2 --repeats 1"
    assert main(words.split()) == 0
    assert capfd.readouterr().out.endswith("\n    state = torch_acgd.register(model, optimizer)\n")
    for name, message in {
        "my_recipe:only_the_model": "returns (model, batch)",
        "my_recipe:nil": "imported",
    }.items():
        assert main(["bench", "--model", name]) == 2 and message in capfd.readouterr().err


@pytest.mark.slow
@can_cap
def test_only_compressed_shares_cross_the_link_between_two_nodes(capfd):
    words = "bench --suite nodes --models linear-2M --links 1gbit --repeats 2"
    _, plain, flat, nodes = run(capfd, *words.split())["timings"]
    assert plain["sent"] > 12 * nodes["sent"] and flat["sent"] > 1.5 * nodes["sent"]


def test_the_line_to_paste_suits_the_kind_of_script():
    from tests.integrations.test_huggingface import gpt2
    from tests.integrations.test_lightning import Model

    timings = [timing("no communication", 0.05), timing("fp32", 0.3), timing("balanced:2", 0.1)]
    for model, line in (
        (torch.nn.Linear(1, 1), 'state = torch_acgd.register(model, optimizer, local_steps="auto")'),
        (Model(), 'trainer = Trainer(callbacks=[CompressedTraining(local_steps="auto")])'),
        (gpt2(lora=True), 'compress(trainer, local_steps="auto")'),
    ):
        assert advice.advise(timings, 2, script=advice.script_for(model)).endswith(line)


@pytest.mark.slow
@can_cap
def test_bench_times_the_automatic_setting_on_a_real_link(capfd):
    arguments = ("--models", "linear-1M", "--links", "200mbit", "--repeats", "1", "--steps", "300")
    (result,) = run(capfd, "bench", "--suite", "auto", *arguments).values()
    rows = result["200mbit"]
    assert "in rounds" in rows["auto"]["setting"] and 0 < rows["auto"]["losses"][0] < 1


@pytest.mark.slow
def test_a_short_soak_of_replicas_keeps_their_anchors_alike(tmp_path, image_folder):
    pytest.importorskip("torchft")
    result = replica_soak.soak(tmp_path, replicas=3, steps=1500, events=2, seed=0, images=image_folder)
    assert sum(result.events.values()) == 2 and result.rounds > 30 and result.differing_rounds == 0
    assert 0 < max(result.losses) < 0.5 and result.models == 1 and not result.setbacks


@quick
def test_advice_and_forecasts(capfd, monkeypatch):
    ours = [timing("balanced:1", 0.05, 5e5), timing("balanced:2", 0.102)]
    verdict = advice.advise([timing("fp32", 0.306), timing("powersgd", 0.05), *ours], 2)
    assert "default is 3.0 times" in verdict and "balanced:1" not in verdict and "powersgd" not in verdict
    assert "For advice" in advice.advise([timing("fp32", 0.306), ours[0], timing("rotated:2", 0.1)], 2)
    assert "Keep plain DDP" in advice.advise([timing("fp32", 0.101), *ours], 2)
    assert "torch's fp16" in advice.advise([timing("fp32", 0.3), timing("fp16", 0.05), *ours], 2)
    assert advice.break_even(ours[1], 2) == pytest.approx(8 * 15e6 / 0.01)
    assert scaling.forecast(10**9, 2.125, 1024, 1e9, 0).sent == pytest.approx(2 * 2.125e9 / 8, rel=0.3)
    timings = [timing("no communication", 0.05), timing("fp32", 1, 16e6), ours[1]]
    monkeypatch.setattr(scaling, "launch", lambda *job, isolated: timings)
    assert main(["bench", "--suite", "ranks"]) == 0 and "| 1024" in capfd.readouterr().out


@quick
def test_a_kernel_is_timed_beside_a_copy(monkeypatch):
    monkeypatch.setattr(micro, "SIZE", 5 * micro.WIDTH)
    times = micro.time_kernels("balanced:2", repeats=1)
    assert (
        set(times) == {"copy", "encode", "decode", "shifted encode", "shifted decode"}
        and min(times.values()) > 0
    )


def test_the_kernel_suite(capfd, monkeypatch):
    monkeypatch.setattr(micro, "SIZE", 5 * micro.WIDTH)
    result = run(capfd, "bench", "--suite", "kernels", "--repeats", 1)
    assert set(result["kernels"]) == set(micro.NAMES) and "ADIANA" in result["optimizers"]
    assert set(result["peers"]) == {"copy", "fp16", "powersgd"}


def _soak(rank, folder):
    soak.soak(folder, steps=12, kills=0, attempt=0)


@quick
def test_a_rank_of_the_soak_run_skips_its_overflow_and_keeps_the_replicas_alike(ranks, tmp_path):
    ranks(2, _soak, tmp_path)
    log = json.loads((tmp_path / "result.json").read_text())
    assert (log["step"], log["skipped"], log["identical"]) == (12, 1, True) and 0 < max(log["drift"]) < 1e-6


@pytest.mark.slow
def test_soak(capfd):
    result = run(capfd, "soak", "--steps", 120, "--kills", 1, "--ranks", 2)
    assert result["same_bits_after_kills"] and result["killed"]["restarts"] == 1
    assert result["unbroken"]["skipped"] == 2 and max(result["unbroken"]["drift"]) < 1e-6


@quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("demo --data /nowhere", "--data /nowhere holds no"),
        ("bench --methods rotate --links uncapped", "Did you mean"),
        ("bench --suite rounds --methods rotate", "Did you mean"),
        ("bench --methods auto", "Use --suite auto"),
        ("bench --suite nodes --links 1gbit+5ms", "cannot add latency"),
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


@quick
def test_the_machines_own_loopback_is_never_capped():
    with pytest.raises(RuntimeError, match="Refusing"):
        network.cap(1e9, 2)
