import pytest

from tests.tools import ROOT
from thundertok import ThunderTokError, TrainConfig
from thundertok.training.config import specials_of
from thundertok.utils.settings import shipped_configs


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prune_precent": 5}, 'unknown key "prune_precent". Did you mean "prune_percent"'),
        ({"prune_percent": 100}, "prune_percent is 100, but should be less than 100"),
        ({"prune_percent": float("nan")}, "prune_percent is nan"),
        ({"seeds": "many"}, "seeds is 'many', but should be a valid integer"),
        ({"min_count": True}, "min_count is True, but should be a number"),
        ({"phrases": "word"}, "'none', 'words', 'punctuation'"),
        ({"vocab_size": 257}, "Ask for 258 or more"),
        ({"vocab_size": []}, "vocab_size is"),
        ({"vocab_size": 5000, "seeds": 1000}, "more than seeds"),
        ({"pad_token": "<0x41>"}, "cannot be a special token"),
        ({"special_tokens": [""]}, "cannot be a special token"),
        ({"sample_bytes": "a lot"}, "not a size"),
        ({"sample_bytes": "1GB", "sample_documents": 5}, "both set"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ThunderTokError, match=message):
        TrainConfig(**settings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "mine.yaml").write_text("seeds: 500000\r\nmin_count: 3\r\n", encoding)
    assert TrainConfig.load(tmp_path / "mine.yaml", min_count=4) == TrainConfig(seeds=500_000, min_count=4)


@pytest.mark.parametrize(
    ("text", "message"),
    [("seds: 5", 'Did you mean "seeds"'), ("- a", "expected lines"), ("a: [", "not valid YAML")],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(ThunderTokError, match=rf"mine\.yaml: .*{message}"):
        TrainConfig.load(tmp_path / "mine.yaml")


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(ThunderTokError, match="paper-english"):
        TrainConfig.load("papers")


def test_general_is_the_default():
    assert TrainConfig.load("general") == TrainConfig()


def test_a_file_may_start_from_a_shipped_config(tmp_path):
    (tmp_path / "mine.yaml").write_text("config: paper-english\nseeds: 500000\n")
    assert TrainConfig.load(tmp_path / "mine.yaml") == TrainConfig.load("paper-english", seeds=500_000)
    (tmp_path / "mine.yaml").write_text("config: mine.yaml\n")
    with pytest.raises(ThunderTokError, match=r"cannot start from 'mine.yaml'. Name one of: .*paper"):
        TrainConfig.load(tmp_path / "mine.yaml")


@pytest.mark.parametrize(
    "name", [name for name in shipped_configs() if name.startswith(("paper", "ablation"))]
)
def test_the_papers_configs_keep_the_papers_recipe(name):
    config = TrainConfig.load(name)
    assert (config.cuts, config.digits, config.token_cost, config.min_places) == ("paper", "learned", 0, 1)
    assert not (config.balance or config.split_sentences or config.whole_runs)


def test_the_papers_settings_ship():
    english, korean = TrainConfig.load("paper-english"), TrainConfig.load("paper-korean")
    assert (english.max_token_bytes, korean.max_token_bytes) == (16, 48)
    assert (english.vocab_size, english.seeds, english.partial_characters) == (128_000, 1_000_000, "isolated")


def test_every_key_and_shipped_config_is_valid_and_documented():
    page = (ROOT / "docs/configuration.md").read_text()
    for name in shipped_configs():
        TrainConfig.load(name)
    assert [name for name in [*TrainConfig.model_fields, *shipped_configs()] if f"`{name}`" not in page] == []


def test_one_token_may_have_two_roles():
    specials = specials_of(TrainConfig(eos_token="</s>", pad_token="</s>", reserved_tokens=1))
    assert specials.tokens == ("</s>", "<|reserved_0|>")
