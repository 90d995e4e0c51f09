"""The tokenizer that users hold."""

import codecs
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import chain, groupby, pairwise
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.storage import Folder
from thundertok.tokenizer.added import AddedToken, Parts, Splitter, split_stream, undecided_from
from thundertok.tokenizer.batch import encode_one, encode_parts, encode_slices, is_arrow, join_slices, to_utf8
from thundertok.tokenizer.boundary import PromptSplit, TokenIndex, settled_ids
from thundertok.tokenizer.encoder import Encoder
from thundertok.tokenizer.files import Contents, pieces_of, read_folder, write_folder
from thundertok.tokenizer.normalizer import original_ends
from thundertok.tokenizer.streaming import encode_stream
from thundertok.tokenizer.vocabulary import UNKNOWN_ID

if TYPE_CHECKING:
    import pyarrow as pa

Allowed = Collection[str] | Literal["all"]
_KEPT_SPLITTERS = 64


class Tokenizer:
    """Turns text into ids and back. It never changes, so threads can share it, and it can be pickled.

    Get one from `Tokenizer.load` or `thundertok.train`. The spelling of a special token in a text is
    encoded as ordinary text, unless `allowed_special` names that token or is "all". That of an added token
    is always that token.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._pretokenizer = contents.vocabulary.pretokenizer
        added, learned = contents.added_tokens, contents.vocabulary.tokens
        self._last_tokens = [token.content for token in added if token.id >= len(learned)]
        self._bytes = learned + [token.encode() for token in self._last_tokens]
        self._added_ids = {token.content: token.id for token in added}
        self._special_ids = {token.content: token.id for token in added if token.special}
        self._words: list[AddedToken] = [token for token in added if not token.special]
        self._frame = contents.frame  # Only a copy that Transformers saved has one.
        # Few texts spell an added token, and a search of their bytes tells which.
        self._spelled = re.compile(b"|".join(re.escape(word.content.encode()) for word in self._words))
        self._always_splits = any(self._frame) or any(word.normalized for word in self._words)
        self._splitters: dict[frozenset[str] | str, Splitter] = {}

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Tokenizer":
        """Load a folder, local or at a URL, or a tokenizer.json by itself."""
        return cls(read_folder(folder, with_additions=True))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tokenizer's files. A reader never sees half of them."""
        write_folder(Folder(os.fspath(folder)), self._contents)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tokenizer, (self._contents,)

    def __len__(self) -> int:
        return len(self._bytes)

    def __repr__(self) -> str:
        return f"<Tokenizer of {len(self):,} ids>"

    @property
    def vocab_size(self) -> int:
        """The number of ids, bytes and special tokens included."""
        return len(self._bytes)

    @property
    def special_tokens(self) -> Mapping[str, int]:
        return MappingProxyType(self._special_ids)

    @property
    def bos_id(self) -> int | None:
        return self._added_ids.get(self._contents.specials.bos or "")

    @property
    def adds_bos(self) -> bool:
        """Whether a model expects `bos_id` before a text. Transformers adds it, and `encode` does not."""
        return self._contents.specials.adds_bos

    @property
    def eos_id(self) -> int | None:
        return self._added_ids.get(self._contents.specials.eos or "")

    @property
    def pad_id(self) -> int | None:
        return self._added_ids.get(self._contents.specials.pad or "")

    @property
    def chat_template(self) -> str | None:
        return self._contents.specials.chat_template

    def encode(self, text: str, *, allowed_special: Allowed = ()) -> list[int]:
        """The ids of `text`. Nothing is added, unless Transformers saved the file with such an order."""
        return self._encode(text, allowed_special).tolist()

    def count(self, text: str, *, allowed_special: Allowed = ()) -> int:
        """`len(encode(text))`, without building the list."""
        return len(self._encode(text, allowed_special))

    def encode_with_offsets(
        self, text: str, *, allowed_special: Allowed = ()
    ) -> tuple[list[int], list[tuple[int, int]]]:
        """The ids, and for each a (start, end) range in `text`. The ranges cover it without gap or overlap.

        A character that is spelled by several tokens belongs to the first; the others get empty ranges.
        """
        ids: list[int] = []
        spellings: list[bytes] = []
        parts = self._split(text, allowed_special)
        for index, part in enumerate(map(str.encode, parts.texts)):
            found = [parts.ids[index // 2]] if index % 2 else self._encoder.encode(part).tolist()
            ids += found
            spellings += [part] if index % 2 else map(self._bytes.__getitem__, found)
        # The leading byte starts no character. It is where a first token without text ends.
        characters_started = np.cumsum(
            np.frombuffer(b"".join([b"\x80", *spellings]), np.uint8) & 0xC0 != 0x80
        )
        ends = characters_started[np.cumsum(list(map(len, spellings)), dtype=np.int64)]
        if self._pretokenizer.normalization == "nfc":
            ends = self._original_ends(text, allowed_special)[ends]
        return ids, list(pairwise([0, *ends.tolist()]))

    def encode_batch(
        self, texts: "Iterable[str] | pa.Array", *, allowed_special: Allowed = (), threads: int | None = None
    ) -> list[list[int]]:
        """`encode` for each text, on all cores unless `threads` says otherwise."""
        encoded = []
        for ids, offsets in self._encode_slices(texts, allowed_special, threads):
            flat = ids.tolist()
            encoded += [flat[start:end] for start, end in pairwise(offsets.tolist())]
        return encoded

    def encode_flat(
        self, texts: "Iterable[str] | pa.Array", *, allowed_special: Allowed = (), threads: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `encode_batch`, as two arrays: text i has the uint32 ids `ids[offsets[i] : offsets[i + 1]]`.

        This is the fastest way to encode. An Arrow string array is read where it lies.
        """
        return join_slices(self._encode_slices(texts, allowed_special, threads))

    def decode_bytes(self, ids: Iterable[int], *, skip_special: bool = False) -> bytes:
        """The exact bytes of `ids`, which may end inside a character."""
        ids = self._checked(ids)
        if skip_special:
            ids = [id_ for id_ in ids if id_ not in self._skipped_ids]
        return b"".join(map(self._bytes.__getitem__, ids))

    def decode(self, ids: Iterable[int], *, skip_special: bool = False, errors: str = "replace") -> str:
        """The text of `ids`. `errors` says what becomes of bytes that are not UTF-8, as in `bytes.decode`."""
        return self.decode_bytes(ids, skip_special=skip_special).decode(errors=errors)

    def decode_batch(
        self, batch: Iterable[Iterable[int]], *, skip_special: bool = False, errors: str = "replace"
    ) -> list[str]:
        return [self.decode(ids, skip_special=skip_special, errors=errors) for ids in batch]

    def decode_stream(self, *, skip_special: bool = False, errors: str = "replace") -> "DecodeStream":
        """A decoder for ids that arrive one at a time."""
        return DecodeStream(self, skip_special, errors)

    def id_to_bytes(self, id_: int, /) -> bytes:
        return self.decode_bytes([id_])

    def id_to_token(self, id_: int, /) -> str:
        """The token as tokenizer.json spells it, such as " of the" or "<0xEC>"."""
        return self._pieces[self._checked([id_])[0]]

    def token_to_id(self, token: str, /) -> int | None:
        """The inverse of `id_to_token`, or None if there is no such token."""
        return self._piece_ids.get(token)

    def split_prompt(self, prompt: str, *, allowed_special: Allowed = ()) -> PromptSplit:
        """Back up to the last token that no continuation of `prompt` can change.

        The ids of a prompt that ends in " of" tell a model that " of the" did not follow. Feed it the
        ids from here instead, and let it choose among `continuations(pending)` until no byte is pending.
        """
        to_utf8(prompt)
        splitter, undecided = self._splitter(allowed_special), ""
        if self._words:
            prompt = "".join(splitter.split(prompt).texts)
            words = (
                word._replace(content=self._pretokenizer.normalize_text(word.content)) for word in self._words
            )
            end = undecided_from(prompt, words)
            prompt, undecided = prompt[:end], prompt[end:]
        (*closed, last), added_ids = splitter.split(prompt).between(self._frame[0], ())
        ids = encode_one(self._encoder, Parts([*closed, ""], added_ids)).tolist()
        settled = settled_ids(self._encoder, self._index, last.encode())
        return PromptSplit(ids + settled, (last + undecided).encode()[len(self.decode_bytes(settled)) :])

    def continuations(self, pending: bytes) -> list[int]:
        """The ids whose bytes agree with `pending`: they start with it, or it starts with them."""
        if not pending:
            return list(range(len(self)))
        ids = self._index.compatible(pending)
        words = [(word.id, self._bytes[word.id]) for word in self._words]
        agreeing = [id_ for id_, word in words if word.startswith(pending) or pending.startswith(word)]
        return sorted({*ids, *agreeing}) if agreeing else ids

    # Built on first use: decoding needs none of these.

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder(self._contents.vocabulary)

    @cached_property
    def _index(self) -> TokenIndex:
        vocabulary = self._contents.vocabulary
        return TokenIndex(vocabulary.tokens, [UNKNOWN_ID, *vocabulary.special_ids])

    @cached_property
    def _pieces(self) -> list[str]:
        return [*pieces_of(self._contents.vocabulary), *self._last_tokens]

    @cached_property
    def _skipped_ids(self) -> frozenset[int]:
        return frozenset(self._special_ids.values())

    @cached_property
    def _piece_ids(self) -> dict[str, int]:
        return {piece: id_ for id_, piece in enumerate(self._pieces)}

    def _checked(self, ids: Any) -> list[int]:
        ids = ids.tolist() if hasattr(ids, "tolist") else list(ids)
        if ids and not 0 <= min(ids) <= max(ids) < len(self):
            wrong = next(id_ for id_ in ids if not 0 <= id_ < len(self))
            raise ThunderTokError(
                f"id {wrong} is out of range: this tokenizer has ids 0 to {len(self) - 1}. "
                "Decode with the tokenizer that made the ids."
            )
        return ids

    def _splitter(self, allowed: Allowed) -> Splitter:
        key = allowed if isinstance(allowed, str) else frozenset(allowed)
        if (splitter := self._splitters.get(key)) is None:
            if key != "all" and (isinstance(key, str) or not self._special_ids.keys() >= key):
                raise ThunderTokError(
                    f"allowed_special is {allowed!r}. "
                    f'Pass "all", or a set of these: {list(self._special_ids)}.'
                )
            wanted = self._special_ids if key == "all" else key
            splitter = Splitter(self._contents.added_tokens, wanted, self._pretokenizer.normalize_text)
            if len(self._splitters) < _KEPT_SPLITTERS:
                self._splitters[key] = splitter
        return splitter

    def _split(self, text: str, allowed: Allowed, name: str = "the text") -> Parts:
        to_utf8(text, name)
        parts = self._splitter(allowed).split(text)
        return parts.between(*self._frame) if any(self._frame) else parts

    def _original_ends(self, text: str, allowed: Allowed) -> np.ndarray:
        """Where the first n characters of the normalised text end in the caller's, for each n from 0."""
        ends, start = [np.zeros(1, np.int64)], 0
        for index, part in enumerate(self._splitter(allowed).split_raw(text).texts):
            ends.append(start + (np.arange(1, len(part) + 1) if index % 2 else original_ends(part)))
            start += len(part)
        return np.concatenate(ends)

    def _encode(self, text: str, allowed: Allowed) -> np.ndarray:
        data = to_utf8(text)
        if allowed or self._always_splits or (self._words and self._spelled.search(data)):
            return encode_one(self._encoder, self._split(text, allowed))
        return self._encoder.encode(data)

    def _encode_slices(
        self, texts: Any, allowed: Allowed, threads: int | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if isinstance(texts, str):
            raise TypeError("expected many texts but got one str: use encode, or pass [text]")
        if allowed or self._always_splits:
            numbered = enumerate(texts.to_pylist() if is_arrow(texts) else texts)
            parts = (self._split(text, allowed, f"text {number}") for number, text in numbered)
            yield encode_parts(self._encoder, parts, threads)
        else:
            yield from encode_slices(partial(self._encode_many, self._encoder), texts, threads)

    def _encode_many(self, encoder: Encoder, texts: Strings) -> tuple[np.ndarray, np.ndarray]:
        data, offsets = texts
        if not (self._words and self._spelled.search(data[offsets[0] : offsets[-1]].data)):
            return encoder.encode_many(texts)
        decoded = (data[start:end].tobytes().decode() for start, end in pairwise(offsets.tolist()))
        return encode_parts(encoder, map(self._splitter(()).split, decoded), 1)

    def _encode_stream(self, blocks: Iterable[bytes]) -> Iterator[np.ndarray]:
        """Not for a copy with additions."""
        parts = split_stream(self._contents.added_tokens, blocks) if self._words else blocks
        for is_text, run in groupby(chain([b""], parts), lambda part: isinstance(part, bytes)):
            if is_text:
                yield from encode_stream(self._encoder, lambda: self._index, cast(Iterable[bytes], run))
            else:
                yield np.array(list(run), np.uint32)


class DecodeStream:
    """Decodes ids as they arrive, and holds bytes back until their character is whole."""

    def __init__(self, tokenizer: Tokenizer, skip_special: bool, errors: str) -> None:
        self._tokenizer, self._skip_special = tokenizer, skip_special
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors)

    def step(self, id_: int, /) -> str:
        """The text that this id completes, which may be none."""
        return self._decoder.decode(self._tokenizer.decode_bytes([id_], skip_special=self._skip_special))

    def flush(self) -> str:
        """What is left when the ids end inside a character."""
        return self._decoder.decode(b"", final=True)
