"""Each example, briefly."""

import math
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from pydoc_data.topics import topics

import pytest
import torch

from torch_acgd.cli.benchmarks import lighthouse

EXAMPLES = Path(__file__).parents[1] / "examples"


def figure(pattern, output):
    return float(re.findall(pattern, output)[-1])


def sent_4_bits(output):
    """These runs end within the default's fine start, where the most that 4.125 bits can save is 7.8 times."""
    return "balanced:4" in output and 6.5 < figure(r"([\d.]+) times\s+fewer", output) < 7.8


def test_ddp(ranks, tmp_path, image_folder):
    output = ranks.script(tmp_path, EXAMPLES / "ddp.py", "--data", image_folder, "--epochs", 3)
    assert figure(r"accuracy ([\d.]+)%", output) > 85 and sent_4_bits(output)


@pytest.mark.slow
def test_lightning_resnet(ranks, tmp_path, image_folder):
    output = ranks.script(tmp_path, EXAMPLES / "lightning_resnet.py", "--data", image_folder, "--steps", 30)
    assert figure(r"accuracy ([\d.]+)%", output) > 60  # guessing gives 10
    assert sent_4_bits(output)
    assert list(tmp_path.rglob("*.ckpt"))


@pytest.mark.slow
def test_language_model(tmp_path):
    """This one runs as a user would start it, so Lightning launches the second rank."""
    command = [sys.executable, EXAMPLES / "language_model.py", "--steps", "20"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    counts = torch.tensor(list("\n".join(dict.fromkeys(topics.values())).encode())).bincount()
    letter_entropy = torch.special.entr(counts / counts.sum()).sum()  # the best loss that ignores the context
    assert 1 < figure(r"loss ([\d.]+)\n", done.stdout) < letter_entropy - 0.2
    assert sent_4_bits(done.stderr) and list(tmp_path.rglob("*.ckpt"))


def small_gpt2(tmp_path):
    """A small GPT-2 made here stands in for DistilGPT2, which is slow on a CPU. It returns a text to train on."""
    from tokenizers import ByteLevelBPETokenizer
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    text, tokenizer = EXAMPLES.parent / "LICENSE", ByteLevelBPETokenizer()
    tokenizer.train([str(text)], vocab_size=300, show_progress=False)
    PreTrainedTokenizerFast(tokenizer_object=tokenizer._tokenizer, eos_token="!").save_pretrained(tmp_path)
    config = GPT2Config(
        vocab_size=300, n_positions=64, n_embd=128, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0
    )
    GPT2LMHeadModel(config).save_pretrained(tmp_path)
    return text


def test_hugging_face(ranks, tmp_path):
    text = small_gpt2(tmp_path)
    output = ranks.script(
        tmp_path, EXAMPLES / "finetune_gpt2.py", "--text", text, "--model", tmp_path, "--steps", "20"
    )
    assert figure(r"-> ([\d.]+)", output) < figure(r"loss ([\d.]+)", output) - 0.1
    assert sent_4_bits(output)


@pytest.mark.slow
def test_trainer(ranks, tmp_path):
    text = small_gpt2(tmp_path)
    output = ranks.script(
        tmp_path, EXAMPLES / "trainer.py", "--text", text, "--model", tmp_path, "--steps", 20
    )
    assert figure(r"held-out loss ([\d.]+)", output) < math.log(300) - 0.1  # where a new model starts
    assert sent_4_bits(output) and list(tmp_path.rglob("torch_acgd_rank_1.pt"))


@pytest.mark.slow
def test_classifier(ranks, tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("".join(f"the {n} cats sat on a red mat\n" for n in range(450)))
    arguments = ("--text", text, "--steps", 15)
    output = ranks.script(tmp_path, EXAMPLES / "classifier.py", *arguments)
    assert figure(r"held-out loss ([\d.]+)", output) < math.log(2) - 0.1  # the loss of guessing
    assert 7 < figure(r"([\d.]+) times fewer", output) < 8


@pytest.mark.slow
def test_two_nodes(tmp_path):
    """Two torchrun agents on loopback stand for two machines."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = (
        f"-m torch.distributed.run --nnodes 2 --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    commands = [
        [sys.executable, *words.split(), f"--node-rank={n}", EXAMPLES / "two_nodes.py"] for n in (0, 1)
    ]
    agents = [
        subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    try:
        output, _ = (agent.communicate(timeout=240)[0] for agent in agents)
    finally:
        for agent in agents:
            agent.terminate()
    assert [agent.returncode for agent in agents] == [0, 0]
    assert figure(r"accuracy ([\d.]+)%", output) > 85 and sent_4_bits(output)


@pytest.mark.slow
def test_sft(ranks, tmp_path):
    text = small_gpt2(tmp_path)
    output = ranks.script(tmp_path, EXAMPLES / "sft.py", "--text", text, "--model", tmp_path)
    assert figure(r"held-out loss ([\d.]+)", output) < math.log(300) - 0.05 and "against plain DDP" in output


@pytest.mark.slow
def test_lightning_hsdp(tmp_path):
    words = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 4"
    command = [
        sys.executable,
        *words.split(),
        EXAMPLES / "lightning_hsdp.py",
        "--shards",
        "2",
        "--steps",
        "40",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # Guessing gives 4.2.
    assert figure(r"loss[=:]\s*([\d.]+)", done.stdout) < 2 and "in 40 steps" in done.stderr
    assert len(list(tmp_path.rglob("torch_acgd_rank_*.pt"))) == 4


@pytest.mark.slow
def test_replicas():
    pytest.importorskip("torchft")
    with lighthouse.running(address := lighthouse.free_address()):
        options = f"--lighthouse {address} --min-replicas 2 --steps 400".split()
        command = [sys.executable, EXAMPLES / "replicas.py", *options]
        with ThreadPoolExecutor() as pool:
            outputs = list(
                pool.map(lambda _: subprocess.check_output(command, text=True, timeout=120), range(2))
            )
    first, second = (figure(r"accuracy ([\d.]+)%", output) for output in outputs)
    assert first == second > 80
