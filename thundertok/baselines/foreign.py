"""Any tokenizer.json, run by the `tokenizers` library behind the interface of our own tokenizer."""

import copy
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import chain, takewhile
from typing import Any

import numpy as np
import pyarrow as pa

from thundertok.baselines.bulk import BulkEncoder, bulk_spec
from thundertok.baselines.morphemes import MECAB_STEP, split_morphemes
from thundertok.errors import ThunderTokError, require
from thundertok.tokenizer.boundary import PromptSplit, TokenIndex, backed_up
from thundertok.tokenizer.spelling import from_byte_level

BULK_CHARACTERS = 20_000  # For less, loading the faster encoder would not pay.
_BYTE_PIECE = re.compile(r"<0x([0-9A-Fa-f]{2})>")

_STAND_IN = "\U0010fffe{}\U0010ffff"  # Between two code points that are not characters.
_OPTIONS = ("single_word", "lstrip", "rstrip", "normalized")


class ForeignTokenizer:
    """Encodes text and nothing else: no truncation, padding, dropout or template, and no special token
    where the text happens to spell one."""

    def __init__(self, spec: dict[str, Any], place: str) -> None:
        tokenizers = require("tokenizers", "compare", f"{place}: a tokenizer that Thunder-Tok did not train")
        self._place = place
        try:
            steps = (spec.get("pre_tokenizer") or {}).get("pretokenizers", [])
            self._uses_mecab = MECAB_STEP in steps
            if self._uses_mecab:
                steps.remove(MECAB_STEP)
            spec["model"].pop("dropout", None)
            plain = spec | {"truncation": None, "padding": None}
            self._library = tokenizers.Tokenizer.from_str(json.dumps(plain))
        except Exception as error:  # The library raises nothing narrower.
            raise ThunderTokError(
                f"{place}: tokenizers {tokenizers.__version__} cannot load it ({error}). "
                "Save it again with that version."
            ) from error
        self._library.encode_special_tokens = True
        self.bos_id: int | None = next(_opening_ids(spec), None)
        self.adds_bos = self.bos_id is not None

        added = self._library.get_added_tokens_decoder()
        self.special_tokens: dict[str, int] = {t.content: id for id, t in sorted(added.items()) if t.special}
        vocabulary = self._library.get_vocab()
        self.vocab_size: int = max(vocabulary.values(), default=-1) + 1
        spell = _speller(spec)
        self._spellings = [b""] * self.vocab_size  # Ids may have gaps.
        for piece, id in vocabulary.items():
            self._spellings[id] = piece.encode() if id in added else spell(piece)
        unknown = spec["model"].get("unk_id")
        if unknown is None:
            unknown = vocabulary.get(spec["model"].get("unk_token"))
        if unknown is not None:
            self.special_tokens.setdefault(self._library.id_to_token(unknown), unknown)

    def encode(self, text: str) -> list[int]:
        parts = split_morphemes(text) if self._uses_mecab else text
        try:
            [encoding] = self._library.encode_batch_fast(
                [parts], is_pretokenized=self._uses_mecab, add_special_tokens=False
            )
        except Exception as error:
            raise ThunderTokError(
                f"{self._place}: cannot encode {text[:40]!r} ({error}). "
                "Pass valid Unicode, and a tokenizer that has byte or unknown tokens."
            ) from error
        return encoding.ids

    def encode_parts(self, parts: Sequence[str]) -> list[int]:
        """One call for all parts: what follows a special token may get no word-start mark, or lose spaces."""
        if self._uses_mecab:
            found = ([self.special_tokens[p]] if at % 2 else self.encode(p) for at, p in enumerate(parts))
            return list(chain.from_iterable(found))
        library, ids = self._with_stand_ins
        text = "".join(
            _STAND_IN.format(self.special_tokens[p]) if at % 2 else p for at, p in enumerate(parts)
        )
        [encoding] = library.encode_batch_fast([text], add_special_tokens=False)
        return [ids.get(id, id) for id in encoding.ids]

    @cached_property
    def _with_stand_ins(self) -> tuple[Any, dict[int, int]]:
        """The library matches all special tokens or none. So each gets a twin that is not special."""
        import tokenizers

        library, added = copy.deepcopy(self._library), self._library.get_added_tokens_decoder()
        library.encode_special_tokens = True
        names = {id: _STAND_IN.format(id) for id in self.special_tokens.values()}
        options = {id: {key: getattr(added.get(id), key, False) for key in _OPTIONS} for id in names}
        library.add_tokens([tokenizers.AddedToken(name, **options[id]) for id, name in names.items()])
        return library, {library.token_to_id(name): id for id, name in names.items()}

    def encode_flat(self, texts: Iterable[str] | pa.Array, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """All the ids in one array, and where each text's ids start and end."""
        strings = texts.to_pylist() if isinstance(texts, pa.Array | pa.ChunkedArray) else list(texts)
        rows: Sequence[Any]
        if sum(map(len, strings)) >= BULK_CHARACTERS and self._bulk:
            rows = self._bulk.encode(strings, self.encode, threads)
            ids = np.concatenate(rows, dtype=np.uint32)
        else:
            with ThreadPoolExecutor(threads) as pool:
                rows = list((pool.map if threads > 1 else map)(self.encode, strings))
            ids = np.fromiter(chain.from_iterable(rows), np.uint32)
        return ids, np.cumsum([0, *map(len, rows)], dtype=np.int64)

    @cached_property
    def _bulk(self) -> BulkEncoder | None:
        spec = None if self._uses_mecab else bulk_spec(json.loads(self._library.to_str()))
        added = [token for token in self._library.get_added_tokens_decoder().values() if not token.special]
        normalizer = self._library.normalizer
        spellings = {token.content for token in added}
        spellings |= set(map(normalizer.normalize_str, spellings)) if normalizer else set()
        return BulkEncoder.of(spec, sorted(spellings), bool(normalizer)) if spec else None

    def decode(self, ids: Sequence[int] | np.ndarray) -> str:
        ids = np.asarray(ids).tolist()
        if ids:
            self._check(min(ids))
            self._check(max(ids))
        return self._library.decode(ids, skip_special_tokens=False)

    def id_to_bytes(self, id: int) -> bytes:
        """The text that the token stands for, with a word-start mark shown as the space it means."""
        self._check(id)
        return self._spellings[id]

    def split_prompt(self, prompt: str) -> PromptSplit:
        return self.split_ids(self.encode(prompt))

    def split_ids(self, ids: list[int]) -> PromptSplit:
        return backed_up(self, self._index, ids)

    def continuations(self, pending: bytes) -> list[int]:
        return self._index.compatible(pending) if pending else list(range(self.vocab_size))

    @cached_property
    def _index(self) -> TokenIndex:
        return TokenIndex(self._spellings, self.special_tokens.values())

    def _check(self, id: int) -> None:
        if not 0 <= id < self.vocab_size:
            raise ThunderTokError(
                f"{self._place}: no token has id {id}. Its ids run from 0 to {self.vocab_size - 1:,}."
            )


def _steps(node: Any) -> Iterator[dict[str, Any]]:
    """Every step of a pipeline, however its sequences nest."""
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from _steps(child)


def _opening_ids(spec: dict[str, Any]) -> Iterator[int]:
    """What the file puts before every text, such as the beginning-of-text token of Llama."""
    for step in _steps(spec.get("post_processor")):
        if step.get("type") == "TemplateProcessing":
            for piece in takewhile(lambda piece: "SpecialToken" in piece, step["single"]):
                yield from step["special_tokens"][piece["SpecialToken"]["id"]]["ids"]


def _speller(spec: dict[str, Any]) -> Callable[[str], bytes]:
    """How to read this tokenizer's pieces as the bytes they stand for."""
    model = spec["model"]
    steps = list(_steps([spec.get("normalizer"), spec.get("pre_tokenizer"), spec.get("decoder")]))
    byte_level = any(step.get("type") == "ByteLevel" for step in steps)
    space_marks = {step["replacement"] for step in steps if step.get("type") == "Metaspace"}
    space_marks |= {
        step["content"] for step in steps if step.get("pattern") == {"String": " "} and "content" in step
    }
    prefix, suffix = model.get("continuing_subword_prefix"), model.get("end_of_word_suffix")

    def spell(piece: str) -> bytes:
        if model.get("byte_fallback") and (byte := _BYTE_PIECE.fullmatch(piece)):
            return bytes.fromhex(byte[1])
        lead = b" " if prefix and not piece.startswith(prefix) else b""
        trail = b" " if suffix and piece.endswith(suffix) else b""
        piece = piece.removeprefix(prefix or "").removesuffix(suffix or "")
        if byte_level:
            try:
                return lead + from_byte_level(piece) + trail
            except UnicodeEncodeError:  # Outside the byte alphabet, which the decoder passes through.
                pass
        for mark in space_marks - {""}:
            piece = piece.replace(mark, " ")
        return lead + piece.encode() + trail

    return spell
