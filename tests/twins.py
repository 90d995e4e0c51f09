"""Slow, plain versions of the kernels, written from the paper and from the rules of `tokenizers`."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from itertools import pairwise

import regex

from thundertok.tokenizer import sensitive
from thundertok.tokenizer.pretokenizer import Pretokenizer

PAPER = Pretokenizer()


def split_chunks(text, pretokenizer=PAPER):
    first, second = (step["pattern"]["Regex"] for step in pretokenizer.steps)
    lines = r"[^\n]*\n+|[^\n]+" if pretokenizer.cuts == "paper" else second
    text = unicodedata.normalize("NFC", text) if pretokenizer.normalization == "nfc" else text
    isolated = regex.split(f"({first})", text)
    return [chunk for part in isolated for chunk in regex.split(f"({lines})", part) if chunk]


def count_chunks(documents, pretokenizer=PAPER):
    return Counter(chunk.encode() for document in documents for chunk in split_chunks(document, pretokenizer))


def chunks_as_seen(documents, pretokenizer=PAPER):
    """As the seeds count them."""
    return seen_counts(Counter(documents).items(), pretokenizer=pretokenizer)


def places(documents, tokens, page_of, pretokenizer=PAPER):
    """For each token, the fewer of the pages and of the lines that the distinct chunks with it come from."""
    pages = defaultdict(list)
    for document in documents:
        for chunk in split_chunks(document, pretokenizer):
            pages[chunk].append(page_of(document))
    having = ([chunk for chunk in pages if token in chunk] for token in tokens)
    return [
        min(len({min(pages[c]) for c in chunks}), len({c[0] + c[1:].rstrip("\r\n") for c in chunks}))
        for chunks in having
    ]


def count_words(chunks):
    words = Counter()
    for chunk, count in chunks.items():
        for word in filter(None, chunk.replace(b" ", b"\xff ").split(b"\xff")):
            words[word] += count
    return words


def longest_matches(units, tokens):
    """The longest token at each position, or None."""
    return [
        max((token for token in tokens if units.startswith(token, start)), key=len, default=None)
        for start in range(len(units))
    ]


def viterbi(units, scores, fallback):
    """Forward, and the earliest start wins a tie. A unit that is no token scores `fallback`."""
    best = [(0, 0)] + [None] * len(units)
    for start in range(len(units)):
        for end in range(start + 1, min(start + 127, len(units)) + 1):
            score = scores.get(units[start:end], fallback if end == start + 1 else None)
            if score is not None and (best[end] is None or best[start][0] + score > best[end][0]):
                best[end] = (best[start][0] + score, start)
    pieces, end = [], len(units)
    while end:
        pieces.append(units[best[end][1] : end])
        end = best[end][1]
    return pieces[::-1]


def encode(text, vocabulary):
    units = bytes if vocabulary.byte_level else bytes.decode
    ids = {units(vocabulary.tokens[id_]): int(id_) for id_ in vocabulary.matched_ids()}
    scores = {token: int(vocabulary.scores[id_]) for token, id_ in ids.items()}
    fallback = int(vocabulary.scores.min()) - 10 * 256
    chunks = split_chunks(text, vocabulary.pretokenizer)
    pieces = [piece for chunk in chunks for piece in viterbi(units(chunk.encode()), scores, fallback)]
    return [id_ for piece in pieces for id_ in ([ids[piece]] if piece in ids else piece.encode())]


def _is_boundary(chunk, index):
    inside_a_word = r"(?![a-z][A-Z])[\p{L}\p{M} ][\p{L}\p{M}]"
    return index == 0 or not regex.fullmatch(inside_a_word, chunk[index - 1 : index + 1])


def candidates(chunks, config):
    """The global count of every substring that passes the filters."""
    counts = Counter()
    for chunk, count in chunks.items():
        characters = chunk.decode()
        owner = [index for index, character in enumerate(characters) for _ in character.encode()]
        for start in range(len(chunk)):
            for end in range(start + 2, min(start + config.max_token_bytes, len(chunk)) + 1):
                spanned = owner[end - 1] - owner[start] + 1
                if spanned > config.max_token_characters:
                    break
                starts_whole = start == 0 or owner[start - 1] != owner[start]
                whole = starts_whole and (end == len(chunk) or owner[end] != owner[end - 1])
                if whole:
                    unicode_passes = spanned > 1
                else:
                    unicode_passes = config.partial_characters in ("any", "isolated" * (spanned == 1))

                first = characters[owner[start]] if starts_whole else "a"
                is_symbol = unicodedata.category(first)[0] not in "LMN" and not regex.match(r"\s", first)
                may_start = {
                    "words": first == " ",
                    "punctuation": first == " " or is_symbol,
                    "inside-words": True,
                }
                following = chunk[end : end + 1]
                ends_word = following in (b"", b" ") or (
                    config.phrases != "words" and following.isascii() and not following.isalpha()
                )
                if config.phrases == "boundaries":
                    may_start["boundaries"] = starts_whole and _is_boundary(characters, owner[start])
                    ends_word = end == len(chunk) or (whole and _is_boundary(characters, owner[end]))
                words_pass = (
                    b" " not in chunk[start + 1 : end]
                    or config.phrases == "any"
                    or (may_start.get(config.phrases) and ends_word)
                )
                if unicode_passes and words_pass:
                    counts[chunk[start:end]] += count
    return counts


def seeds(chunks, config):
    def ranked(counts):
        return sorted(counts.items(), key=lambda item: (-item[1], item[0]))

    base = Counter()
    for chunk, count in chunks.items():
        for character in chunk.decode():
            base[character.encode()] += count
            if config.partial_characters != "none" and not character.isascii():
                for byte in character.encode():
                    base[bytes([byte])] += count
    if config.partial_characters != "none":
        base.update(dict.fromkeys((bytes([byte]) for byte in range(256)), 0))
    frequent = [item for item in ranked(candidates(chunks, config)) if item[1] >= config.min_count]
    return ranked(base) + frequent[: max(config.seeds - len(base), 0)]


def paper_scores(chunks, log_probabilities, with_entropy=True):
    """Equations 2 to 8, term by term. Returns the counts and the scores of the tokens in use.

    `chunks` and `log_probabilities` are keyed by str. A character that is no token is spelled in bytes.
    """
    fallback = min(log_probabilities.values()) - 10 * 256

    def tokenize(text, without=None):
        scores = {token: score for token, score in log_probabilities.items() if token != without}
        pieces = viterbi(text, scores, fallback)
        return [token for piece in pieces for token in ([piece] if piece in scores else piece.encode())]

    contexts = defaultdict(list)  # Y_x, as the frequency f(y) of the chunk of each occurrence.
    for chunk, count in chunks.items():
        for token in tokenize(chunk):
            contexts[token].append(count)
    f = Counter({token: sum(counts) for token, counts in contexts.items()})
    total = sum(f.values())

    def entropy(frequencies):
        return -sum(f_y / sum(frequencies) * math.log(f_y / sum(frequencies)) for f_y in frequencies)

    scores = {}
    for x in (token for token in f if isinstance(token, str)):
        z_x = tokenize(x, without=x)
        new_probability = {z: (f[z] + f[x]) / (total + (len(z_x) - 1) * f[x]) for z in z_x}
        delta_l = f[x] * (math.log(f[x] / total) - sum(math.log(new_probability[z]) for z in z_x))
        delta_be = (
            f[x] * entropy(contexts[x])
            + sum(f[z] * entropy(contexts[z]) for z in z_x)
            - sum((f[z] + f[x]) * entropy(contexts[z] + contexts[x]) for z in z_x)
        )
        scores[x] = delta_l - delta_be * with_entropy
    return f, scores


def savings(chunks, scores):
    """For each token, the sum over its uses of how much worse the best path without that use is."""
    fallback = min(scores.values()) - 10 * 256

    def best(chunk, banned=None):
        up_to = [0]
        for end in range(1, len(chunk) + 1):
            starts = (start for start in range(max(end - 127, 0), end) if (start, end) != banned)
            single = {chunk[end - 1]: scores.get(chunk[end - 1], fallback)}
            ways = [
                up_to[s] + (single if s == end - 1 else scores).get(chunk[s:end], -math.inf) for s in starts
            ]
            up_to.append(max(ways, default=-math.inf))
        return up_to[-1]

    totals = Counter()
    for chunk, count in chunks.items():
        start = 0
        for token in viterbi(chunk, scores, fallback):
            saving = best(chunk) - best(chunk, (start, start + len(token)))
            totals[token] += count * (min(saving, -2 * fallback) if len(token) == 1 else saving) / 256
            start += len(token)
    return totals


_MIXER, _MASK = 0x2545F4914F6CDD1D, 2**64 - 1


def _mix(value):
    return (value ^ value >> 32) * _MIXER & _MASK


def hash_string(data):
    value = len(data) * _MIXER & _MASK
    for start in range(0, len(data) + 1, 8):
        value = _mix(value ^ int.from_bytes(data[start : start + 8], "little"))
    return _mix(value)


def unpack(lattice):
    """The longest match at each position of a lattice."""
    number = int.from_bytes(lattice.packed.tobytes(), "little")
    digits = f"{number:0{8 * lattice.packed.nbytes}b}"[::-1]
    starts = range(0, lattice.offsets[-1] * lattice.bits, lattice.bits)
    return [int(digits[start : start + lattice.bits][::-1], 2) for start in starts]


def sentence_ends(text):
    """In characters."""
    pattern = "[.:?!।؟۔](?=[ \u3000-\u9fff])|[。｡．：？！](?=[^\r\n])"
    return [match.end() for match in re.finditer(pattern, text)]


def is_random(run):
    humps = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", run)
    if re.fullmatch("[0-9a-f]{12,}|[0-9A-F]{12,}", run):
        return sum(left.isdigit() != right.isdigit() for left, right in pairwise(run)) >= 4
    letters = [letter for letter in run.lower() if letter.isalpha()]
    in_order = sum(ord(right) - ord(left) == 1 for left, right in pairwise(letters))
    if 2 * len(set(letters)) <= min(len(letters), 26) or 2 * in_order > len(letters):
        return False
    rows = [row for hump in humps for row in re.findall("[b-df-hj-np-tv-xz]{4,}", hump.lower())]
    evidence = sum(-math.log(26 * sensitive._SHARE_OF[letter]) for letter in letters)
    evidence += sum({1: 1.5, 2: 1.5, 3: 0.3}.get(len(hump), -1) for hump in humps)
    return evidence + 0.7 * sum(len(row) - 3 for row in rows) >= 7


def seen_counts(documents, most_pages=8, pretokenizer=PAPER):
    """Of the chunks of (text, repeats) pairs."""
    every = count_chunks((text for text, repeats in documents for _ in range(repeats)), pretokenizer)
    on_pages = defaultdict(list)
    for text in {text for text, repeats in documents if repeats}:
        for chunk, count in count_chunks([text], pretokenizer).items():
            on_pages[chunk].append(count)
    return {chunk: sum(each) if len(each) < most_pages else every[chunk] for chunk, each in on_pages.items()}
