"""Made-up prose, whose words follow Zipf's law. Much of it is seen once, as in real text."""

import json
import random
from itertools import accumulate

LATIN = [consonant + vowel for consonant in "bdfgklmnprst" for vowel in "aeiou"]
HANGUL = [chr(0xAC00 + 28 * number) for number in range(150)]


def prose(syllables, documents, seed=0):
    rng = random.Random(seed)
    words = ["".join(rng.choices(syllables, k=1 + (rank > 30) + (rank > 300))) for rank in range(10_000)]
    often = list(accumulate(1 / rank for rank in range(1, len(words) + 1)))

    def line():
        return " ".join(rng.choices(words, cum_weights=often, k=rng.randint(10, 40))) + ".\n"

    return ["".join(line() for _ in range(10)) for _ in range(documents)]


def save_texts(file, texts):
    file.parent.mkdir(exist_ok=True)
    file.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    return file


def tokens_of(tokenizer):
    """The learned ones."""
    return list(map(tokenizer.id_to_token, range(257, len(tokenizer) - len(tokenizer.special_tokens))))
