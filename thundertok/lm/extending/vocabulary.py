"""The larger tokenizer: appended merges for a published BPE, and `--base` for one of our own."""

import json
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from thundertok.api import RunOptions, output_folders, run_training
from thundertok.appending.bpe import PublishedBpe
from thundertok.appending.learning import learn
from thundertok.baselines.loader import AnyTokenizer, parse_tokenizer
from thundertok.baselines.locating import locate, tokenizer_files
from thundertok.corpus import ReadOptions
from thundertok.errors import ThunderTokError
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.extending.workload import Document, Workload, size_of, texts_of
from thundertok.storage import Folder, redact
from thundertok.storage.records import FORMAT, dump, read_record
from thundertok.tokenizer.files import CONFIG, RECORD, TOKENIZER, TRANSFORMERS_CONFIG
from thundertok.training.config import TrainConfig
from thundertok.utils.progress import Progress
from thundertok.utils.resources import usable_cores

MERGE_BYTES = 32_000_000  # More text hardly changes which few thousand pairs are the most frequent.
_GENERAL_BYTES = 1_000_000  # They are searched for each merge.
_KEPT, _PARTS = "probes/tokenizer", "parts.json"
_RUNGS = (0.25, 0.5, 1, 2, 4)
# These classes of Transformers imply some special tokens, which the general class must be told.
_IMPLIED = {"GPT2Tokenizer": ("bos", "eos", "unk"), "Qwen2Tokenizer": ("eos", "unk", "pad")}


@dataclass(frozen=True)
class Extension:
    """`parts` has the old ids of each new token. `tokens` counts the held-out text for several numbers of
    new tokens, from 0 on."""

    old: TokenizerCopy
    new: TokenizerCopy
    parts: list[list[int]]
    tokens: dict[int, int]

    @classmethod
    def load(cls, output: Folder, old: TokenizerCopy) -> "Extension | None":
        """That of a run which has begun. Another release might learn other tokens from the same text."""
        if not (folder := output / _KEPT).exists(_PARTS):
            return None
        record = read_record(folder, _PARTS)
        return cls(old, TokenizerCopy.load(folder.url), record["parts"], dict(record["tokens"]))

    def save(self, output: Folder) -> None:
        record = {"format": FORMAT, "parts": self.parts, "tokens": list(self.tokens.items())}
        (output / _KEPT).publish(self.new.files | {_PARTS: dump(record, None)})

    def in_old_ids(self, ids: Sequence[int]) -> list[int]:
        old, first = self.old.tokenizer, self.old.tokenizer.vocab_size
        found: list[int] = []
        for is_special, group in groupby(ids, self._specials.__contains__):
            run = [part for id_ in group for part in (self.parts[id_ - first] if id_ >= first else [id_])]
            if old.can_stream and not is_special:  # A Unigram's new tokens also move the old ones about.
                with suppress(UnicodeDecodeError):
                    run = old.encode(b"".join(map(old.id_to_bytes, run)).decode())
            found += run
        return found

    @cached_property
    def _specials(self) -> set[int]:
        return set(self.old.tokenizer.special_tokens.values())


class Extender:
    """Refuses a tokenizer when it is made, which is before any text is read."""

    def __init__(self, model: str, old: TokenizerCopy) -> None:
        self._model, self._old = model, old
        is_ours = old.tokenizer.can_stream or old.tokenizer.record.get("algorithm") == "thundertok"
        self._bpe = (
            None if is_ours else PublishedBpe(json.loads(old.files[TOKENIZER]), old.tokenizer, redact(model))
        )

    @property
    def heeds_general_text(self) -> bool:
        """One of our own tokenizers has the phrases of general text already."""
        return self._bpe is not None

    def extend(
        self, workload: Workload, general: Sequence[Document], add: int, ray: str | None, progress: Progress
    ) -> Extension:
        documents = [texts_of(document) for document in _first(workload.train, MERGE_BYTES)]
        held = [text for document in workload.held for text in texts_of(document)]
        counts = sorted({max(1, int(add * rung)) for rung in _RUNGS})
        if self._bpe:
            texts = [
                text[:_GENERAL_BYTES] for each in _first(general, _GENERAL_BYTES) for text in texts_of(each)
            ]
            with progress.stage("merging"):
                files, parts, others = self._appended(self._bpe, documents, texts, add, counts)
        else:
            files, parts, others = self._on_the_base(documents, add, counts, ray, progress)
        new = TokenizerCopy.of_files(files)
        tokenizers = {0: self._old.tokenizer, **others, add: new.tokenizer}
        tokens = {
            count: len(tokenizers[count].encode_flat(held, usable_cores())[0]) for count in sorted(tokenizers)
        }
        return Extension(self._old, new if self._old.bos_id is not None else new.without_bos(), parts, tokens)

    def _appended(
        self, bpe: PublishedBpe, documents: list[list[str]], general: list[str], add: int, counts: list[int]
    ) -> tuple[dict[str, bytes], list[list[int]], dict[int, AnyTokenizer]]:
        merges = learn(bpe, documents, general, counts[-1], usable_cores())
        if len(merges) < add:
            way_out = f"Add text, or pass --add {len(merges)} or less" if merges else "Add text"
            raise ThunderTokError(
                f"the workload yields {len(merges):,} new tokens, fewer than --add {add}. {way_out}."
            )
        parts = [[id_] for id_ in range(self._old.tokenizer.vocab_size)]
        for left, right in merges[:add]:
            parts.append(parts[left] + parts[right])
        others = {
            count: parse_tokenizer(json.dumps(bpe.with_merges(merges[:count])), {}, redact(self._model))
            for count in {min(count, len(merges)) for count in counts} - {add}
        }
        files = {name: data for name, data in self._old.files.items() if name != RECORD}
        files |= {CONFIG: self._general_config(), TOKENIZER: dump(bpe.with_merges(merges[:add]), None)}
        return files, parts[-add:], others

    def _general_config(self) -> bytes:
        """A model's own class would put its usual pattern in place of ours."""
        config, tokenizer = json.loads(self._old.files[CONFIG]), self._old.tokenizer
        named = json.loads(tokenizer_files(self._model).get(CONFIG, b"{}")).get(
            "tokenizer_class", "GPT2Tokenizer"
        )
        if "<|endoftext|>" in tokenizer.special_tokens:
            config = {
                f"{role}_token": "<|endoftext|>" for role in _IMPLIED.get(named.removesuffix("Fast"), ())
            } | config
        config.pop("vocab_size", None)
        return dump(
            TRANSFORMERS_CONFIG | config | {"tokenizer_class": TRANSFORMERS_CONFIG["tokenizer_class"]}
        )

    def _on_the_base(
        self, documents: list[list[str]], add: int, counts: list[int], ray: str | None, progress: Progress
    ) -> tuple[dict[str, bytes], list[list[int]], dict[int, AnyTokenizer]]:
        old = self._old.tokenizer
        sizes = [old.vocab_size + count for count in counts if count <= add]  # A larger one might not fill.
        config = TrainConfig(base=locate(self._model)[0].url, vocab_size=tuple(sizes))
        with tempfile.TemporaryDirectory() as scratch:
            try:
                run_training(
                    map("\n".join, documents), config, scratch, RunOptions(ray=ray), ReadOptions(), progress
                )
            except ThunderTokError as error:
                hint = f" Here that size is the model's {old.vocab_size} ids plus --add."
                raise ThunderTokError(f"{error}{hint * ('--vocab-size' in str(error))}") from None
            folders = output_folders(scratch, sizes)
            copies = {
                size - old.vocab_size: TokenizerCopy.load(folder.url) for size, folder in folders.items()
            }
        new = copies.pop(add)
        parts = [_spelled(old, token) for token in new.tokenizer.spellings[old.vocab_size :]]
        record = json.loads(new.files[RECORD])
        record["config"]["base"] = redact(self._model)  # Not the path of the Hub's cache.
        files = self._old.files | {RECORD: dump(record), TOKENIZER: new.files[TOKENIZER]}
        return files, parts, {count: copy.tokenizer for count, copy in copies.items()}


def _spelled(old: AnyTokenizer, token: bytes) -> list[int]:
    """Our first 256 ids are the bytes."""
    try:
        return old.encode(token.decode())
    except UnicodeDecodeError:
        return list(token)


def _first(documents: Sequence[Document], size: int) -> Sequence[Document]:
    for count, document in enumerate(documents):
        if size <= 0:
            return documents[:count]
        size -= size_of(document)
    return documents
