"""How Korean and English text is compared and counted."""

import re
import unicodedata

# NFKC would also do this, but it joins letters that stand alone, such as ㅇㅏ, into syllables.
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    ord(mark): ord(plain) for mark, plain in zip("“”‘’。", "\"\"''.", strict=True)
}
_LATIN = "[a-z0-9À-ɏ]"

# Full stops that end no sentence.
_INNER_STOPS = re.compile(
    r"""
      \b\d{4}\.\ ?\d{1,2}\.(?:\ ?\d{1,2}\.)?            # a date: 1919. 3. 1.
    | ^[ \t#*"]*\d+\.(?=[ \t])                          # the number of a list item
    | (?<![a-z])(?:mrs?|ms|dr|prof|st|jr|sr|vs|ph\.d)\.
    | (?<![a-z])(?:[a-z]\.){2,}                         # e.g., U.S., P.S.
    """,
    re.VERBOSE | re.MULTILINE,
)
_SENTENCE_END = re.compile(
    r"""
      [.!?…]["')\]」』*]*+(?=\s|$)(?![ ](?:이?라[고며는]|하[고며])\s)  # unless a quotation is carried on
    | (?<=[가-힣])[.!?]+(?=[가-힣])                                  # the space was left out
    | (?<=[다요죠까])[ \t]*$                                         # a final ending closes the line
    """,
    re.VERBOSE | re.MULTILINE,
)


def compose(text: str) -> str:
    """One code point for each Hangul syllable, and one for each line break."""
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n")


def fold(text: str) -> str:
    """`text` without the differences of case, of width and of curly against straight quotes."""
    return text.translate(_PLAIN_FORMS).lower()


def phrase(text: str) -> str:
    """`fold`, and one space for each run of white space."""
    return " ".join(fold(text).split())


def whole_word(word: str) -> re.Pattern[str]:
    """Find `word` in a `phrase`, but not inside a longer Latin word.

    `\\b` will not do: a particle follows its noun with no space, as in 사과를 and ESG는.
    """
    word = phrase(word)
    before = f"(?<!{_LATIN})" if re.match(_LATIN, word[0]) else ""
    after = f"(?!{_LATIN})" if re.match(_LATIN, word[-1]) else ""
    return re.compile(before + re.escape(word) + after)


def has_content(text: str) -> bool:
    return any(map(str.isalnum, text))


def count_without_spaces(text: str) -> int:
    return sum(map(len, text.split()))


def count_words(text: str) -> int:
    """A word is an eojeol: what stands between spaces, unless it is a bare mark such as a bullet."""
    return sum(map(has_content, text.split()))


def count_sentences(text: str) -> int:
    text = _INNER_STOPS.sub(lambda match: match[0].replace(".", ""), fold(text))
    return sum(map(has_content, _SENTENCE_END.split(text)))


def count_capital_words(text: str) -> int:
    """Hyphens, apostrophes and full stops join a word: WELL-KNOWN and U.S. are one each."""
    return sum(word.isupper() for word in re.findall(r"[A-Za-z]+(?:[-'’.][A-Za-z]+)*", text))


def jamo(text: str) -> str:
    """Syllables taken apart. An initial and a final consonant get different code points."""
    return unicodedata.normalize("NFKD", text)
