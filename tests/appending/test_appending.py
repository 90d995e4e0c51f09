"""Appended merges, as the `tokenizers` library runs them."""

import json
import re
from functools import cache
from types import SimpleNamespace

import pytest
import tokenizers
from hypothesis import given
from hypothesis import strategies as st

from tests.appending.published import LOOKED_UP, NAMES, WORKLOAD, save_published
from tests.tools import KOREAN, TRICKIER
from thundertok import ThunderTokError
from thundertok.appending.bpe import PublishedBpe
from thundertok.appending.learning import learn
from thundertok.baselines import train_baseline
from thundertok.baselines.loader import load_tokenizer, parse_tokenizer
from thundertok.baselines.locating import tokenizer_files

ADDED = 500


def bpe_of(location):
    return PublishedBpe(
        json.loads(tokenizer_files(location)["tokenizer.json"]), load_tokenizer(location), "it"
    )


def extended(location, documents=WORKLOAD, count=ADDED, general=()):
    bpe = bpe_of(location)
    merges = learn(bpe, [[text] for text in documents], general, count, 1)
    parts = [[id_] for id_ in range(bpe.tokenizer.vocab_size)]
    for left, right in merges:
        parts.append(parts[left] + parts[right])
    spec = bpe.with_merges(merges)
    ours = parse_tokenizer(json.dumps(spec), {}, "it")
    return SimpleNamespace(
        old=tokenizers.Tokenizer.from_str(tokenizer_files(location)["tokenizer.json"].decode()),
        new=tokenizers.Tokenizer.from_str(json.dumps(spec)),
        spec=spec,
        ours=ours,
        parts=parts,
        tokens=[token.decode(errors="replace") for token in ours.spellings[bpe.tokenizer.vocab_size :]],
    )


@pytest.fixture(scope="module")
def folder_of(tmp_path_factory):
    return cache(lambda name: save_published(name, tmp_path_factory.mktemp("published") / "old"))


@pytest.fixture(scope="module", params=NAMES)
def pair(request, folder_of):
    return extended(folder_of(request.param))


def assert_old_ids(pair, text):
    for as_text in (False, True):
        pair.old.encode_special_tokens = pair.new.encode_special_tokens = as_text
        spelled = [part for id_ in pair.new.encode(text).ids for part in pair.parts[id_]]
        assert spelled == pair.old.encode(text).ids


@given(st.data())
def test_new_tokens_spelled_in_their_parts_give_the_old_ids(pair, data):
    others = [
        *TRICKIER,
        *LOOKED_UP,
        "'s",
        "'LL",
        "\n    ",
        "\t",
        "<think>",
        "<|im_end|>",
        "self.random",
        "。",
    ]
    pieces = st.sampled_from(pair.tokens) | st.sampled_from(others) | st.text(max_size=3)
    assert_old_ids(pair, "".join(data.draw(st.lists(pieces, max_size=30))))


def test_so_they_do_on_the_workload_and_beside_words_that_only_a_look_up_reaches(pair):
    words = (*LOOKED_UP, "self.random")
    for text in [
        *WORKLOAD,
        *(f"{a}{word}{b}" for word in words for a in ("", " the") for b in ("", ",", " of", "s")),
    ]:
        assert_old_ids(pair, text)


def test_so_they_do_on_one_very_long_line(pair):
    assert_old_ids(pair, " of the" * 20_000)


def test_the_old_ids_stay_and_the_new_ones_follow_and_span_words(pair):
    old, new = pair.old.get_vocab(), pair.new.get_vocab()
    assert old.items() <= new.items() and sorted(new.values()) == list(range(len(old) + ADDED))
    assert " of the" in pair.tokens and len(pair.new.encode("one of the").ids) < len(
        pair.old.encode("one of the").ids
    )
    assert pair.new.get_added_tokens_decoder() == pair.old.get_added_tokens_decoder()


def test_the_faster_encoder_agrees(pair):
    assert pair.ours.encode_flat(WORKLOAD)[0].tolist() == [
        id_ for text in WORKLOAD for id_ in pair.ours.encode(text)
    ]


def test_no_boundary_goes_at_a_digit_or_where_a_line_or_a_sentence_ends(pair):
    def ends(library, text):
        return {end for _, end in library.encode(text, add_special_tokens=False).offsets}

    checked = 0
    for text in filter(str.isascii, WORKLOAD):
        places = {match.start() for match in re.finditer(r"(?<=[\n\d])|(?=\d)|(?<=[.:?!])(?= )", text)}
        checked += len(kept := places & ends(pair.old, text))
        assert kept <= ends(pair.new, text)
    assert checked > 1000


def test_keys_addresses_and_what_one_place_repeats_are_not_learned(folder_of):
    private = ["ghp_Zq8XkW2jVb7QzXwKjQ", "zanzibar.quux@wombat.org"]
    lines = [f"{text} {private[n % 2]} {KOREAN[n % 3]}" for n, text in enumerate(WORKLOAD)]
    copies = [f"{text}\n{'It is so. ' * 5}Xylophone Jazzhands{' and so on' * 9}\n" for text in WORKLOAD]
    documents = [*lines, *copies, " Quetzalcoatl".join(WORKLOAD)]
    learned = "\n".join(extended(folder_of("GPT-2"), documents, 3000).tokens)
    assert not re.search("XkW|zXw|zanz|womb|Xyl|Jaz|Quet", learned)
    assert "Quet" in "\n".join(extended(folder_of("GPT-2"), documents[-1:], 3000).tokens)


def test_a_phrase_is_left_out_only_if_general_text_has_it_far_more_often(folder_of):
    plain = extended(folder_of("GPT-2")).tokens
    assert " of the" in plain and extended(folder_of("GPT-2"), general=WORKLOAD).tokens == plain
    assert extended(folder_of("GPT-2"), general=["one of the few"]).tokens == plain
    tokens = extended(folder_of("GPT-2"), general=[*WORKLOAD, "one of the few " * 5000]).tokens
    assert " of the" not in tokens and len(tokens) == ADDED and len({*tokens} & {*plain}) > 0.9 * ADDED


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda spec: spec["model"].update(byte_fallback=True), "a BPE of SentencePiece, as in Llama 2"),
        (lambda spec: spec["model"].update(type="WordPiece"), "a WordPiece, as in BERT"),
        (lambda spec: spec["model"].update(type="Unigram"), "a Unigram, as in T5"),
        (lambda spec: spec["pre_tokenizer"].update(add_prefix_space=True), "a BPE that cuts or changes text"),
        (lambda spec: spec.update(normalizer={"type": "Lowercase"}), "a BPE that cuts or changes text"),
        (lambda spec: spec.update(pre_tokenizer=None), "a BPE that cuts or changes text"),
    ],
)
def test_other_kinds_are_refused_by_name(folder_of, change, named):
    change(spec := json.loads((folder_of("GPT-2") / "tokenizer.json").read_text("utf-8")))
    with pytest.raises(ThunderTokError, match=f"^it: its tokenizer is {named}.*thundertok adapt"):
        PublishedBpe(spec, None, "it")


def test_another_pattern_is_refused_and_so_is_a_second_extension(pair, tmp_path):
    train_baseline("bpe", iter(WORKLOAD), tmp_path, 300)
    with pytest.raises(ThunderTokError, match="GPT-4o"):
        bpe_of(tmp_path)
    with pytest.raises(ThunderTokError, match="extended already"):
        PublishedBpe(pair.spec, pair.ours, "it")
