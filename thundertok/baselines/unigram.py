"""Unigram within words, learned by SentencePiece and stored in the form of `tokenizers`.

The Unigram trainer of `tokenizers` seeds from distinct words, whatever their counts, so a frequent word
that is part of no other never becomes a piece. SentencePiece is the method's own implementation. It is
given the same words as BPE, with their counts.
"""

import io
import itertools
import re
import tempfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.baselines.recipe import BaselineRecipe
from thundertok.baselines.words import Spec, Texts, make_spec, split_words, training_passages, word_pattern
from thundertok.errors import require
from thundertok.tokenizer.pretokenizer import Digits, digit_groups

UNKNOWN = "<|unk|>"  # The format demands it. Byte fallback means that it is never emitted.
MAX_CHARACTERS = 16
SEEDS = 1_000_000

_RESERVED = "\0\t\n\r \u2581\u2585\u2047"  # What SentencePiece and its input format give a meaning to.
_FIXED = [UNKNOWN, *(f"<0x{byte:02X}>" for byte in range(256))]
_DECODER = {"type": "Sequence", "decoders": [{"type": "ByteFallback"}, {"type": "Fuse"}]}


def learn_unigram(texts: Texts, size: int, recipe: BaselineRecipe) -> Spec:
    require("sentencepiece", "compare", "The Unigram baseline")
    groups = digit_groups(recipe.digits)
    room = size - len(_FIXED) - len(groups)
    words = _count_words(texts, recipe.digits)
    for group in groups:
        del words[group]
    alphabet = _choose_alphabet(words, room)
    pieces = _learn_pieces(words, alphabet, room) if alphabet else []
    pieces += groups.items()
    # Fallback is scored from the lowest score of all, so the fixed pieces must not lower it.
    floor = min((score for _, score in pieces), default=0.0)
    vocab = [*((piece, floor) for piece in _FIXED), *pieces]
    model = {"type": "Unigram", "unk_id": 0, "vocab": vocab, "byte_fallback": True}
    return make_spec(model, [split_words(recipe.digits)], _DECODER)


def _count_words(texts: Texts, digits: Digits) -> Counter[str]:
    pattern = require("regex", "compare", "The Unigram baseline").compile(word_pattern(digits))
    words: Counter[str] = Counter()
    for passage in training_passages(texts):
        words.update(pattern.findall(passage))
    return words


def _choose_alphabet(words: Counter[str], room: int) -> list[str]:
    """The characters that get a piece: the most frequent, in at most half the room. Bytes cover the rest."""
    characters: Counter[str] = Counter()
    for word, count in words.items():
        for character in word:
            characters[character] += count
    ranked = sorted(characters, key=lambda character: (-characters[character], character))
    return ranked[: (room + 1) // 2]


def _learn_pieces(words: Counter[str], alphabet: list[str], room: int) -> list[tuple[str, float]]:
    taken = set(alphabet)
    spare = (chr(code) for code in itertools.count(0xF0000) if chr(code) not in taken)
    stand_ins = "".join(itertools.islice(spare, len(_RESERVED)))
    hide, restore = str.maketrans(_RESERVED, stand_ins), str.maketrans(stand_ins, _RESERVED)

    spelled = re.compile(f"[{re.escape(''.join(alphabet))}]{{1,256}}")
    runs: Counter[str] = Counter()
    for word, count in words.items():
        for run in spelled.findall(word):
            runs[run.translate(hide)] += count

    model = _run_sentencepiece(runs, room)
    return [(model.id_to_piece(id).translate(restore), model.get_score(id)) for id in range(1, len(model))]


def _seeds(words: Counter[str], limit: int) -> list[tuple[str, int]]:
    """The substrings that cover the most text, leaving out those that only ever occur inside one longer.

    This is SentencePiece's own rule. It would apply it to the list of words and ignore their counts.
    """
    rest = pa.table({"piece": pa.array(words, pa.large_string()), "count": list(words.values())})
    parts = []
    while len(rest := rest.filter(pc.greater(pc.utf8_length(rest["piece"]), 1))):
        parts.append(rest.set_column(0, "piece", pc.utf8_slice_codeunits(rest["piece"], 0, MAX_CHARACTERS)))
        rest = rest.set_column(0, "piece", pc.utf8_slice_codeunits(rest["piece"], 1))
    if not parts:
        return []
    suffixes = pa.concat_tables(parts)
    lengths = pc.utf8_length(suffixes["piece"])

    # Climb the trie of the suffixes. A node is kept if a suffix ends there or it has two children.
    seeds, parents = [], suffixes.slice(0, 0)
    for length in range(MAX_CHARACTERS, 1, -1):
        ending = suffixes.filter(pc.equal(lengths, length))
        votes = pa.array(np.repeat([1, 2], [len(parents), len(ending)]))
        rows = pa.concat_tables([parents, ending]).append_column("votes", votes)
        level = rows.group_by("piece").aggregate([("count", "sum"), ("votes", "sum")])
        kept = level.filter((pc.field("votes_sum") > 1) & (pc.field("count_sum") > 1))
        seeds.append(kept.append_column("cover", pc.multiply(kept["count_sum"], length)))
        shorter = pc.utf8_slice_codeunits(level["piece"], 0, length - 1)
        parents = pa.table({"piece": shorter, "count": level["count_sum"]})
    best = pa.concat_tables(seeds).sort_by([("cover", "descending"), ("piece", "ascending")])[:limit]
    return list(zip(best["piece"].to_pylist(), best["count_sum"].to_pylist(), strict=True))


def _write_table(path: Path, rows: Iterable[tuple[str, int]]) -> str:
    path.write_bytes("".join(f"{text}\t{count}\n" for text, count in rows).encode())
    return str(path)


def _run_sentencepiece(words: Counter[str], room: int) -> Any:
    sentencepiece = require("sentencepiece", "compare", "The Unigram baseline")
    model = io.BytesIO()
    limit = max(SEEDS, 4 * room)
    with tempfile.TemporaryDirectory(prefix="thundertok-") as folder:
        sentencepiece.SentencePieceTrainer.train(
            input=[_write_table(Path(folder, "words.tsv"), sorted(words.items()))],
            input_format="tsv",
            model_writer=model,
            model_type="unigram",
            vocab_size=room + 1,  # Its own unknown piece, which is dropped.
            hard_vocab_limit=False,
            bos_id=-1,
            eos_id=-1,
            seed_sentencepieces_file=_write_table(Path(folder, "seeds.tsv"), _seeds(words, limit)),
            seed_sentencepiece_size=limit,
            max_sentencepiece_length=MAX_CHARACTERS,
            character_coverage=1.0,
            normalization_rule_name="identity",
            add_dummy_prefix=False,
            remove_extra_whitespaces=False,
            split_by_unicode_script=False,
            split_by_number=False,
            num_threads=4,  # Fixed, because the order of its sums depends on it.
            minloglevel=2,
        )
    return sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
