"""The ids of a text or a pair as a row of a model's input: truncated, set in a template, and padded.

The rules are those of `tokenizers`. Where it would raise an error, we decline, so that it raises its own.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

Column = Literal["input_ids", "token_type_ids", "attention_mask", "special_tokens_mask"]


class Declined(Exception):
    """`tokenizers` has to answer this call."""


class Segment(NamedTuple):
    """Neighbouring positions of a row that differ in nothing but their ids."""

    ids: np.ndarray
    token_type_ids: int
    attention_mask: int = 1
    special_tokens_mask: int = 1
    text: int | None = None  # Which of a pair the ids come from,
    first: int = 0  # and how many of its ids were cut off before them.


Row = list[Segment]


class Template:
    """The post-processor of a tokenizer.json."""

    def __init__(self, processor: dict[str, Any] | None) -> None:
        def segment_of(piece: dict[str, Any]) -> Segment:
            if text := piece.get("Sequence"):
                return Segment(np.empty(0, np.int64), text["type_id"], 1, 0, "AB".index(text["id"]))
            token = piece["SpecialToken"]
            return Segment(np.array(named[token["id"]]["ids"], np.int64), token["type_id"])

        bare = [{"Sequence": {"id": name, "type_id": index}} for index, name in enumerate("AB")]
        processor = processor or {"single": bare[:1], "pair": bare, "special_tokens": {}}
        named = processor["special_tokens"]
        self._segments = {
            1: list(map(segment_of, processor["single"])),
            2: list(map(segment_of, processor["pair"])),
        }
        self._added = {count: length_of(segments) for count, segments in self._segments.items()}

    def fill(
        self, texts: Sequence[np.ndarray], add_special_tokens: bool, truncation: dict[str, Any] | None
    ) -> Row:
        lengths = kept = list(map(len, texts))
        if truncation:
            limit, stride = truncation["max_length"], truncation["stride"]
            if limit - max(self._added.values()) <= stride:
                raise Declined
            kept = _kept(lengths, limit - self._added[len(texts)] * add_special_tokens, truncation)
        row = []
        for segment in self._segments[len(texts)]:
            if (text := segment.text) is not None:
                first = lengths[text] - kept[text] if truncation and truncation["direction"] == "left" else 0
                row.append(
                    Segment(
                        texts[text][first : first + kept[text]], segment.token_type_ids, 1, 0, text, first
                    )
                )
            elif add_special_tokens:
                row.append(segment)
        return row


def _kept(lengths: list[int], room: int, truncation: dict[str, Any]) -> list[int]:
    """How many ids of each text stay."""
    excess, kept, strategy = sum(lengths) - room, lengths.copy(), truncation["strategy"]
    if excess <= 0:
        return kept
    if strategy == "only_second" and len(lengths) == 1:
        raise Declined
    if strategy != "longest_first" or len(lengths) == 1:
        kept[strategy == "only_second"] -= excess
    elif room % 2 and min(lengths) >= truncation["max_length"]:
        raise Declined  # Which text gets the odd place depends on where `tokenizers` stops reading them.
    else:
        shorter = int(lengths[0] > lengths[1])
        kept[shorter] = min(lengths[shorter], room // 2)
        kept[1 - shorter] = room - kept[shorter]
    if any(new < old and new <= truncation["stride"] for new, old in zip(kept, lengths, strict=True)):
        raise Declined
    return kept


def length_of(row: Row) -> int:
    return sum(len(segment.ids) for segment in row)


def pad(row: Row, padding: dict[str, Any]) -> Row:
    missing = padding["length"] - length_of(row)
    if missing <= 0:
        return row
    segment = Segment(np.full(missing, padding["pad_id"], np.int64), padding["pad_type_id"], attention_mask=0)
    return [segment, *row] if padding["direction"] == "left" else [*row, segment]


def as_list(row: Row, column: Column) -> list[int]:
    first, *others = (
        segment.ids.tolist() if column == "input_ids" else [getattr(segment, column)] * len(segment.ids)
        for segment in row
    )
    for values in others:
        first += values
    return first


def as_array(row: Row, column: Column) -> np.ndarray:
    if column == "input_ids":
        return np.concatenate([segment.ids for segment in row])
    return np.array([getattr(segment, column) for segment in row], np.int64).repeat(
        [len(segment.ids) for segment in row]
    )
