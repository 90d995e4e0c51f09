import re

import pytest

from tests.tools import ROOT
from thundertok import ThunderTokError
from thundertok.cli.main import main
from thundertok.experiment.config import Baseline, ExperimentConfig
from thundertok.utils.settings import shipped_configs

SHIPPED = shipped_configs("experiments/*.yaml")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seed": 1}, 'unknown key "seed". Did you mean "seeds"'),
        ({"model.layres": 1}, 'model: unknown key "layres". Did you mean "layers"'),
        ({"model.passes": 2}, "model needs steps or tokens"),
        ({"model.seed": 2}, "List it under seeds"),
        ({"seeds": [1, 1]}, "one seed twice"),
        ({"tasks": ["piqua"]}, "tasks: .*The nearest is piqa"),
        ({"tasks": ["canonical_bits_per_byte"]}, "Run `evaluate` on its models"),
        ({"tokenizers.bpe.baseline": "wordpiece"}, "tokenizers.bpe: no baseline 'wordpiece'"),
        ({"tokenizers.bpe.seeds": 5}, "baseline takes no other key"),
        ({"tokenizers.bpe.cuts": "lines"}, "tokenizers.bpe: cuts is for superbpe alone"),
        ({"tokenizers.compact.vocab_size": [500, 600]}, "a name of its own"),
        ({"tokenizers": {"../up": None}}, "cannot name a folder"),
        ({"tokenizers.BPE": None}, "cannot name a folder"),
        ({"tokenizers": {}}, "tokenizers is {}"),
        ({"variants.big.layers": 9}, "variants.big: set tokenizer to one of bpe"),
        ({"variants.big": {"tokenizer": "bpe", "layres": 9}}, 'variants.big: unknown key "layres"'),
        ({"variants.bpe.tokenizer": "bpe"}, "variants: 'bpe' cannot name a folder"),
        ({"finetune_data": "chat.jsonl"}, "without finetune"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ThunderTokError, match=message):
        ExperimentConfig.load("small-english", **settings)


def test_a_baseline_takes_its_own_keys():
    config = ExperimentConfig.load("small-english", **{"tokenizers.bpe.digits": "single"})
    assert config.recipe("bpe") == Baseline("bpe", {"digits": "single"})


def test_a_missing_section_is_named():
    with pytest.raises(ThunderTokError, match="model is missing"):
        ExperimentConfig(tokenizers={"ours": None})


def test_a_dotted_key_keeps_the_rest_of_its_section():
    config = ExperimentConfig.load("english-560m", **{"model.steps": 7, "tokenizers.thundertok.min_count": 3})
    assert (config.training(4).steps, config.training(4).layers, config.training(4).seed) == (7, 24, 4)
    assert (config.recipe("thundertok").min_count, config.recipe("thundertok").max_token_bytes) == (3, 16)


@pytest.mark.parametrize(("size", "seeds", "tokens"), [("560m", 5, 10**10), ("2.5b", 1, 5 * 10**10)])
def test_the_papers_experiments_ship(size, seeds, tokens):
    for language in ("english", "korean"):
        config = ExperimentConfig.load(f"{language}-{size}")
        assert (len(config.seeds), config.training(0).tokens, len(config.benchmarks())) == (seeds, tokens, 6)
        assert (Baseline("bpe-mecab") in map(config.recipe, config.tokenizers)) == (language == "korean")


def test_the_korean_ablations_have_tokens_of_one_length():
    config = ExperimentConfig.load("korean-ablations")
    assert {
        (each.max_token_bytes, each.max_token_characters) for each in map(config.recipe, config.tokenizers)
    } == {(48, 48)}


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_config_has_a_plan(name, capsys, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert main(["experiment", name, "--dry-run"]) == 0
    assert re.search(r"models/(thundertok|default)/seed-0 +to do", capsys.readouterr().out)


def test_every_key_and_shipped_config_is_documented():
    page = (ROOT / "docs/experiments.md").read_text("utf-8")
    assert [name for name in [*ExperimentConfig.model_fields, *SHIPPED] if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "needs a corpus"),
        (["--corpus", __file__], "needs held-out text"),
        (["--corpus", __file__, "--valid", __file__], "names every file"),
        (["--corpus", "nowhere"], "nowhere: no such file"),
        (["--dry-run", "--set", "tokenizers.compact.balance=true"], "Set balance_by to a column"),
        (["--dry-run", "--workers-per-run", "5"], "Pass --workers-per-run 4"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(flags, message, tmp_path, capsys):
    assert main(["experiment", "small-english", "--output", str(tmp_path / "out"), *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
