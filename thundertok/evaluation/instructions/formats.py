"""The marks that give a response its shape: Markdown, dividers, quotes and JSON."""

import json
import re

# Asterisks open a highlight only at the start of a word, and close it only at the end of one.
_HIGHLIGHT = re.compile(r"(?:^|(?<=\s))\*\*?(.*?)\*\*?(?=\s|\Z)", re.DOTALL)


def is_quoted(text: str) -> bool:
    text = text.strip()
    return len(text) > 1 and text[0] == text[-1] == '"'


def has_title(text: str) -> bool:
    first = text.strip().splitlines()[0]
    return first.startswith("#") and len(first) > 1


def is_json(text: str) -> bool:
    try:
        json.loads(re.sub(r"\A```(?:json|Json|JSON)?|```\Z", "", text.strip()).strip())
    except (ValueError, RecursionError):  # A weak model may open brackets until it is cut off.
        return False
    return True


def is_two_responses(text: str) -> bool:
    parts = [part.strip() for part in text.split("******")]
    filled = list(filter(None, parts))
    return all(parts[1:-1]) and len(filled) == 2 and filled[0] != filled[1]


def count_bullets(text: str) -> int:
    return len(re.findall(r"^[^\S\n]*-\s.*", text, re.MULTILINE))


def count_highlights(text: str) -> int:
    return sum(bool(span.strip("*").strip()) for span in _HIGHLIGHT.findall(text))


def count_placeholders(text: str) -> int:
    return len(re.findall(r"\[[^\]\n]*\]", text))


def count_sections(text: str, label: str) -> int:
    return len(re.findall(r"\d일차" if label == "일차" else re.escape(label) + r"\s?\d", text))


def count_divided_paragraphs(text: str) -> int:
    return sum(bool(part.strip()) for part in re.split(r"\*{3}|\* \* \*", text))


def first_word(paragraph: str) -> str:
    """In lower case, after any opening quotes and up to any punctuation."""
    word = "".join(paragraph.split()[:1]).lstrip("'").lstrip('"')
    return re.split("[.,?!'\"]", word)[0].lower()
