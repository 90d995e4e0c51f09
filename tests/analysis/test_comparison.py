import json
import math

import huggingface_hub
import numpy as np
import pytest
import tokenizers

import thundertok
from thundertok import ThunderTokError
from thundertok.analysis import compare, measuring
from thundertok.analysis.vocabulary import renyi_efficiency
from thundertok.baselines import load_tokenizer


@pytest.fixture(scope="module")
def comparison(trained, corpus):
    return compare(trained, [corpus], reference="bpe-500")


def test_measures_equal_those_worked_out_by_hand(write_tokenizer, write_corpus):
    words = write_tokenizer("words", ["of", " the", " of", " cat"])
    phrases = write_tokenizer("phrases", ["of the", " of the", " cat", " dog"])
    result = compare([words, phrases], [write_corpus([{"text": "of the cat of theé"}])])
    total = result.corpora[0].total
    assert (total.documents, total.bytes, total.words) == (1, 19, 5)

    measures = total.measures["phrases"]  # of the| cat| of the|<0xC3>|<0xA9>
    assert (measures.tokens, total.measures["words"].tokens) == (5, 7)
    assert (measures.fertility, measures.bytes_per_token, measures.change) == (1, 19 / 5, -2 / 7)
    assert (measures.multi_word, measures.byte_fallback, measures.incomplete) == (2 / 5, 2 / 5, 0)
    assert (measures.unused, measures.altered_documents) == (255 / 260, 0)
    assert measures.renyi_efficiency == pytest.approx(math.log(5) / math.log(261))
    assert measures.fertility_interval is None
    assert result.tokenizers[1].multi_word == 2 / 260
    assert result.tokenizers[1].overlap == {"words": 257 / 260, "phrases": 1}
    assert result.corpora[0].multi_word_by_rank["phrases"][0] == (10, 0.2)


def test_renyi_efficiency_has_order_two_and_a_half():
    expected = math.log(0.75**2.5 + 0.25**2.5) / -1.5 / math.log(4)
    assert renyi_efficiency(np.array([3, 1, 0, 0])) == pytest.approx(expected)


def test_gpt2_takes_as_many_tokens_as_tokenizers_counts(write_corpus, records):
    name = "openai-community/gpt2"
    try:
        theirs = tokenizers.Tokenizer.from_file(huggingface_hub.hf_hub_download(name, "tokenizer.json"))
    except huggingface_hub.errors.LocalEntryNotFoundError:
        pytest.skip(f"{name} is not in the Hub cache, and the Hub is out of reach")
    texts = ["It's 1984!\n\n  공을 받는 동안 😀", "long " * 3000, *(record["text"] for record in records)]
    measures = (
        compare([name], [write_corpus({"text": text} for text in texts)]).corpora[0].total.measures["gpt2"]
    )
    assert measures.tokens == sum(len(theirs.encode(text).ids) for text in texts)
    assert measures.altered_documents == 0
    assert measures.incomplete > 0
    assert load_tokenizer(name).eos_id == 50256


@pytest.mark.parametrize("column", ["source", "lang"])
def test_each_group_counts_its_own_documents(trained, corpus, records, column):
    tokenizer = load_tokenizer(trained[0])
    groups = compare(trained[:1], [corpus], by=column).corpora[0].groups
    assert [group.name for group in groups] == sorted({record[column] for record in records})
    for group in groups:
        texts = [record["text"] for record in records if record[column] == group.name]
        assert group.documents == len(texts)
        assert group.measures["bpe-300"].tokens == sum(len(tokenizer.encode(text)) for text in texts)


@pytest.mark.parametrize("column", ["", "absent"])
def test_no_column_means_no_groups(trained, corpus, column):
    assert compare(trained[:1], [corpus], by=column).corpora[0].groups == []


def test_intervals_match_an_ordinary_paired_bootstrap(comparison, trained, records):
    texts = [record["text"] for record in records]
    base, other = (np.diff(load_tokenizer(folder).encode_flat(texts)[1]) for folder in trained[1:])
    words = np.array([len(text.split()) for text in texts])
    picks = np.random.default_rng(1).integers(len(texts), size=(5000, len(texts)))
    measures = comparison.corpora[0].total.measures["superbpe-500"]
    for interval, ratios in [
        (measures.fertility_interval, other[picks].sum(1) / words[picks].sum(1)),
        (measures.change_interval, other[picks].sum(1) / base[picks].sum(1) - 1),
    ]:
        low, high = np.quantile(ratios, [0.025, 0.975])
        assert interval == pytest.approx((low, high), abs=(high - low) / 10)


def test_results_depend_on_the_seed_and_not_on_batches(comparison, trained, corpus, monkeypatch):
    monkeypatch.setattr(measuring, "_STEP", 7)
    first = comparison.corpora[0]
    same, other = (compare(trained, [corpus], reference=trained[1], seed=seed).corpora[0] for seed in (0, 1))
    assert (same.total, same.groups, same.examples) == (first.total, first.groups, first.examples)
    assert other.total != first.total


def test_fertility_does_not_apply_without_spaces(trained, write_corpus):
    texts = {
        "zh": "人人生而自由，在尊严和权利上一律平等。",
        "th": "มนุษย์ทั้งหลายเกิดมามีอิสระ",
        "ko": "모든 인간은 자유롭다",
    }
    corpus = write_corpus({"text": text, "source": source} for source, text in texts.items())
    measures = {
        group.name: group.measures["bpe-300"] for group in compare(trained, [corpus]).corpora[0].groups
    }
    assert {name for name, found in measures.items() if found.fertility is None} == {"zh", "th"}
    assert measures["zh"].bytes_per_token == 1


def test_a_tokenizer_that_loses_text_is_found_out(trained, write_corpus, tmp_path):
    lossy = tokenizers.Tokenizer.from_file(str(trained[0] / "tokenizer.json"))
    lossy.normalizer = tokenizers.normalizers.Lowercase()
    lossy.save(str(tmp_path / "lossy.json"))
    result = compare([tmp_path / "lossy.json"], [write_corpus([{"text": "Upper"}, {"text": "lower"}])])
    assert result.corpora[0].total.measures["lossy.json"].altered_documents == 1


def test_sizes_of_one_recipe_are_a_family(comparison):
    assert [facts.family for facts in comparison.tokenizers] == [*["bpe-300 to bpe-500"] * 2, "superbpe-500"]


def test_corpora_are_measured_apart_under_names_that_differ(trained, corpus, write_corpus):
    other = write_corpus([{"text": " \n"}])
    result = compare({"small": trained[0]}, [corpus, other])
    assert [(c.total.name, c.total.documents) for c in result.corpora] == [
        (f"{corpus.parent.name}/corpus.jsonl", 120),
        (f"{other.parent.name}/corpus.jsonl", 1),
    ]
    assert json.loads(result.to_json())["corpora"][1]["total"]["measures"]["small"]["fertility"] is None
    assert result.details["small"].uses.sum() == sum(c.total.measures["small"].tokens for c in result.corpora)


def test_bad_requests_are_refused(trained, corpus, write_corpus):
    many = write_corpus({"text": "a", "source": str(number)} for number in range(1001))
    for message, arguments, options in [
        ("given twice", ([trained[0], trained[0] / "tokenizer.json"], [corpus]), {}),
        ("one of bpe-300, bpe-500", (trained, [corpus]), {"reference": "bpe"}),
        ("no tokenizer", ([], [corpus]), {}),
        ("--seed", (trained, [corpus]), {"seed": -1}),
        ("--by text", (trained, [corpus]), {"by": "text"}),
        ("no text", (trained, [write_corpus([{"text": ""}])]), {}),
        ("coarser", (trained, [many]), {}),
    ]:
        with pytest.raises(ThunderTokError, match=message):
            compare(*arguments, **options)


def test_our_own_folders_are_measured_by_our_encoder(corpus, records, tmp_path):
    thundertok.train(corpus, output=tmp_path, vocab_size=[300, 400])
    folders = sorted(path.parent for path in tmp_path.glob("*/tokenizer.json"))
    result = compare(folders, [corpus])
    assert len({facts.family for facts in result.tokenizers}) == 1
    for folder, measures in zip(folders, result.corpora[0].total.measures.values(), strict=True):
        ours = thundertok.Tokenizer.load(folder)
        assert measures.tokens == sum(len(ours.encode(record["text"])) for record in records)
        assert (measures.altered_documents, load_tokenizer(folder).eos_id) == (0, ours.eos_id)
    assert [facts.size for facts in result.tokenizers] == [300, 400]
