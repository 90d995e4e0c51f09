"""The marks that give a response its shape: Markdown, dividers, quotes and JSON."""

import json
import re

from thundertok.evaluation.instructions.text import fold, has_content

_BOLD = re.compile(r"\*\*([^*\n]+)\*\*")
_ITALIC = re.compile(r"\*([^*\n]+)\*")


def unquoted(text: str) -> str:
    """A row may ask for quotes around the whole response, and for a title or a bullet at its start."""
    return fold(text).strip('"').strip()


def is_quoted(text: str) -> bool:
    text = fold(text)
    return len(text) > 1 and text[0] == text[-1] == '"'


def is_title(line: str) -> bool:
    return line.lstrip().startswith("#") and has_content(line)


def is_json(text: str) -> bool:
    try:
        json.loads(re.sub(r"\A```(?:json)?|```\Z", "", text, flags=re.IGNORECASE))
    except (ValueError, RecursionError):  # A weak model may open brackets until it is cut off.
        return False
    return True


def is_two_responses(text: str) -> bool:
    parts = [part.strip() for part in text.removeprefix("******").removesuffix("******").split("******")]
    return len(parts) == 2 and all(parts) and parts[0] != parts[1]


def count_bullets(text: str) -> int:
    return len(re.findall(r"^[ \t]*-[ \t]+\S", unquoted(text), re.MULTILINE))


def count_highlights(text: str) -> int:
    """Bold goes first, or the asterisk of a bullet would pair with one of the bold that follows it."""
    spans = _BOLD.findall(text) + _ITALIC.findall(_BOLD.sub("", text))
    return sum(bool(span.strip()) for span in spans)


def count_placeholders(text: str) -> int:
    return len(re.findall(r"\[[^\[\]\n]*\]", fold(text)))


def count_sections(text: str, label: str) -> int:
    """The distinct numbers beside `label`: a section that is mentioned again is not a new one."""
    pattern = r"(\d+) ?일차" if label == "일차" else re.escape(label) + r" ?(\d+)"
    return len(set(re.findall(pattern, text)))


def count_divided_paragraphs(text: str) -> int:
    return sum(bool(part.strip()) for part in re.split(r"\* \* \*|\*{3,}", unquoted(text)))


def spaced_paragraphs(text: str) -> list[str]:
    return [part for part in re.split(r"\n\s*\n", unquoted(text)) if part]
