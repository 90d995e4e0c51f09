import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.lm.helpers import Notes, assert_same_run, figures, plain_gradients, tiny, weights_of
from tests.tools import ROOT
from thundertok.cli.main import main
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.pretraining import estimate, pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import AdaptConfig, ExtendConfig, FinetuneConfig, LoopConfig, PretrainConfig
from thundertok.lm.models import NewLlama
from thundertok.lm.training import checkpoints
from thundertok.lm.training.composed import Composed, fold
from thundertok.utils.settings import shipped_configs


def interrupted(tokens, config, folder):
    """Stopped in step 5, two steps after its checkpoint."""
    with pytest.raises(KeyboardInterrupt):
        pretrain(tokens, config, str(folder), progress=Notes(stop_at="step 5/"))
    assert not (folder / "config.json").exists()


def test_the_losses_and_weights_are_those_of_a_plain_pytorch_loop(tokens, pretrained, trained):
    config = tiny()
    model = Composed.of(NewLlama(config, trained.vocab_size, trained.eos_id), trained, True).build()
    optimizer, losses = torch.optim.AdamW(model.parameters()), []
    for step in range(8):
        losses.append(plain_gradients(model, tokens, step, trained))
        optimizer.param_groups[0]["lr"] = config.learning_rate_at(step + 1, 8)
        optimizer.step()
    assert figures(pretrained) == pytest.approx(losses, rel=1e-5)
    torch.testing.assert_close(weights_of(pretrained), dict(fold(model).state_dict()), atol=2e-4, rtol=0)


@pytest.mark.parametrize("stage", [1, 2, 3])
@pytest.mark.parametrize("recompute", [False, True])
def test_zero_stages_and_activation_checkpointing_change_nothing(
    stage, recompute, tokens, pretrained, tmp_path
):
    config = tiny(zero_stage=stage, activation_checkpointing=recompute, micro_batch_size=7)
    pretrain(tokens, config, str(tmp_path))
    assert_same_run(tmp_path, pretrained)


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_bf16_follows_float32_and_resumes_exactly(stage, tokens, pretrained, tmp_path):
    config = tiny(zero_stage=stage, precision="bf16")
    pretrain(tokens, config, str(tmp_path / "whole"))
    assert figures(tmp_path / "whole") == pytest.approx(figures(pretrained), rel=5e-3)
    interrupted(tokens, config, tmp_path / "broken")
    pretrain(tokens, config, str(tmp_path / "broken"))
    assert figures(tmp_path / "broken") == figures(tmp_path / "whole")


@pytest.mark.parametrize(("first", "second"), [(1, 3), (3, 2)])
def test_a_repeated_command_resumes_at_another_stage(
    first, second, tokens, pretrained, tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoints, "PART_ELEMENTS", 3000)
    interrupted(tokens, tiny(zero_stage=first), tmp_path)
    (tmp_path / "checkpoints/step-00000004").mkdir()  # As if killed while saving.
    (tmp_path / "checkpoints/step-00000004/weights-00000.safetensors").write_bytes(b"half")
    progress = Notes()
    pretrain(tokens, tiny(zero_stage=second), str(tmp_path), progress=progress)
    assert "resuming after step 3" in progress.notes
    assert_same_run(tmp_path, pretrained)
    assert sorted(path.name for path in (tmp_path / "checkpoints").iterdir()) == [
        "step-00000006",
        "step-00000008",
    ]


def test_a_damaged_checkpoint_is_named(tokens, tmp_path):
    interrupted(tokens, tiny(), tmp_path)
    (tmp_path / "checkpoints/step-00000003/exp_avg-00000.safetensors").write_bytes(b"cut")
    with pytest.raises(ThunderTokError, match=r"exp_avg-00000\.safetensors is missing or damaged"):
        pretrain(tokens, tiny(), str(tmp_path))


def test_a_changed_config_or_stream_is_named(tokens, pretrained, trained_folder, corpus_files, tmp_path):
    with pytest.raises(ThunderTokError, match="config seed was 0 and is now 1"):
        pretrain(tokens, tiny(seed=1), pretrained)
    tokenize(str(trained_folder), corpus_files[0], str(tmp_path))
    with pytest.raises(ThunderTokError, match="token stream was"):
        pretrain(str(tmp_path), tiny(), pretrained)
    progress = Notes()
    pretrain(tokens, tiny(), pretrained, progress=progress)
    assert progress.notes == [f"{pretrained} is complete already"]


def test_a_loss_that_is_not_finite_keeps_the_last_good_checkpoint(tokens, tmp_path, monkeypatch):
    rate = LoopConfig.learning_rate_at
    monkeypatch.setattr(LoopConfig, "learning_rate_at", lambda *at: math.inf if at[1] == 4 else rate(*at))
    for every in (3, 1):  # The second finds the damage while saving, before any loss shows it.
        with pytest.raises(ThunderTokError, match=r"not finite .* last good checkpoint is \S+step-00000003"):
            pretrain(tokens, tiny(checkpoint_every=every, validate_every=9), str(tmp_path / str(every)))
        assert not (tmp_path / str(every) / "config.json").exists()


def test_transformers_loads_the_folder_and_nothing_in_it_is_a_pickle(pretrained, trained):
    text = "The value of the expression"
    ids = AutoTokenizer.from_pretrained(pretrained)(text, return_tensors="pt").input_ids
    assert ids[0].tolist() == trained.encode(text)
    assert AutoModelForCausalLM.from_pretrained(pretrained)(ids).logits.shape[-1] == trained.vocab_size
    files = [path for path in Path(pretrained).rglob("*") if path.is_file()]
    [events] = [path for path in files if path.suffix not in (".json", ".jsonl", ".md", ".safetensors")]
    card = Path(pretrained, "README.md").read_text()
    assert "| Steps | 8 |" in card and f"| {figures(pretrained, 'valid_bits_per_byte')[-1]:.4f} |" in card
    for name in ("loss", "valid_bits_per_byte", "tokens_per_second", "utilisation"):
        assert name.encode() in events.read_bytes()
        assert min(figures(pretrained, name)) > 0


def test_a_short_stream_is_cycled_and_its_bytes_and_passes_are_counted(trained_folder, trained, tmp_path):
    text = "The value of the expression is returned. " * 9
    held = text + "It ends."
    stream = tokenize(str(trained_folder), iter([text]), str(tmp_path / "tokens"), valid=iter([held]))
    length = len(trained.encode(text))
    config = tiny(sequence_length=length, steps=None, tokens=16 * length)
    last = pretrain(stream.folder.url, config, str(tmp_path / "model")).metrics[-1]
    assert (last["step"], last["passes"], last["bytes"]) == (2, 16, 16 * len(text))
    ids = torch.tensor([[trained.eos_id, *trained.encode(held)[:length]]])
    size = len(trained.decode(ids[0, 1:].tolist()))
    nats = AutoModelForCausalLM.from_pretrained(tmp_path / "model")(ids, labels=ids).loss.item() * length
    assert last["valid_bits_per_byte"] == pytest.approx(nats / math.log(2) / size, rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--workers", "3"], "batch_size 16 does not divide among 3 workers. Pass --workers 2"),
        (["--workers", "0"], "--workers is 0"),
        (["--set", "device=gpu", "--set", "batch_size=512", "--workers", "512"], "needs 512 GPU(s)"),
        (["--set", "sequence_length=9000000"], "do not fill one sequence"),
        (["--set", "heads=5"], "multiple of 10"),
        (["--set", "layer=2"], 'Did you mean "layers"?'),
    ],
)
def test_bad_settings_are_refused_before_any_work(flags, cause, tokens, tmp_path, capsys):
    assert (
        main(["pretrain", tokens, "--config", "llama-tiny", "--output", str(tmp_path / "out"), *flags]) == 1
    )
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_stream_of_another_tokenizer_is_refused(tokens, bpe_folder, tmp_path):
    with pytest.raises(ThunderTokError, match="made with another tokenizer"):
        pretrain(tokens, tiny(), str(tmp_path / "out"), tokenizer=bpe_folder)
    shutil.copytree(tokens, tmp_path / "swapped")
    shutil.copytree(bpe_folder, tmp_path / "swapped/tokenizer", dirs_exist_ok=True)
    with pytest.raises(ThunderTokError, match="made with another tokenizer"):
        pretrain(str(tmp_path / "swapped"), tiny(), str(tmp_path / "out"))


def test_the_schedule_is_the_papers():
    config = PretrainConfig.load("llama-560m")
    rates = [config.learning_rate_at(step, config.total_steps(1)) for step in (1, 40, 20_020, 40_000)]
    np.testing.assert_allclose(rates, [5e-4 / 40, 5e-4, (5e-4 + 1e-8) / 2, 1e-8])


@pytest.mark.parametrize(
    ("name", "hidden", "inner", "layers", "keys"),
    [("llama-560m", 1024, 1024, 24, 1024), ("llama-2.5b", 2048, 8192, 32, 1024)],
)
def test_the_large_configs_print_their_true_sizes(name, hidden, inner, layers, keys, capsys):
    layer = 2 * hidden * (hidden + keys) + 3 * hidden * inner + 2 * hidden
    assert main(["pretrain", "--config", name, "--dry-run", "--workers", "8"]) == 0
    assert f"{2 * 128_000 * hidden + layers * layer + hidden:,} with 128,000 ids" in capsys.readouterr().out
    memory = [
        sum(estimate(PretrainConfig.load(name, zero_stage=s), 128_000, 8).memory.values()) for s in (1, 2, 3)
    ]
    assert memory[0] > memory[1] > memory[2]


def test_every_shipped_config_loads_and_every_key_is_documented():
    common, loaded = (ROOT / "docs/language-models.md").read_text(), set()
    pages = dict.fromkeys((PretrainConfig, FinetuneConfig, AdaptConfig), common)
    pages[ExtendConfig] = common + (ROOT / "docs/extending.md").read_text()
    for kind, page in pages.items():
        names = shipped_configs(kind._SHIPPED)
        loaded |= {name for name in names if kind.load(name)}
        assert [name for name in [*kind.model_fields, *names] if f"`{name}`" not in page] == []
    assert loaded == set(shipped_configs("lm/*.yaml"))
