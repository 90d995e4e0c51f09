import json
import random
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tools import Bilingual, StopAt, as_pairs, one_round, output_of, paper, shards_of
from thundertok import ThunderTokError, Tokenizer, TrainConfig, train
from thundertok.api import RunOptions, run_training
from thundertok.cli.main import main
from thundertok.corpus import ReadOptions
from thundertok.training import cutting
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.stages.balance import groups_to_balance, seed_weights, solve_weights
from thundertok.training.stages.seeding import seed_vocabulary
from thundertok.training.workers import team
from thundertok.utils.progress import Progress

SMALL = {
    "vocab_size": 2000,
    "seeds": 60_000,
}
BALANCED = TrainConfig(balance=True, **SMALL)


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return Bilingual(tmp_path_factory.mktemp("bilingual"))


@pytest.fixture(scope="module")
def balanced(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("balanced")
    train(corpus.files, BALANCED, output=folder, workers=1)
    return folder


def groups_of(folder):
    return json.loads((folder / "training.json").read_text())["groups"]


def test_a_language_without_phrases_does_not_pay_for_anothers(corpus, balanced):
    words = train(corpus.files, TrainConfig(phrases="none", balance=False, **SMALL))
    unbalanced = train(corpus.files, TrainConfig(balance=False, **SMALL))

    def against_words(tokenizer, language):
        text = "".join(corpus.texts[language])
        return tokenizer.count(text) / words.count(text)

    assert against_words(unbalanced, "zh") > 1.01
    assert against_words(Tokenizer.load(balanced), "zh") < 0.98
    assert against_words(Tokenizer.load(balanced), "en") < 1


def test_a_mixed_file_balances_as_its_languages_would_in_files_of_their_own(corpus, balanced, tmp_path):
    texts = [text for texts in corpus.texts.values() for text in texts]
    random.Random(0).shuffle(texts)
    train(iter(texts), TrainConfig(**SMALL), output=tmp_path, workers=3)
    weights = {group["name"]: group["weight"] for group in groups_of(tmp_path)}
    assert (
        weights["Latin"] == 1 < weights["Chinese"] == pytest.approx(groups_of(balanced)[1]["weight"], rel=0.2)
    )
    chinese = "".join(corpus.texts["zh"])
    assert Tokenizer.load(tmp_path).count(chinese) < 1.01 * Tokenizer.load(balanced).count(chinese)


@pytest.mark.parametrize("case", ["one language", "a stray script", "weights"])
def test_nothing_is_balanced_unasked_in_one_language_or_under_weights(corpus, case):
    source = {
        "one language": corpus.files[0],
        "a stray script": iter(corpus.texts["en"] + corpus.texts["zh"][:30]),
        "weights": dict(zip(corpus.files, (1, 2), strict=True)),
    }[case]
    progress = Progress()
    run = run_training(source, TrainConfig(**SMALL), None, RunOptions(), ReadOptions(), progress)
    assert "balancing" not in progress.seconds and not run.products[0].groups


def test_a_small_group_gets_more_of_few_seeds_but_none_that_was_seen_once(corpus):
    config, texts = TrainConfig(vocab_size=300, seeds=4000), corpus.texts["en"] + corpus.texts["zh"][:100]

    def chinese_seeds(is_favoured):
        with shards_of(texts, config, workers=2) as shards:
            shards.favour(seed_weights(shards, config, groups_to_balance(shards, config) * is_favoured))
            seeds = [token.decode() for token, _ in as_pairs(seed_vocabulary(shards, config))]
        return [seed for seed in seeds if len(seed) > 1 and "\u4e00" <= seed[0] <= "\u4e60"]

    assert len(chinese_seeds(True)) > 2 * len(chinese_seeds(False))
    with shards_of(["ab cd", "ab 丁七万"], paper(vocab_size=258, balance="auto")) as shards:
        shards.favour({"Chinese": 4})
        assert (
            max(
                len(token.decode())
                for token, _ in as_pairs(seed_vocabulary(shards, paper()))
                if b"\xe4" in token
            )
            == 1
        )


def test_the_record_has_each_groups_text_weight_and_tokens(corpus, balanced):
    tokenizer, (english, chinese) = Tokenizer.load(balanced), groups_of(balanced)
    assert english["weight"] == 1 < chinese["weight"]
    for group, file, texts in zip((english, chinese), corpus.files, corpus.texts.values(), strict=True):
        assert (group["name"], group["text_bytes"]) == (str(file), len("".join(texts).encode()))
        assert group["tokens"] == sum(map(tokenizer.count, texts))


@pytest.mark.slow
def test_same_bytes_whatever_the_workers_memory_and_order(corpus, balanced, tmp_path, monkeypatch):
    train(corpus.files[::-1], BALANCED, output=tmp_path / "three", workers=3, shards=7)
    plan_memory = team.plan_memory
    monkeypatch.setattr(team, "plan_memory", lambda *a, **k: plan_memory(*a, **k)._replace(resident_bytes=0))
    train(corpus.files, BALANCED, output=tmp_path / "spilled", workers=2)
    assert output_of(tmp_path / "three") == output_of(tmp_path / "spilled") == output_of(balanced)


@pytest.mark.parametrize("name", ["mixed.parquet", "mixed.jsonl"])
def test_the_values_of_a_column_are_groups_too(corpus, balanced, tmp_path, name, capsys):
    rows = [
        {"text": text, "meta": {"language": key}} for key, texts in corpus.texts.items() for text in texts
    ]
    random.Random(0).shuffle(rows)
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "mixed.parquet", row_group_size=100)
    (tmp_path / "mixed.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    flags = ["--vocab-size", "2000", "--set", "seeds=60000"]
    output = ["--balance-by", "meta.language", "--output", str(tmp_path / "out")]
    assert main(["train", str(tmp_path / name), *flags, *output]) == 0
    assert output_of(tmp_path / "out") == output_of(balanced)

    shown, groups = capsys.readouterr().out, groups_of(tmp_path / "out")
    for group in groups:
        share = group["text_bytes"] / sum(each["text_bytes"] for each in groups)
        figures = f"{share:.1%} +{group['weight']:.2f} +{group['text_bytes'] / group['tokens']:.2f}"
        assert re.search(f"{figures} +{group['name']}$", shown, re.MULTILINE)


def test_the_records_of_an_iterable_keep_their_groups(corpus, balanced, tmp_path):
    def records(**renamed):
        for key, texts in corpus.texts.items():
            yield from ({"text": text, "language": renamed.get(key, key)} for text in texts)

    config = TrainConfig(balance_by="language", **SMALL)
    train(records(), config, output=tmp_path / "out", work_dir=tmp_path / "work")
    assert output_of(tmp_path / "out") == output_of(balanced)
    with pytest.raises(ThunderTokError, match="the iterable has changed"):
        train(records(zh="ja"), config, work_dir=tmp_path / "work")


@pytest.mark.parametrize("score", ["entropy", "savings"])
def test_a_weight_scales_counts_and_repeats_nothing(corpus, score):
    def measure(weights, **settings):
        config = paper(vocab_size=300, seeds=5000, score=score, **settings)
        with shards_of(tuple(corpus.files), config, workers=2) as shards:
            seeds = seed_vocabulary(shards, config)
            log_probabilities = Candidates.of(seeds, config).log_probabilities()
            return [one_round(shards, config, seeds, log_probabilities, weights=each) for each in weights]

    [plain] = measure([None])
    even, english, chinese, heavy = measure(
        map(np.array, [(16, 16), (16, 0), (0, 16), (16, 40)]), balance=True
    )
    assert even["count"].tolist() == plain["count"].tolist()
    assert even["score"].tolist() == plain["score"].tolist()
    assert heavy["count"].tolist() == (english["count"] + 2.5 * chinese["count"]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "visit"), [("places", 1), ("balancing", 2), ("rounds", 3), ("export", 1)])
def test_an_interrupted_run_resumes_to_the_same_bytes(corpus, balanced, tmp_path, stage, visit):
    def run(progress, workers):
        run_options = RunOptions(workers=workers, work_dir=tmp_path / "work")
        run_training(corpus.files, BALANCED, tmp_path / "out", run_options, ReadOptions(), progress)
        return progress.seconds

    with pytest.raises(KeyboardInterrupt):
        run(StopAt(stage, visit), 2)
    assert "seeds" not in run(Progress(), 3)
    assert output_of(tmp_path / "out") == output_of(balanced)
    assert groups_of(tmp_path / "out") == groups_of(balanced)
    with pytest.raises(ThunderTokError, match=r"en\.jsonl has changed"):  # It is in another group now.
        train([corpus.files[0].with_name("e*"), corpus.files[1]], BALANCED, work_dir=tmp_path / "work")


def test_several_sizes_equal_separate_runs(corpus, balanced, tmp_path):
    train(corpus.files, BALANCED, vocab_size=[2000, 2500], output=tmp_path)
    assert output_of(tmp_path / "2000") == output_of(balanced)


def test_weights_rise_only_for_groups_that_fall_short():
    tokens = np.array([1000, 100, 100, 1])
    weights = solve_weights(tokens, tokens * np.array([1.3, 1.1, 0.9, 0.2])) / 16
    assert weights[0] == weights[1] == 1
    assert 0.9 ** (-1 / 0.135) < weights[2] < 3  # More than it would need if its ids came free.
    assert weights[3] == 8
    assert (
        solve_weights(tokens, tokens * 0.9).tolist() == [16] * 4
    )  # No weight helps if all fall short alike.


def test_groups_that_cannot_be_balanced_are_refused_before_the_seeds(corpus, tmp_path, monkeypatch):
    def refused(source, **settings):
        progress = Progress()
        with pytest.raises(ThunderTokError) as error:
            run_training(source, TrainConfig(**settings), None, RunOptions(), ReadOptions(), progress)
        assert "seeds" not in progress.seconds
        return str(error.value)

    assert "a CORPUS argument of its own" in refused(corpus.files[0].parent, balance=True)
    assert "a CORPUS argument of its own" in refused(iter(["a b"]), balance=True)
    assert 'have the column "lang"' in refused(corpus.files, balance_by="lang")
    monkeypatch.setattr(cutting, "MOST_GROUPS", 10)
    assert 'the column "text" has more values' in refused(corpus.files, balance_by="text")
