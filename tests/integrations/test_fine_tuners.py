"""`compress`, under the real trainers of TRL and Sentence Transformers."""

import pytest
import torch
import torch.distributed as dist
from local import collectives_so_far, our_warnings, same_on_all_ranks
from models import flat

from tests.integrations.test_huggingface import as_under_torchrun, compress
from torch_acgd import ADIANA

USUAL = {"max_steps": 12, "learning_rate": 2e-3, "per_device_train_batch_size": 4, "save_strategy": "no"}
USUAL |= {"use_cpu": True, "bf16": False, "disable_tqdm": True, "ddp_backend": "gloo", "report_to": []}
SAVING = {"save_strategy": "steps", "save_steps": 6}


def counting(start, length, step=1):
    return " ".join(f"w{(start + step * index) % 40}" for index in range(length))


def tokenizer():
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    words = ["[PAD]", "[END]", *counting(0, 40).split()]
    inner = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, "[PAD]"))
    inner.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=inner, pad_token="[PAD]", eos_token="[END]")


def llama():
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 1, "num_attention_heads": 2}
    return LlamaForCausalLM(
        LlamaConfig(vocab_size=42, pad_token_id=0, eos_token_id=1, bos_token_id=None, **sizes)
    )


def split(rows):
    from datasets import Dataset

    return {"train_dataset": Dataset.from_list(rows[8:]), "eval_dataset": Dataset.from_list(rows[:8])}


def sft(folder, **settings):
    from trl import SFTConfig, SFTTrainer

    data = split([{"text": counting(7 * index, 8 + index % 5)} for index in range(104)])
    args = SFTConfig(str(folder), gradient_checkpointing=False, **settings)
    return SFTTrainer(llama(), args, processing_class=tokenizer(), **data)


def dpo(folder, **settings):
    from trl import DPOConfig, DPOTrainer

    rows = [
        {"prompt": counting(i, 4), "chosen": f" {counting(i + 4, 4)}", "rejected": f" {counting(i, 4, 3)}"}
        for i in range(104)
    ]
    args = DPOConfig(str(folder), gradient_checkpointing=False, **settings)
    return DPOTrainer(llama(), llama(), args, processing_class=tokenizer(), **split(rows))


def embedder(folder, ours=False, **settings):
    import sentence_transformers as st
    from sentence_transformers.sentence_transformer.losses import CachedMultipleNegativesRankingLoss
    from transformers import BertConfig, BertModel

    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 1, "num_attention_heads": 2}
    start = folder.with_name("start")
    if dist.get_rank() == 0 and not start.exists():
        for part in (BertModel(BertConfig(vocab_size=42, max_position_embeddings=16, **sizes)), tokenizer()):
            part.save_pretrained(start)
    dist.barrier()
    torch.manual_seed(0)
    model = st.SentenceTransformer(str(start), device="cpu")
    data = split([{"anchor": counting(i, 3), "positive": counting(i + 3, 3)} for i in range(104)])
    args = st.SentenceTransformerTrainingArguments(str(folder), ddp_find_unused_parameters=True, **settings)
    loss = CachedMultipleNegativesRankingLoss(model, mini_batch_size=2)
    optimizer = ADIANA(model.parameters(), 2e-3, adaptive=True) if ours else None
    return st.SentenceTransformerTrainer(model, args, loss=loss, optimizers=(optimizer, None), **data)


def build(kind, rank, folder, **settings):
    as_under_torchrun(rank)
    return kind(folder, **USUAL | settings)


def weights_in(trainer, folder):
    if hasattr(trainer.model, "from_pretrained"):
        return flat(type(trainer.model).from_pretrained(folder).parameters())
    return flat(type(trainer.model)(str(folder), device="cpu").parameters())


def _like_plain(rank, folder, kind):
    losses = []
    for compressed in (False, True):
        trainer = build(kind, rank, folder / "run")
        compression = compressed and compress(trainer)
        training_loss = trainer.train().training_loss
        losses.append(training_loss if kind is embedder else trainer.evaluate()["eval_loss"])
    assert compression.state.stats.steps == 12  # one exchange a step, under a cached loss too
    assert losses[1] == pytest.approx(losses[0], rel=0.01) and compression.state.stats.ratio > 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sft, dpo, embedder])
def test_the_loss_is_within_a_percent_of_the_plain_trainers(ranks, tmp_path, kind):
    ranks(2, _like_plain, tmp_path, kind)


def _resume_and_export(rank, folder, kind, local_steps, settings):
    from transformers import TrainerCallback

    class Watcher(TrainerCallback):
        def on_save(self, args, state, *_, **__):
            replaced = getattr(ours, "evaluation_points", dict)() | compression.state.shared_weights()
            shared.setdefault(state.global_step, flat(replaced.get(p, p) for p in trainer.model.parameters()))
            assert replaced or state.global_step == 12

    ends, shared = [], {}
    for name, resume in (("whole", None), ("resumed", str(folder / "whole" / "checkpoint-6"))):
        trainer = build(kind, rank, folder / name, **SAVING, **settings)
        compression, ours = compress(trainer, local_steps=local_steps), trainer.optimizer
        trainer.add_callback(Watcher())
        with our_warnings() as caught:
            trainer.train(resume_from_checkpoint=resume)
        ends.append(flat(trainer.model.parameters()))
        assert not caught and same_on_all_ranks(ends[-1])
    trainer.save_model(str(folder / "final"))
    dist.barrier()
    assert torch.equal(*ends) and torch.equal(weights_in(trainer, folder / "final"), ends[0])
    for step, weights in shared.items():
        assert torch.equal(weights_in(trainer, folder / "whole" / f"checkpoint-{step}"), weights)
    trainer.train()  # a second run, which wraps the model anew
    assert compression.state.stats.steps == 12 and same_on_all_ranks(flat(trainer.model.parameters()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "local_steps", "settings"),
    [(sft, 4, {}), (dpo, 4, {}), (embedder, 4, {}), (embedder, 1, {"ours": True})],
)
def test_a_resume_is_exact_and_every_save_exports_the_shared_weights(
    ranks, tmp_path, kind, local_steps, settings
):
    ranks(2, _resume_and_export, tmp_path, kind, local_steps, settings)


def _metrics(rank, folder, kind):
    from transformers import TrainerCallback

    class Counter(TrainerCallback):
        def on_step_end(self, *_, **__):
            counts.append(collectives_so_far())

    logs = []
    for compressed in (False, True):  # with a rate of 0, both have the same model
        settings = {"learning_rate": 0.0, "logging_steps": 6, "eval_strategy": "steps", "eval_steps": 9}
        trainer, counts = build(kind, rank, folder, **settings), []
        compressed and compress(trainer, local_steps=6)
        trainer.add_callback(Counter())
        trainer.train()
        logs.append(trainer.state.log_history[:3])
    assert len(set(counts[1:5])) == 1
    for plain, ours in zip(*logs, strict=True):
        assert {"num_tokens", "eval_num_tokens"} & plain.keys()
        for name, value in plain.items():
            if not name.endswith(("second", "runtime", "grad_norm")):
                # A mean over the ranks' tokens becomes the mean of the ranks' own means.
                tolerance = (
                    {"abs": 0.005, "rel": 0.005} if kind is sft and "tokens" not in name else {"abs": 1e-6}
                )
                assert ours[name] == pytest.approx(value, **tolerance), name


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sft, dpo])
def test_under_local_steps_trl_sends_nothing_between_rounds_and_logs_the_metrics_of_all_ranks(
    ranks, tmp_path, kind
):
    ranks(2, _metrics, tmp_path, kind)
