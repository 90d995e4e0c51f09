"""`ThunderTokenizer` beside `AutoTokenizer`."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet as pq
import pytest
import tokenizers
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import AutoTokenizer, TokenizersBackend

from tests.integrations import habits
from tests.integrations.habits import texts
from tests.tools import KOREAN
from thundertok import ThunderTokError, demo
from thundertok.integrations.backend import FastBackend
from thundertok.integrations.transformers import ThunderTokenizer

TEXTS = [*list(demo.paragraphs())[:5], *KOREAN, "", "<s>뷁뷁 😀1"]
CHAT = [{"role": "user", "content": "Name 뷁"}, {"role": "assistant", "content": "the value"}]
DETAILS = ("ids", "tokens", "word_ids", "sequence_ids", "type_ids", "attention_mask", "special_tokens_mask")
FLAGS = ["add_special_tokens", "split_special_tokens", "return_length", "return_offsets_mapping"]
FLAGS += ["return_token_type_ids", "return_attention_mask", "return_special_tokens_mask"]

pairs = st.lists(st.tuples(texts, texts), min_size=1, max_size=3)
inputs = st.one_of(
    st.tuples(texts),
    st.tuples(texts, texts),
    st.tuples(st.lists(texts, max_size=3)),
    st.tuples(pairs),
    pairs.map(lambda rows: tuple(zip(*rows, strict=True))),
)
options = st.fixed_dictionaries(
    {"max_length": st.none() | st.integers(0, 24)},
    optional={
        "padding": st.sampled_from([True, "max_length"]),
        "truncation": st.sampled_from([True, False, "only_first", "only_second"]),
        "stride": st.integers(0, 2),
        "pad_to_multiple_of": st.sampled_from([1, 4]),
        "padding_side": st.sampled_from(["left", "right"]),
        "return_tensors": st.sampled_from(["np", "pt"]),
        **dict.fromkeys(FLAGS, st.booleans()),
    },
)


def both(folder, **options):
    return ThunderTokenizer.from_pretrained(folder, **options), AutoTokenizer.from_pretrained(
        folder, **options
    )


def plain(value):
    if hasattr(value, "tolist"):
        rows = [row.tolist() for row in value]
        return type(value), value.dtype, value.shape, rows
    return value


def outcome(function, *inputs, **options):
    """All that a caller can see of a call, its error included."""
    try:
        result = function(*inputs, **options)
    except BaseException as error:  # A panic in `tokenizers` is no Exception.
        return type(error).__name__, str(error)
    seen = [(name, plain(value)) for name, value in result.items()]
    rows = [
        [len(row), row.offsets, *(getattr(row, name) for name in DETAILS)] for row in result.encodings or ()
    ]
    return seen, rows, result.n_sequences


@pytest.mark.filterwarnings("ignore:`max_length` is ignored")
@pytest.mark.parametrize("habit", [len, habits.do_everything, habits.add_with_options, habits.set_a_template])
def test_any_call_gives_what_auto_tokenizer_gives(folder, habit):
    ours, theirs = both(folder)
    habit(ours)
    habit(theirs)

    @settings(max_examples=50)
    @given(inputs, options, st.sampled_from(["left", "right"]))
    def check(inputs, options, side):
        ours.truncation_side = theirs.truncation_side = side
        assert outcome(ours, *inputs, **options) == outcome(theirs, *inputs, **options)

    check()


@pytest.mark.parametrize("truncation", [True, "only_first", "only_second"])
def test_pairs_of_all_lengths_are_truncated_alike(folders, truncation):
    ours, theirs = both(folders["paper"], add_bos_token=True)
    for first in range(12):
        for second in range(12):
            for limit in (7, 8):
                call = {"truncation": truncation, "max_length": limit}
                pair = (("\n1" * 6)[:first], ("2\n" * 6)[:second])
                assert outcome(ours, *pair, **call) == outcome(theirs, *pair, **call)


def test_real_text_gives_the_same_ids_and_offsets(folder, shared_data):
    ours, theirs = both(folder)
    sample = [text[:500] for text in pq.read_table(shared_data / "multi/sample.parquet")["text"].to_pylist()]
    assert ours(sample, return_offsets_mapping=True) == theirs(sample, return_offsets_mapping=True)


def test_the_usual_calls_never_reach_tokenizers(folder, monkeypatch):
    ours, theirs = both(folder)
    habits.do_everything(ours)
    habits.do_everything(theirs)
    if folder.name in ("byte level", "general"):  # There these words are not spelled as their ids are.
        ours, theirs = both(folder, add_bos_token=True)

    def calls(tokenizer):
        return [
            tokenizer(TEXTS * 200),  # Enough for several threads.
            tokenizer.encode(TEXTS[0]),
            plain(
                tokenizer(TEXTS, padding=True, truncation=True, max_length=20, return_tensors="pt").input_ids
            ),
            tokenizer(TEXTS, TEXTS[::-1], truncation=True, max_length=20, return_offsets_mapping=True),
            tokenizer(TEXTS, text_target=TEXTS[::-1]),
            tokenizer.apply_chat_template(CHAT, return_assistant_tokens_mask=True),
        ]

    expected = calls(theirs)
    monkeypatch.delattr(TokenizersBackend, "_encode_plus")
    monkeypatch.delattr(FastBackend, "their_encoding")
    assert calls(ours) == expected


@pytest.mark.parametrize(
    ("inputs", "options"),
    [
        ([["the", "value"]], {"is_split_into_words": True}),
        ([TEXTS], {"max_length": 9, "stride": 2, "truncation": True, "return_overflowing_tokens": True}),
        (["a"], {"max_length": -1, "truncation": True}),
        (["a"], {"padding": True, "padding_side": "up"}),
        ([["a", None]], {}),
        ([["a", "b"], ["c"]], {}),
        ([["a"], "c"], {}),
        ([b"a"], {}),
    ],
)
def test_unusual_and_bad_calls_are_answered_alike(folders, inputs, options):
    ours, theirs = both(folders["paper"])
    assert outcome(ours, *inputs, **options) == outcome(theirs, *inputs, **options)


def test_marks_that_tokenizers_does_not_know_are_normalised_as_it_does(folders):
    ours, theirs = both(folders["general"])
    text = "a\u1df9\u0301\u0323 \U00011935\U00011930"  # From Unicode 10 and 13.
    assert outcome(ours, text) == outcome(theirs, text)


def test_a_lone_surrogate_is_named(folders):
    with pytest.raises(ThunderTokError, match="text 1 has a lone surrogate"):
        ThunderTokenizer.from_pretrained(folders["general"])(["a", "b\udc80"])


def test_it_follows_each_change_and_an_earlier_result_does_not(folders):
    ours, theirs = both(folders["paper"])
    text = "to the cat <tool> <s> [L]"
    earlier = ours(text), theirs(text)
    for change in (
        habits.add_words,
        lambda tokenizer: tokenizer.add_tokens([tokenizers.AddedToken(" the", rstrip=True)]),
        lambda tokenizer: tokenizer.backend_tokenizer.add_tokens(["[L]"]),
        habits.add_both_ends,
    ):
        before = ours.encode(text)
        change(ours)
        change(theirs)
        assert before != ours.encode(text) == theirs.encode(text)
    assert earlier[0].tokens() == earlier[1].tokens()


def test_a_pipeline_that_is_no_longer_ours_is_left_to_tokenizers_with_one_warning(folders, caplog):
    ours, theirs = both(folders["paper"])
    for tokenizer in (ours, theirs):
        tokenizer.backend_tokenizer.normalizer = tokenizers.normalizers.Lowercase()
    assert ours("The Value") == ours("the value") == theirs("The Value")
    assert caplog.text.count('"normalizer" is not null. From now on `tokenizers` encodes') == 1


def test_another_kind_of_tokenizer_is_refused(tmp_path):
    other = tokenizers.Tokenizer(tokenizers.models.BPE({"a": 0}, []))
    TokenizersBackend(tokenizer_object=other).save_pretrained(tmp_path)
    with pytest.raises(ThunderTokError, match=f"{tmp_path}: .*its model is BPE"):
        ThunderTokenizer.from_pretrained(tmp_path)


def test_it_and_its_results_survive_pickling_and_copying(folder):
    ours, theirs = both(folder)
    habits.add_words(ours)
    habits.add_words(theirs)
    for twin in (pickle.loads(pickle.dumps(ours)), copy.deepcopy(ours)):
        assert type(twin) is ThunderTokenizer
        assert twin(TEXTS) == theirs(TEXTS)
        twin.add_tokens("ion")
        assert twin(TEXTS) != ours(TEXTS) == theirs(TEXTS)
    result = pickle.loads(pickle.dumps(ours(TEXTS, padding=True)))
    assert result.word_ids(5) == theirs(TEXTS, padding=True).word_ids(5)


def test_it_saves_the_files_that_auto_tokenizer_saves(folder, tmp_path):
    saved = []
    for name, tokenizer in zip(("ours", "theirs"), both(folder), strict=True):
        habits.add_words(tokenizer)
        tokenizer.save_pretrained(tmp_path / name)
        saved.append({file.name: file.read_bytes() for file in (tmp_path / name).iterdir()})
    assert saved[0] == saved[1]


def test_threads_with_different_options_can_share_it(folders):
    ours, theirs = both(folders["paper"])

    def call(tokenizer, length):
        result = tokenizer(TEXTS, padding="max_length", truncation=True, max_length=length)
        return result, result.tokens()

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(call, [ours] * 40, range(3, 43)))
    assert found == [call(theirs, length) for length in range(3, 43)]


def test_datasets_maps_with_it_and_finds_its_cache_again(folders):
    import datasets

    ours, theirs = both(folders["general"])
    data, fingerprint = datasets.Dataset.from_dict({"text": TEXTS}), datasets.fingerprint.Hasher.hash(ours)
    for tensors in (None, "np"):
        options = {"batched": True, "input_columns": "text", "fn_kwargs": {"return_tensors": tensors}}
        assert data.map(ours, **options)["input_ids"] == theirs(TEXTS)["input_ids"]
    assert datasets.fingerprint.Hasher.hash(ours) == fingerprint


def test_retraining_points_to_our_trainer(folders):
    with pytest.raises(ThunderTokError, match=r"thundertok\.train"):
        ThunderTokenizer.from_pretrained(folders["paper"]).train_new_from_iterator(TEXTS, 500)


def test_neither_our_tokenizer_nor_the_vllm_plugin_imports_transformers():
    program = (
        "import sys, thundertok.integrations.vllm; from thundertok import Tokenizer; print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "thundertok.tokenizer.files" in modules
    assert not {"transformers", "tokenizers", "torch"}.intersection(modules)
