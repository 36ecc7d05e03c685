"""Each example, briefly."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def figure(pattern, output):
    return float(re.findall(pattern, output)[-1])


def test_ddp(torchrun, image_folder):
    output = torchrun(EXAMPLES / "ddp.py", "--data", image_folder, "--epochs", "3")
    assert figure(r"accuracy ([\d.]+)%", output) > 85 and figure(r"([\d.]+) times fewer", output) > 10


@pytest.mark.parametrize(
    ("script", "pattern", "low", "high"),
    [
        ("lightning_resnet.py", r"accuracy ([\d.]+)%", 0, 100),
        ("language_model.py", r"loss ([\d.]+)\n", 1, 3.5),
    ],
)
def test_lightning(tmp_path, image_folder, script, pattern, low, high):
    arguments = ["--data", image_folder, "--steps", "2"] if "resnet" in script else ["--steps", "20"]
    done = subprocess.run(
        [sys.executable, EXAMPLES / script, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert low < figure(pattern, done.stdout) < high and figure(r"([\d.]+) times\s+fewer", done.stderr) > 10
    assert list(tmp_path.rglob("*.ckpt"))


def test_hugging_face(torchrun, tmp_path):
    """A small GPT-2 made here stands in for DistilGPT2, which would need the network."""
    from tokenizers import ByteLevelBPETokenizer
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    text, tokenizer = EXAMPLES.parent / "LICENSE", ByteLevelBPETokenizer()
    tokenizer.train([str(text)], vocab_size=300, show_progress=False)
    PreTrainedTokenizerFast(tokenizer_object=tokenizer._tokenizer).save_pretrained(tmp_path)
    config = GPT2Config(
        vocab_size=300, n_positions=64, n_embd=128, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0
    )
    GPT2LMHeadModel(config).save_pretrained(tmp_path)
    output = torchrun(EXAMPLES / "finetune_gpt2.py", "--text", text, "--model", tmp_path, "--steps", "20")
    assert figure(r"-> ([\d.]+)", output) < figure(r"loss ([\d.]+)", output) - 0.1
    assert figure(r"([\d.]+) times fewer", output) > 10
