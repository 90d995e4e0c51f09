"""The text that a model is extended for: a sample of documents or chats, with some of them held out."""

import hashlib
import heapq
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.corpus import Piece, ReadOptions, Sample, Selection, Tally, open_corpus
from thundertok.corpus.finding.files import find, find_files
from thundertok.corpus.reading.batches import as_batch
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.piece import reject
from thundertok.corpus.records import read_records
from thundertok.corpus.sampling.documents import survey
from thundertok.distributed.cluster import Cluster
from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.lm.data.conversations import Conversation, Fields, conversation_of, read_conversations
from thundertok.lm.data.turns import texts_in
from thundertok.storage import redact

Document = str | Conversation

_HELD_SHARE, _MOST_HELD_BYTES = 0.05, 1 << 20
_FEW_DOCUMENTS, _PASSAGE = 20, 8192  # Of fewer documents, passages of that many characters are held out.
_PROBED_RECORDS = 20


@dataclass(frozen=True)
class Workload:
    """Each document once, in the order of their hashes."""

    train: list[Document]
    held: list[Document]

    @property
    def digest(self) -> str:
        parts = (b"".join(map(_hash, documents)) for documents in (self.train, self.held))
        return hashlib.sha256(b" ".join(parts)).hexdigest()[:16]


@dataclass(frozen=True, kw_only=True)
class _RunningText(Piece):
    """Joins the lines of a text file into passages, or a model would learn to stop after each line."""

    inner: Piece

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for texts in self.inner.read(tally, batch_bytes):
            breaks, lengths = (
                each.to_numpy()[:-1] for each in (pc.find_substring(texts, "\n"), pc.binary_length(texts))
            )
            if (breaks == lengths - 1).all():
                data, offsets = Strings.from_arrow(texts)
                starts = np.unique((offsets[:-1] - offsets[0]) // _PASSAGE, return_index=True)[1]
                texts = Strings.of(data, offsets[[*starts, -1]]).to_arrow().view(pa.large_string())
            yield as_batch([texts], columns)


def texts_of(document: Document) -> list[str]:
    """Of a chat, what stands between the template's own words."""
    if isinstance(document, str):
        return [document]
    texts: list[str] = []
    for message in (turn.message for turn in document.turns):
        texts += texts_in([message.get("reasoning_content"), message["content"]])
        texts += [json.dumps(call["function"], ensure_ascii=False) for call in message.get("tool_calls", ())]
    return list(filter(None, texts))


def size_of(document: Document) -> int:
    return sum(len(text.encode()) for text in texts_of(document))


def read_workload(
    corpus: Sequence[str], valid: Sequence[str], options: ReadOptions, size: int, cluster: Cluster
) -> Workload:
    """About `size` bytes of `corpus`, less those that are held out if there is no `valid`."""
    documents, place = _sample(corpus, options, size, cluster), redact(corpus[0])
    if valid:
        held = _sample(valid, options, _MOST_HELD_BYTES, cluster)
    else:
        if len(documents) < _FEW_DOCUMENTS:
            documents = _in_order(passage for document in documents for passage in _passages(document))
        held = _held_out(documents)
    taken = set(map(_hash, held))
    if not (train := [document for document in documents if _hash(document) not in taken]):
        raise ThunderTokError(f"{place}: no text is left beside what is held out. Add text.")
    if not held:
        raise ThunderTokError(
            f"{redact(valid[0])}: holds no text. Pass --valid some that does, or leave it out."
        )
    return Workload(train, held)


def _sample(locations: Sequence[str], options: ReadOptions, size: int, cluster: Cluster) -> list[Document]:
    chats = [location for location in locations if _holds_chats(location, options)]
    documents: list[Document] = []
    tally = Tally()
    if others := [location for location in locations if location not in chats]:
        with open_corpus(others, options) as opened:
            pieces = [_RunningText(size=piece.size, options=options, inner=piece) for piece in opened.pieces]
            groups = min(len(pieces), 2 * max(cluster.cpus(), 1))
            work = [pieces[first::groups] for first in range(groups)]
            chosen = reduce(add, cluster.map(partial(survey, sample=Sample(bytes=size)), work)).selection()
            for texts, read in cluster.map(partial(_take, selection=chosen, size=size), work):
                documents, tally = documents + texts, tally + read
    if chats:
        documents += _sample_chats(chats, options, size, tally)
    for reason in tally.reasons:
        cluster.progress.note(f"skipped {reason}")
    if tally.skipped:
        cluster.progress.note(f"bad records skipped: {tally.skipped:,}")
    return _in_order(documents)


def _take(pieces: Sequence[Piece], selection: Selection, size: int) -> tuple[list[str], Tally]:
    tally = Tally()
    batches = (batch.filter(selection.repeats(batch) > 0) for piece in pieces for batch in piece.read(tally))
    return [text[:size] for batch in batches for text in batch.to_pylist()], tally


def _holds_chats(location: str, options: ReadOptions) -> bool:
    """By its first records. A field that is named, or that is called "text", makes it a corpus."""
    if options.text_field == "text" and not options.whole_files:
        with suppress(ThunderTokError):
            for _, record in islice(read_records(find([location])[0].files[:1], options), _PROBED_RECORDS):
                with suppress(BadRecord):
                    conversation_of(record)
                    return "text" not in (str(key).lower() for key in record)
    return False


def _sample_chats(
    locations: Sequence[str], options: ReadOptions, size: int, tally: Tally
) -> list[Conversation]:
    def refuse(place: str, problem: str) -> None:
        reject(options, tally, lambda: place, problem)

    kept: dict[bytes, Conversation] = {}
    keys: list[bytes] = []
    total = 0
    for _, chat in read_conversations(find_files(locations), options, Fields(), refuse, "--text-field"):
        if chat.turns and kept.setdefault(key := _hash(chat), chat) is chat:
            heapq.heappush(keys, key)
            total += size_of(chat)
            while total - size_of(kept[keys[0]]) >= size:
                total -= size_of(kept.pop(heapq.heappop(keys)))
    return list(kept.values())


def _hash(document: Document) -> bytes:
    if not isinstance(document, str):
        document = json.dumps([document.turns, document.tools, document.template_options], sort_keys=True)
    return hashlib.sha256(document.strip().encode()).digest()


def _in_order(documents: Iterable[Document]) -> list[Document]:
    """Of documents that differ only in the white space at their ends, one is kept."""
    ranked = sorted(documents, key=texts_of)
    distinct = {_hash(document): document for document in ranked if any(map(str.strip, texts_of(document)))}
    return [distinct[key] for key in sorted(distinct)]


def _passages(document: Document) -> Iterator[Document]:
    if not isinstance(document, str):
        yield document
        return
    start = 0
    while start < len(document):
        end = start + _PASSAGE
        end = document.rfind("\n", start, end) + 1 or end if end < len(document) else end
        yield document[start:end]
        start = end


def _held_out(documents: list[Document]) -> list[Document]:
    sizes, held = list(map(size_of, documents)), []
    room = min(_HELD_SHARE * sum(sizes), _MOST_HELD_BYTES)
    for document, size in zip(documents, sizes, strict=True):
        if size <= room:
            held.append(document)
            room -= size
    return held or sorted(documents, key=size_of)[:1]
