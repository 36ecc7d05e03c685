"""Each example, briefly."""

import re
import subprocess
import sys
from pathlib import Path
from pydoc_data.topics import topics

import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def figure(pattern, output):
    return float(re.findall(pattern, output)[-1])


def test_ddp(ranks, tmp_path, image_folder):
    output = ranks.script(tmp_path, EXAMPLES / "ddp.py", "--data", image_folder, "--epochs", 3)
    assert figure(r"accuracy ([\d.]+)%", output) > 85 and figure(r"([\d.]+) times fewer", output) > 10


def test_lightning_resnet(ranks, tmp_path, image_folder):
    output = ranks.script(tmp_path, EXAMPLES / "lightning_resnet.py", "--data", image_folder, "--steps", 30)
    assert figure(r"accuracy ([\d.]+)%", output) > 60  # guessing gives 10
    assert figure(r"([\d.]+) times\s+fewer", output) > 10
    assert list(tmp_path.rglob("*.ckpt"))


def test_language_model(tmp_path):
    """This one runs as a user would start it, so Lightning launches the second rank."""
    command = [sys.executable, EXAMPLES / "language_model.py", "--steps", "20"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    counts = torch.tensor(list("\n".join(dict.fromkeys(topics.values())).encode())).bincount()
    letter_entropy = torch.special.entr(counts / counts.sum()).sum()  # the best loss that ignores the context
    assert 1 < figure(r"loss ([\d.]+)\n", done.stdout) < letter_entropy - 0.2
    assert figure(r"([\d.]+) times\s+fewer", done.stderr) > 10 and list(tmp_path.rglob("*.ckpt"))


def test_hugging_face(ranks, tmp_path):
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
    output = ranks.script(
        tmp_path, EXAMPLES / "finetune_gpt2.py", "--text", text, "--model", tmp_path, "--steps", "20"
    )
    assert figure(r"-> ([\d.]+)", output) < figure(r"loss ([\d.]+)", output) - 0.1
    assert figure(r"([\d.]+) times fewer", output) > 10
