"""``torch-acgd run``, with real processes."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from torch_acgd.cli import main

SCRIPTS = Path(__file__).parents[1] / "support" / "scripts"
RUN = [sys.executable, "-m", "torch_acgd", "run"]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]


def finished(words, folder, **variables):
    words, environment = list(map(str, words)), os.environ | variables
    return subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True, timeout=200)


def our_lines(result):
    assert result.returncode == 0, result.stderr
    return re.findall(r"torch.acgd: .*|CompressedTraining.*", result.stderr)


def test_a_script_is_stopped_and_resumed_by_its_own_code_and_keeps_its_loss(tmp_path):
    script, options = SCRIPTS / "own_loop.py", ["--local-steps", 5, "--delay", 5, "--total-steps", 200, "--"]
    for last_step, ending in ((102, "exit"), (200, "destroy")):
        ours = finished([*RUN, *options, *TORCHRUN, script, last_step, ending], tmp_path)
        chosen, end = our_lines(ours)
        assert "in rounds of 5 steps" in chosen and "times fewer bytes" in end
    assert b"torch_acgd" not in (tmp_path / "run.pt").read_bytes()
    (tmp_path / "run.pt").unlink()
    assert float(ours.stdout) < 1.03 * float(finished([*TORCHRUN, script, 200, "destroy"], tmp_path).stdout)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("trainer", "starter"),
    [("with_lightning", [sys.executable]), ("with_the_trainer", TORCHRUN), ("with_accelerate", TORCHRUN)],
)
def test_it_serves_a_trainer_and_says_two_lines(tmp_path, trainer, starter):
    result = finished([*RUN, "--local-steps", 4, *starter, SCRIPTS / "with_trainers.py", trainer], tmp_path)
    chosen, end = our_lines(result)
    assert "in rounds of 4 steps" in chosen and " 64 steps" in end
    first, second = map(float, re.findall(r"loss ([\d.]+)\n", result.stdout))
    assert first == second < 0.3  # it starts at 3
    if trainer == "with_lightning":
        assert list(tmp_path.rglob("*.ckpt.torch_acgd/torch_acgd_rank_1.pt"))
    if trainer == "with_the_trainer":
        assert result.stdout.count("once") == 2 and list(tmp_path.rglob("checkpoint-64/torch_acgd_rank_1.pt"))


@pytest.mark.quick
def test_it_passes_on_arguments_and_options_and_keeps_a_sitecustomize(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("theirs = True")
    code = """if True:
        import json, os, sitecustomize, sys
        heavy = {"torch", "torch_acgd"} & sys.modules.keys()
        print(json.dumps([sitecustomize.theirs, list(heavy), sys.argv[1:], json.loads(os.environ["TORCH_ACGD_RUN"])]))
    """
    options = [
        "--overrides",
        "a.*=none",
        "--overrides",
        "b=dithering:p=2",
        "--no-flatten",
        "--outer-lr",
        "0.5",
    ]
    theirs = ["--seed", "3", "--o", "--", "-h", "--json"]
    result = finished(
        [*RUN, *options, sys.executable, "-c", code, *theirs], tmp_path, PYTHONPATH=str(tmp_path)
    )
    keywords = {"local_steps": "auto", "outer_lr": 0.5, "flatten": False}
    assert json.loads(result.stdout) == [
        True,
        [],
        theirs,
        keywords | {"overrides": {"a.*": "none", "b": "dithering:p=2"}},
    ]
    (line,) = our_lines(result)
    assert "nothing to attach to" in line


def test_the_command_itself_does_not_import_torch(tmp_path):
    result = finished([sys.executable, "-X", "importtime", *RUN[1:], "--total-steps", 9, "true"], tmp_path)
    assert result.returncode == 0 and "torch_acgd.integrations" in result.stderr
    assert not re.search(r"\| +torch$", result.stderr, re.MULTILINE)


@pytest.mark.parametrize(
    ("words", "status"),
    [
        (["sh", "-c", "exit 7"], 7),
        (["sh", "-c", "kill -TERM $$"], -signal.SIGTERM),
        (["sh", "-c", "kill -KILL $$"], -signal.SIGKILL),
        (["no-such-command"], 127),
    ],
)
def test_it_ends_as_the_command_does(tmp_path, words, status):
    result = finished([*RUN, *words], tmp_path)
    assert result.returncode == status and ("nothing to attach" in result.stderr) == (status != 127)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_it_passes_on_a_signal(number):
    code = f"import signal, sys, time; signal.signal({number:d}, lambda *_: sys.exit(9))"
    code += "; print(flush=True); time.sleep(30)"
    with subprocess.Popen(
        [*RUN, sys.executable, "-c", code], stdout=subprocess.PIPE, start_new_session=True
    ) as process:
        process.stdout.readline()
        process.send_signal(number)
        assert process.wait(20) == 9


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ([], "Name the command"),
        (["--compressor", "tiny", "true"], "tiny"),
        (["--local-steps", "4", "--delay", "9", "true"], "delay cannot be 9"),
        (["--total-steps", "0", "true"], "total_steps"),
    ],
)
def test_a_bad_option_is_refused_before_the_command_starts(capsys, words, problem):
    assert main(["run", *words]) == 2 and problem in capsys.readouterr().err
