"""What people do to a tokenizer in Transformers, and texts that show the effect."""

from hypothesis import strategies as st
from tokenizers import AddedToken, processors

from tests.tools import TRICKIER

WORDS = [
    "<s>",
    "[PAD]",
    "<|im_end|>",
    "<tool>",
    "<tool>s",
    "ol>",
    "<mask>",
    "[L]",
    "[R]",
    "cat",
    "<0x00>",
    "[P",
]
texts = st.lists(
    st.sampled_from(
        [*TRICKIER, *WORDS, "cafe\u0301", "café", "the value of the", "뷁", "Ⓐ", "½", "_", "\x1c"]
    ),
    max_size=16,
).map("".join)


def pad_and_truncate(tokenizer):
    tokenizer(["a", "the value of a name"], padding="max_length", truncation=True, max_length=3)


def add_both_ends(tokenizer):
    tokenizer.add_bos_token = tokenizer.add_eos_token = True


def add_words(tokenizer):
    """New ones, a learned token, one that NFC changes, and one that a special token overlaps."""
    tokenizer.add_tokens(["<tool>", "<tool>s", " the", "cafe\u0301", AddedToken("[P", normalized=False)])
    tokenizer.add_special_tokens({"sep_token": "ol>", "cls_token": " of"})


def add_with_options(tokenizer):
    tokenizer.add_special_tokens({"mask_token": AddedToken("<mask>", lstrip=True, rstrip=True)})
    tokenizer.add_tokens([AddedToken("[L]", lstrip=True), AddedToken("[R]", rstrip=True), "\t"])
    tokenizer.add_tokens([AddedToken("cat", single_word=True), AddedToken("<s>", special=True, rstrip=True)])


def set_a_template(tokenizer):
    named = [(token, tokenizer.convert_tokens_to_ids(token)) for token in ("<s>", "<|im_end|>")]
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        "<s> <s> $A:1", "$B:0 <|im_end|>:1 $A:2", named
    )


def pad_with_a_byte(tokenizer):
    tokenizer.pad_token_id = 0


def do_everything(tokenizer):
    for habit in (add_words, add_both_ends, pad_and_truncate):
        habit(tokenizer)


HABITS = [
    pad_and_truncate,
    add_both_ends,
    add_words,
    add_with_options,
    set_a_template,
    pad_with_a_byte,
    do_everything,
]
