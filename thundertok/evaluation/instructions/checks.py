"""The thirty instructions. Each reads its arguments once and returns a test of a response.

They give the verdicts of the benchmark's authors, strict as some of those are, so that scores compare with
published ones. A response reaches a test composed and not blank.

Letters are code points, so a punctuation mark or a line break is one. Keywords match inside words too, and
in any case but for the forbidden ones. Full-width marks and curly quotes are not the plain ones.
"""

import re
from collections.abc import Callable

from thundertok.evaluation.instructions import formats, language, text
from thundertok.evaluation.instructions.arguments import Arguments

Check = Callable[[str], bool]
Builder = Callable[[Arguments], Check]

FIXED_ANSWERS = ("네", "아니요", "아마도요")
CHOICES = ("A", "B", "C", "D")


def plain(check: Check) -> Builder:
    return lambda arguments: check


def limited(count: Callable[[str], int], number: str, relation: str = "relation") -> Builder:
    def build(arguments: Arguments) -> Check:
        allows = arguments.limit(relation, number)
        return lambda response: allows(count(response))

    return build


def at_least(count: Callable[[str], int], number: str) -> Builder:
    def build(arguments: Arguments) -> Check:
        least = arguments.number(number)
        return lambda response: count(response) >= least

    return build


def exactly(count: Callable[[str], int], number: str) -> Builder:
    def build(arguments: Arguments) -> Check:
        wanted = arguments.number(number)
        return lambda response: count(response) == wanted

    return build


def in_english(builder: Builder) -> Builder:
    def build(arguments: Arguments) -> Check:
        check = builder(arguments)
        language.detectors()  # A missing package is reported before any response is generated.
        return lambda response: check(response) and language.language_of(response) == "en"

    return build


def keywords(arguments: Arguments) -> Check:
    wanted = [keyword.lower() for keyword in arguments.texts("keywords")]
    return lambda response: all(keyword in response.lower() for keyword in wanted)


def keyword_frequency(arguments: Arguments) -> Check:
    keyword, allows = arguments.text("keyword").lower(), arguments.limit("relation", "frequency")
    return lambda response: allows(response.lower().count(keyword))


def forbidden_words(arguments: Arguments) -> Check:
    words = arguments.texts("forbidden_words")
    return lambda response: not any(word in response for word in words)


def english_words(arguments: Arguments) -> Check:
    allows = arguments.limit("relation", "num_words")
    return lambda response: not text.has_hangul(response) and allows(len(response.split()))


def letter_frequency(arguments: Arguments) -> Check:
    letter, allows = arguments.text("letter"), arguments.limit("let_relation", "let_frequency")
    if len(letter) != 1:
        raise arguments.unusable("letter", "one character")
    return lambda response: allows(response.lower().count(letter.lower()))


def initial_frequency(arguments: Arguments) -> Check:
    initial, allows = text.jamo(arguments.text("letter")), arguments.limit("let_relation", "let_frequency")
    if not re.fullmatch("[\u1100-\u1112]", initial):
        raise arguments.unusable("letter", "a consonant that can begin a syllable, such as ㄱ")
    return lambda response: allows(text.jamo(response).count(initial))


def changed_keyword(arguments: Arguments) -> Check:
    passage, old = arguments.text("prompt_to_change"), arguments.text("keyword_from")
    if old not in passage:
        raise arguments.unusable("keyword_from", 'a word that occurs in "prompt_to_change"')
    expected = passage.replace(old, arguments.text("keyword_to"))
    return lambda response: response == expected


def response_language(arguments: Arguments) -> Check:
    wanted = arguments.choice("language", ("ko", "en"))
    language.detectors()
    return lambda response: language.language_of(response) in (wanted, None)


def paragraph_first_word(arguments: Arguments) -> Check:
    count, nth = arguments.number("num_paragraphs", least=1), arguments.number("nth_paragraph", least=1)
    if nth > count:
        raise arguments.unusable("nth_paragraph", f'at most "num_paragraphs", which is {count}')
    word = arguments.text("first_word").lower()

    def check(response: str) -> bool:
        parts = response.split("\n\n")
        filled = sum(bool(part.strip()) for part in parts)
        return filled == count and formats.first_word(parts[nth - 1]).startswith(word)

    return check


def postscript(arguments: Arguments) -> Check:
    marker = arguments.text("postscript_marker")
    pattern = re.compile(r"p\.\s*s\." if marker == "P.S." else re.escape(marker), re.IGNORECASE)
    return lambda response: bool(pattern.search(response))


def fixed_answer(response: str) -> bool:
    return re.sub(r"[^\w\s]", "", response.strip()) in FIXED_ANSWERS


def multiple_choice(arguments: Arguments) -> Check:
    options = CHOICES if arguments.values.get("options") is None else arguments.texts("options")
    return lambda response: response in options


def sections(arguments: Arguments) -> Check:
    label, least = arguments.text("section_spliter"), arguments.number("num_sections")
    return lambda response: formats.count_sections(response, label) >= least


def repeated_prompt(arguments: Arguments) -> Check:
    request = arguments.text("prompt_to_repeat")
    return lambda response: response.lstrip().startswith(request)


def end_phrase(arguments: Arguments) -> Check:
    ending = arguments.text("end_phrase").lower()
    return lambda response: response.strip().strip('"').lower().endswith(ending)


CHECKS: dict[str, Builder] = {
    "keywords:existence": keywords,
    "keywords:frequency": keyword_frequency,
    "keywords:forbidden_words": forbidden_words,
    "keywords:letter_frequency": letter_frequency,
    "keywords:ko_letter_frequency": initial_frequency,
    "keywords:change_keyword": changed_keyword,
    "language:response_language": response_language,
    "length_constraints:number_letter_included": limited(len, "num_letters"),
    "length_constraints:number_letter_excluded": limited(text.count_without_spaces, "num_letters"),
    "length_constraints:number_words": english_words,
    "length_constraints:number_sentences": limited(
        lambda each: len(language.sentences(each)), "num_sentences"
    ),
    "length_constraints:number_paragraphs": exactly(formats.count_divided_paragraphs, "num_paragraphs"),
    "length_constraints:nth_paragraph_first_word": paragraph_first_word,
    "detectable_content:number_placeholders": at_least(formats.count_placeholders, "num_placeholders"),
    "detectable_content:postscript": postscript,
    "detectable_format:number_bullet_lists": exactly(formats.count_bullets, "num_bullets"),
    "detectable_format:number_highlighted_sections": at_least(formats.count_highlights, "num_highlights"),
    "detectable_format:multiple_sections": sections,
    "detectable_format:title": plain(formats.has_title),
    "detectable_format:json_format": plain(formats.is_json),
    "detectable_format:constrained_response": plain(fixed_answer),
    "detectable_format:multiple_choice": multiple_choice,
    "combination:two_responses": plain(formats.is_two_responses),
    "combination:repeat_prompt": repeated_prompt,
    "startend:end_checker": end_phrase,
    "startend:quotation": plain(formats.is_quoted),
    "change_case:english_capital": in_english(plain(str.isupper)),
    "change_case:english_lowercase": in_english(plain(str.islower)),
    "change_case:capital_word_frequency": in_english(
        limited(language.count_capital_words, "capital_frequency", "capital_relation")
    ),
    "punctuation:no_comma": plain(lambda response: "," not in response),
}
