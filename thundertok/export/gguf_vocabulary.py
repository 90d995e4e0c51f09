"""Our vocabulary as llama.cpp's type `plamo2`: a Viterbi search with byte fallback and no pre-tokenizer."""

import json
from collections.abc import Sequence
from itertools import chain

import gguf
import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.tokenizer.added import Splitter
from thundertok.tokenizer.encoder import Encoder
from thundertok.tokenizer.files import Contents
from thundertok.tokenizer.tokenizer import Tokenizer
from thundertok.tokenizer.viterbi import FALLBACK_PENALTY
from thundertok.tokenizer.vocabulary import BYTE_NAMES, UNKNOWN_ID, Vocabulary, in_gguf

_SWAPPED = [0, in_gguf(0)]
_STEPS = 10_000  # llama.cpp rounds a score to a whole number of these.
_FALLBACK_STEPS = -10_000_000  # What it charges for a character that it spells in bytes.
_NEVER = -3000.0  # Below -2,000 a token is not looked for in text.
# llama.cpp makes control tokens of these, whatever the file says. Most of them end an answer.
_TAKEN_FOR_CONTROL = {
    *("</s>", "<eos>", "<EOT>", "_<EOT>", "[EOT]", "[EOS]", "[e~[", "<turn|>", "<end_of_turn>"),
    *("<|end|>", "<|endoftext|>", "<|end_of_text|>", "<|im_end|>", "<|eot_id|>", "<|eom_id|>"),
    *("<PRE>", "<SUF>", "<MID>", "<PAD>", "[PAD]", "<REPO>", "<reponame>"),
}


def check_expressible(contents: Contents, place: str) -> None:
    vocabulary = contents.vocabulary
    if vocabulary.pretokenizer.normalization != "none":
        what = "normalization: nfc, as llama.cpp would not normalise"
    elif vocabulary.byte_level:
        what = "partial_characters, as llama.cpp searches over whole characters"
    elif vocabulary.pretokenizer.digits == "right":
        what = "digits: right, as llama.cpp would group every number from the left"
    else:
        what = ""
    if what:
        raise ThunderTokError(
            f"{place}: --format gguf cannot hold {what}. "
            "Serve the folder with a program that reads tokenizer.json, or train without that setting."
        )
    if contents.specials.eos is None:
        raise ThunderTokError(
            f"{place}: has no token to end a text with. Name one as eos_token in its tokenizer_config.json."
        )


class GgufVocabulary:
    swapped: Sequence[int] = _SWAPPED  # The two ids that change places.

    def __init__(self, contents: Contents, size: int, stop_ids: Sequence[int]) -> None:
        """`size` is the model's, which may have rows to spare. `stop_ids` end an answer."""
        self._contents, self._vocabulary, self._size = contents, contents.vocabulary, size
        self.tokenizer, self.specials = Tokenizer(contents), contents.specials
        self._eos_id = contents.special_ids[contents.specials.eos or ""]
        self._stop_ids = [id_ for id_ in dict.fromkeys(map(in_gguf, stop_ids)) if id_ != self._eos_id]
        learned = self._vocabulary.matched_ids().tolist()
        self._texts = {id_: self._vocabulary.tokens[id_].decode() for id_ in learned}
        # llama.cpp reads a token as a C string, and aborts if that makes two alike.
        self._lost = [id_ for id_, text in self._texts.items() if "\0" in text]
        for id_ in self._lost:
            del self._texts[id_]

    def notes(self) -> list[str]:
        notes = []
        if self._lost:
            notes.append(f"llama.cpp can neither read nor write the {len(self._lost):,} tokens that hold NUL")
        if taken := sorted(_TAKEN_FOR_CONTROL.intersection(self._texts.values())):
            notes.append(
                f"llama.cpp takes {', '.join(taken)} for control tokens, and may end an answer at one"
            )
        if self._contents.specials.adds_bos:
            notes.append("llama.cpp puts the BOS token before a chat, but not before a prompt of plain text")
        if self._stop_ids[2:]:
            notes.append(
                f"a GGUF file names three tokens that end an answer, so not ids {self._stop_ids[2:]}"
            )
        return notes

    def describe(self, writer: gguf.GGUFWriter) -> None:
        tokens = [f"[UNUSED{id_}]" for id_ in range(self._size)]
        kinds = np.full(self._size, gguf.TokenType.UNUSED)
        tokens[:UNKNOWN_ID], kinds[:UNKNOWN_ID] = BYTE_NAMES, gguf.TokenType.BYTE
        # It stays of the unused kind, as the spelling of an unknown token would match in a prompt.
        tokens[UNKNOWN_ID] = self._vocabulary.tokens[UNKNOWN_ID].decode()
        for id_, text in self._texts.items():
            tokens[id_], kinds[id_] = text, gguf.TokenType.NORMAL
        for token in self._contents.added_tokens:
            kind = gguf.TokenType.CONTROL if token.special else gguf.TokenType.USER_DEFINED
            tokens[token.id], kinds[token.id] = token.content, kind
        tokens[0], tokens[UNKNOWN_ID] = tokens[UNKNOWN_ID], tokens[0]
        kinds[_SWAPPED] = kinds[_SWAPPED[::-1]]

        writer.add_tokenizer_model("plamo2")
        writer.add_token_list(tokens)
        writer.add_token_scores(self._scores().tolist())
        writer.add_token_types(kinds.tolist())
        # A role that is not named would fall to one of the ids 0 to 3.
        specials, ids = self._contents.specials, self._contents.special_ids
        writer.add_unk_token_id(0)
        writer.add_eos_token_id(self._eos_id)
        writer.add_bos_token_id(ids.get(specials.bos or "", self._eos_id))
        writer.add_pad_token_id(ids.get(specials.pad or "", self._eos_id))
        for add, id_ in zip((writer.add_eot_token_id, writer.add_eom_token_id), self._stop_ids, strict=False):
            add(id_)
        # For this type llama.cpp never adds it. Told to, it would only take it off the start of each chat.
        writer.add_add_bos_token(False)
        writer.add_add_eos_token(False)
        writer.add_add_space_prefix(False)
        if specials.chat_template:
            writer.add_chat_template(self._template(specials.chat_template))

    def _scores(self) -> np.ndarray:
        """Ours, changed so that llama.cpp's fixed price for bytes is ours and no sum is rounded.

        Neither a common factor nor a bonus for each character changes which path is the best.
        """
        ids, ours = list(self._texts), self._vocabulary.scores.astype(np.int64)
        fallback = int(ours.min()) - FALLBACK_PENALTY
        factor = _FALLBACK_STEPS // fallback + 1
        bonus = _FALLBACK_STEPS - factor * fallback
        scores = np.full(self._size, _NEVER)
        scores[ids] = (factor * ours[ids] + bonus * np.fromiter(map(len, self._texts.values()), int)) / _STEPS
        return scores

    def _template(self, template: str) -> str:
        """llama.cpp gives a template a bos_token even where we have none, and never a pad_token."""
        specials = self._contents.specials
        values = {"pad_token": specials.pad or ""} | ({} if specials.bos else {"bos_token": ""})
        settings = "".join(
            f"{{% set {name} = {json.dumps(value, ensure_ascii=False)} %}}"
            for name, value in values.items()
            if name in template
        )
        # A newline straight after a tag would be trimmed.
        return settings + "{{ '' }}" + template if settings else template

    def search(self) -> "Search":
        return Search(self._texts, self._vocabulary, Splitter(self._contents.added_tokens, (), str))


class Search:
    """Gives the ids that llama.cpp would, in our numbering.

    It finds the best path over the whole text, and of equal paths takes the one with the longer first token.
    That is our own search in a mirror, without the cuts.
    """

    def __init__(self, texts: dict[int, str], vocabulary: Vocabulary, splitter: Splitter) -> None:
        self._splitter = splitter
        tokens = list(vocabulary.tokens)
        for id_, text in texts.items():
            tokens[id_] = text[::-1].encode()
        unmatched = tuple(id_ for id_ in range(UNKNOWN_ID + 1, len(tokens)) if id_ not in texts)
        self._encoder = Encoder(Vocabulary(tokens, vocabulary.scores, special_ids=unmatched))

    def __call__(self, text: str) -> list[int]:
        texts, added = self._splitter.split_raw(text)
        found = ([added[at // 2]] if at % 2 else self._search(part) for at, part in enumerate(texts))
        return list(chain.from_iterable(found))

    def _search(self, text: str) -> list[int]:
        text = text.removeprefix("\ufeff")
        data = text[::-1].encode()
        ids = self._encoder.encode_chunks(data, np.array([0, len(data)]))[::-1].tolist()
        return _mend_characters(ids)


def _mend_characters(ids: list[int]) -> list[int]:
    """Turning the ids round has also turned the bytes of each character that has no token."""
    mended: list[int] = []
    waiting: list[int] = []
    for id_ in ids:
        if 0x80 <= id_ < 0xC0:
            waiting.append(id_)
        else:
            mended += [id_, *reversed(waiting)]
            waiting.clear()
    return mended
