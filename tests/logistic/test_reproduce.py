"""``torch-acgd reproduce`` on small generated data, with a download server on the loopback interface."""

import csv
import functools
import http.server
import json
import shutil
import threading

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from torch_acgd.cli import main
from torch_acgd.logistic import Run, datasets, figures, study
from torch_acgd.logistic.claims import judge
from torch_acgd.logistic.study import Job, Settings

SHAPE = (200, 8)


def generate(path, seed=0, rows=SHAPE[0]):
    """Its last feature is never used, as in a5a. Small values make it well conditioned, and the runs short."""
    random = np.random.default_rng(seed)
    features = random.normal(size=(rows, SHAPE[1] - 1)) / 10
    path.parent.mkdir(exist_ok=True)
    dump_svmlight_file(features, features[:, 0] + features[:, 1] > 0, str(path), zero_based=False)


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    """Serves tmp_path/site, in place of the real site, to a cache in tmp_path."""
    handler = functools.partial(QuietHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "SOURCE", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "SHAPES", dict.fromkeys(datasets.SHAPES, SHAPE))
        yield datasets.SOURCE
        server.shutdown()
        thread.join()


@pytest.mark.quick
def test_the_numbers_are_written_as_csv(tmp_path):
    run = Run("diana", "natural", 20, True, 0.5, 1, 9.0, 16, checked=[0, 10], gaps=[1.0, 0.25], weights=[])
    figures.save_numbers({Job("mine", "diana", "natural"): run}, tmp_path)
    assert (tmp_path / "curves.csv").read_text().splitlines()[-1] == "mine,diana,natural,20,10,90,160,0.25"


@pytest.mark.slow
def test_it_writes_every_figure_and_carries_on(tmp_path, capsys):
    generate(tmp_path / "data/w6a")
    out = tmp_path / "out"
    words = f"reproduce --quick --json --datasets w6a --data {tmp_path}/data --out {out} --processes".split()

    def reproduce(processes):
        assert main([*words, processes]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    first = reproduce("2")
    assert {path.name for path in out.glob("*.*")} == {
        *("methods_w6a.png", "compression_w6a.png", "nodes.png", "rounds.png"),
        *("summary.csv", "curves.csv", "claims.csv", "report.md"),
    }
    assert len(first["runs"]) == 26 and {run["workers"] for run in first["runs"]} == {10, 20, 50, 100}
    assert all(
        run["converged"] != (run["method"] in ("dcgd", "rounds") and run["compressor"] != "none")
        for run in first["runs"]
    )
    with (out / "curves.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    for key in ("rounds", "bits_per_worker", "payload_bits_per_worker", "gap"):
        assert float(last[key]) == first["runs"][-1][key]

    lost, cut, *_ = sorted((out / "runs").iterdir())
    lost.unlink()
    cut.write_text(cut.read_text()[:50])
    assert reproduce("1") == {**first, "reused": 24}


@pytest.mark.quick
def test_only_runs_of_the_same_data_and_settings_are_reused(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "jobs", lambda name: [Job(name, m, "natural") for m in ("adiana", "diana")])

    def reused(data_seed=0, **settings):
        generate(tmp_path / "data/mine", data_seed)
        data = datasets.load("mine", tmp_path / "data")
        return study.run_study([data], tmp_path / "runs", Settings(0.1)._replace(**settings)).reused

    def interrupted(problem, method, *arguments, solve=study.solve, **settings):
        if method == "adiana":
            raise KeyboardInterrupt
        return solve(problem, method, *arguments, **settings)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(study, "solve", interrupted)
        reused()
    assert [reused(), reused(1), reused(seed=1), reused(l2=0.2), reused(tol=1e-4), reused()] == [
        1,
        0,
        0,
        0,
        0,
        2,
    ]


@pytest.mark.quick
def test_a_download_is_cached(tmp_path):
    generate(tmp_path / "site/a5a")
    assert datasets.load("a5a").rows.shape == SHAPE
    shutil.rmtree(tmp_path / "site")
    assert datasets.load("a5a", tmp_path / "elsewhere").rows.shape == SHAPE


@pytest.mark.quick
@pytest.mark.parametrize("served", ["nothing", "a web page", "too few rows"])
def test_a_bad_download_is_not_kept(tmp_path, served):
    generate(tmp_path / "site/a5a", rows=150)
    if served == "nothing":
        (tmp_path / "site/a5a").unlink()
    elif served == "a web page":
        (tmp_path / "site/a5a").write_text("<html>Please sign in</html>")
    with pytest.raises(FileNotFoundError, match=r"download failed.*Save http"):
        datasets.load("a5a")
    assert not list(datasets.cache_folder().iterdir())


@pytest.mark.quick
def test_it_says_which_files_to_put_where(tmp_path, source, capsys):
    generate(tmp_path / "data/a5a")
    assert main(["reproduce", "--data", str(tmp_path / "data"), "--out", str(tmp_path / "out")]) == 2
    err = capsys.readouterr().err
    for name in ("mushrooms", "a9a", "w6a"):
        assert f"Save {source}/{name} as {tmp_path / 'data' / name}" in err
    assert "a5a" not in err and "--datasets" in err


@pytest.mark.quick
def test_verdicts_follow_the_runs():
    def run(job, rounds, converged=True):
        messages = 2 if job.method == "adiana" and job.compressor != "none" else 1
        return Run(*job[1:], converged, 0.0, messages, 10, 10, [rounds], [0.0 if converged else 0.1], [])

    results = {job: run(job, 100, job.method != "dcgd") for name in "ab" for job in study.jobs(name)}
    for job, rounds in {Job("a", "adiana", "natural"): 25, Job("b", "adiana", "natural"): 80}.items():
        results[job] = run(job, rounds)

    def claim(text, **settings):
        return next(claim for claim in judge(results, **settings) if text in claim.text)

    assert claim("fastest with natural").figures == {"a": 2, "b": 0.625}
    assert claim("fastest with natural").verdict == "only on a"
    assert claim("fastest with natural", both_messages=False).verdict == "holds"
    assert claim("fastest with rand_k").verdict == "does not hold"
    assert claim("neighbourhood").verdict == claim("reach the optimum").verdict == "holds"
    job = Job("a", "adiana", "natural")
    results[job] = run(job, 25, converged=False)
    assert claim("fastest with natural").figures["a"] is None
    assert claim("fastest with natural").verdict == "does not hold"
    assert claim("reach the optimum").verdict == "only on b"
