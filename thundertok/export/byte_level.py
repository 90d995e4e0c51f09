"""A tokenizer with the same ids, in a form that needs no byte fallback. A model's files come along."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import tokenizers

from thundertok.errors import ThunderTokError
from thundertok.export.checking import measure
from thundertok.export.result import Exported
from thundertok.export.source import GENERATION_CONFIG, MODEL_CONFIG, read_tokenizer
from thundertok.export.weights import INDEX, SINGLE, read_tensors
from thundertok.outputs import Inputs, check_outputs
from thundertok.storage import Content, Folder, upgrades
from thundertok.storage.records import read_json
from thundertok.tokenizer.files import CHAT_TEMPLATE, CONFIG, RECORD, TOKENIZER, Contents
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.tokenizer.spelling import to_byte_level
from thundertok.tokenizer.tokenizer import Tokenizer
from thundertok.tokenizer.viterbi import FALLBACK_PENALTY, SCORE_SCALE
from thundertok.tokenizer.vocabulary import UNKNOWN_ID, Vocabulary

_BYTE_LEVEL = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": False, "use_regex": False}
# Sets a byte apart from the learned token of the same spelling. It is outside GPT-2's alphabet, so no text
# can match it.
_MARK = "\x01"


def export_byte_level(
    source: Folder, output: Folder, inputs: Inputs, texts: Callable[[], list[str]]
) -> Exported:
    if not source.exists(TOKENIZER):
        raise ThunderTokError(f"{source}: no {TOKENIZER} here. Pass the folder of a tokenizer or of a model.")
    output.check_writable()
    contents = read_tokenizer(source, "Only our own tokenizers need this export: serve the folder as it is.")
    document = _respelled(read_json(source, TOKENIZER), contents, str(source))
    written = json.dumps(document, ensure_ascii=False)

    copied = [name for name in (CONFIG, CHAT_TEMPLATE, "special_tokens_map.json") if source.exists(name)]
    files: dict[str, Content] = {name: partial(source.blocks, name) for name in copied}
    files[TOKENIZER] = f"{written}\n".encode()
    files |= {name: partial(source.blocks, name) for name in _model_files(source)}
    check_outputs([("--output", output / name) for name in files], inputs)
    replaceable = files if _is_export(output) else {}
    if others := [name for name in output.names() if name not in replaceable]:
        raise ThunderTokError(f"{output} holds other files, such as {others[0]}. Pass --output a new folder.")

    peer = tokenizers.Tokenizer.from_str(written)
    peer.encode_special_tokens = True  # Their spellings stay text, as they do for us.
    agreement = measure(
        Tokenizer(contents), lambda text: peer.encode(text, add_special_tokens=False).ids, texts()
    )
    output.publish(files)
    return Exported([str(output / name) for name in files], [], agreement)


def _is_export(folder: Folder) -> bool:
    """It has our cuts, no byte fallback and no record. A killed export had its tokenizer still to publish."""
    places = (place for place in (folder, *folder.unpublished()) if place.exists(TOKENIZER))
    written = next((place.read(TOKENIZER) for place in places), b"")
    has_our_cuts = any(json.dumps(ours.steps[1]).encode() in written for ours in Pretokenizer.every())
    return has_our_cuts and b'"byte_fallback": false' in written and not folder.exists(RECORD)


def _model_files(source: Folder) -> list[str]:
    """None for a tokenizer's folder. config.json comes last, as it marks a finished model."""
    if not source.exists(MODEL_CONFIG):
        return []
    read_json(source, MODEL_CONFIG)
    weights = sorted({tensor.file for tensor in read_tensors(source).values()})
    index = [] if SINGLE in weights else [INDEX]
    return [*weights, *index, *filter(source.exists, [GENERATION_CONFIG]), MODEL_CONFIG]


def _respelled(document: dict[str, Any], contents: Contents, place: str) -> dict[str, Any]:
    steps = list(upgrades.tokenizer(document)["pre_tokenizer"]["pretokenizers"])
    # Transformers saves the padding and truncation of its last call.
    changes: dict[str, Any] = {"padding": None, "truncation": None}
    if not contents.vocabulary.byte_level:
        entries = _entries(contents.vocabulary)
        steps.append(_BYTE_LEVEL)
        changes["model"] = document["model"] | {"byte_fallback": False, "vocab": entries}
        changes["decoder"] = _decoder(contents, [piece for piece, _ in entries], place)
    return document | changes | {"pre_tokenizer": {"type": "Sequence", "pretokenizers": steps}}


def _entries(vocabulary: Vocabulary) -> list[tuple[str, float]]:
    """The first byte of a character pays for all of it, as byte fallback does, and the rest are free."""
    pieces, scores = list(map(to_byte_level, vocabulary.tokens)), vocabulary.scores.copy()
    for id_ in vocabulary.special_ids:
        pieces[id_] = vocabulary.tokens[id_].decode()
    taken = set(pieces[UNKNOWN_ID:])
    pieces[:UNKNOWN_ID] = [_MARK + piece if piece in taken else piece for piece in pieces[:UNKNOWN_ID]]
    scores[:UNKNOWN_ID] = vocabulary.scores.min() - FALLBACK_PENALTY
    scores[0x80:0xC0] = 0
    return list(zip(pieces, (scores / SCORE_SCALE).tolist(), strict=True))


def _decoder(contents: Contents, pieces: list[str], place: str) -> dict[str, Any]:
    """ByteLevel takes a special token for GPT-2's spelling too, so one that is not is respelled first."""
    replacements = {}
    special_ids = set(contents.special_ids.values())
    ordinary = "\0".join(piece for id_, piece in enumerate(pieces) if id_ not in special_ids)
    for token in sorted(contents.specials.tokens, key=len, reverse=True):
        if (spelling := to_byte_level(token.encode())) == token:
            continue
        if token in ordinary:
            raise ThunderTokError(
                f"{place}: --format byte-level cannot hold the special token {token!r}, as it spells other "
                "bytes that way. Train with another name for it."
            )
        replacements[token] = spelling
    replacements[_MARK] = ""
    steps = [
        {"type": "Replace", "pattern": {"String": old}, "content": new} for old, new in replacements.items()
    ]
    return {"type": "Sequence", "decoders": [*steps, _BYTE_LEVEL]}
