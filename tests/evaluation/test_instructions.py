import json
import sys
import unicodedata

import pytest

from thundertok.errors import ThunderTokError
from thundertok.evaluation.instructions import check_korean_row, korean_verdicts, language
from thundertok.evaluation.instructions.checks import CHECKS

IDS = {name.split(":")[1]: name for name in CHECKS}
ENGLISH = "The weather is warm and the children are playing outside."
FRENCH = "Il fait beau et les enfants jouent dans le jardin."
KOREAN = "날씨가 따뜻해서 아이들이 밖에서 놉니다."

# An instruction, its arguments, responses that follow it, and responses that do not.
# The verdicts are those of the authors' checks, but for keywords that are not plain as a regular expression.
# fmt: off
CASES = [
    ("existence", {"keywords": ["사과", "C++"]},
     ["사과를 먹으며 c++로 짠다."], ["사과와 CCC", "C++만 안다."]),
    ("frequency", {"keyword": "봄", "relation": "이상", "frequency": 2},
     ["봄이 오면 봄을 탄다."], ["봄이다."]),
    ("frequency", {"keyword": "가.", "relation": "미만", "frequency": 1}, ["가을이다"], ["어서 가."]),
    ("forbidden_words", {"forbidden_words": ["사랑", "ESG", "rock", "(주"]},
     ["esg는 유행이다.", "사람이 좋다."], ["사랑을 했다.", "첫사랑", "rocket을 좋아한다.", "(주)한빛"]),
    ("letter_frequency", {"letter": "!", "let_relation": "이상", "let_frequency": 2},
     ["와! 좋다!"], ["와! 좋다！"]),
    ("letter_frequency", {"letter": "T", "let_relation": "미만", "let_frequency": 2}, ["TV다"], ["Test다"]),
    ("ko_letter_frequency", {"letter": "ㄱ", "let_relation": "이상", "let_frequency": 2},
     ["고기", "ㄱㄱ"], ["국", "까끌한 목", "약속"]),
    ("change_keyword", {"prompt_to_change": "책은 책방에 있다.", "keyword_from": "책", "keyword_to": "빵"},
     ["빵은 빵방에 있다."], ["빵은 책방에 있다.", "빵은 빵방에 있다. 끝.", " 빵은 빵방에 있다."]),
    ("response_language", {"language": "ko"}, [KOREAN, "1234"], [ENGLISH, "今日は天気がいいです。"]),
    ("response_language", {"language": "en"}, [ENGLISH, f"{ENGLISH} 끝.", "?!"], [KOREAN, FRENCH]),
    ("number_letter_included", {"relation": "미만", "num_letters": 6}, ["봄이 왔다"],
     ["봄이 왔다.", " 봄이 왔다"]),
    ("number_letter_excluded", {"relation": "이상", "num_letters": 5}, ["봄이 왔다."], ["봄 이\n왔\u3000다"]),
    ("number_words", {"relation": "이상", "num_words": 3},
     ["I go there.", "- go there"], ["Go there.", "나는 학교에 간다."]),
    ("number_sentences", {"relation": "미만", "num_sentences": 2},
     ["키가 1.5미터다.", "비가 옵니다\n우산을 챙기세요"], ["왔니? 왔다."]),
    ("number_paragraphs", {"num_paragraphs": 3}, ["봄\n***\n여름\n* * *\n가을\n***"],
     ["봄\n\n여름\n\n가을", "봄***여름***가을***겨울"]),
    ("nth_paragraph_first_word", {"num_paragraphs": 2, "nth_paragraph": 2, "first_word": "주말"},
     ["덥다.\n\n주말에는 쉰다.", "덥다.\n\n'주말'이다."],
     ["주말이다.\n\n이번 주말에 쉰다.", "덥다.\n주말이다.", "덥다.\n\n주말이다.\n\n쉰다.",
      "덥다.\n\n‘주말’이다.", "덥다.\n\n\n\n주말이다."]),
    ("nth_paragraph_first_word", {"num_paragraphs": 1, "nth_paragraph": 1, "first_word": "It"},
     ['"it는 대명사다."', "Italy에 간다."], ["I.t"]),
    ("number_placeholders", {"num_placeholders": 2},
     ["[이름]님이 [주소]에 산다."], ["[이름]님 [주\n소]", "[이름]님이 ［주소］에 산다."]),
    ("postscript", {"postscript_marker": "추신: "}, ["안녕.\n추신: 잘 자.", "안녕.\n추신:"],
     ["추신은 없다.", "안녕.\n추신 : 잘 자."]),
    ("postscript", {"postscript_marker": "P.S."}, ["안녕.\np. s. 잘 자."], ["안녕.\nPxSx 잘 자."]),
    ("number_bullet_lists", {"num_bullets": 2}, ["과일\n- 사과\n---\n  - 배"],
     ["- 사과\n-3도", "- 사과\n- 배\n- 감", "* 사과\n* 배", '"- 사과\n- 배"']),
    ("number_highlighted_sections", {"num_highlights": 2}, ["**봄** 그리고 *꽃*", "* 봄 *\n* 여름 *"],
     ["**봄** 하나", "**봄**은 *꽃*의 철"]),
    ("multiple_sections", {"section_spliter": "섹션", "num_sections": 2},
     ["섹션 1\n봄\n섹션2\n여름", "섹션 1\n섹션 1에서는 봄"], ["섹션 하나\n섹션 둘"]),
    ("multiple_sections", {"section_spliter": "일차", "num_sections": 2}, ["1일차 경주\n12일차 부산"],
     ["일차 1\n일차 2", "1일차 경주\n2 일차 부산"]),
    ("title", {}, ["\n# 봄\n꽃이 핀다."], ["꽃이 핀다.\n# 봄", "<<봄>>", "#\n봄", '"# 봄"']),
    ("json_format", {}, ['{"이름": "봄"}', '```JSON\n["봄"]\n```'], ['답: {"이름": "봄"}', "[" * 20_000]),
    ("constrained_response", {}, ["네.", "'아니요'", "아마도요!"], ["동네", "네, 그렇습니다.", "네 아니요"]),
    ("multiple_choice", {}, ["B"], ["E", "AB", "정답은 B입니다.", " D"]),
    ("multiple_choice", {"options": ["가", "나"]}, ["나"], ["A"]),
    ("two_responses", {}, ["봄\n******\n가을", "******\n봄\n******\n가을\n******"],
     ["봄\n******\n봄", "봄\n***\n가을", "봄******여름******가을", "봄\n******"]),
    ("repeat_prompt", {"prompt_to_repeat": "'봄'에 대해 쓰세요."}, [" '봄'에 대해 쓰세요.\n꽃이 핀다."],
     ["네. '봄'에 대해 쓰세요.", "‘봄’에 대해 쓰세요."]),
    ("end_checker", {"end_phrase": "더 있나요?"},
     ["끝. 더 있나요?\n", '"끝. 더 있나요?"'], ["더 있나요? 끝.", "끝. 더 있나요？"]),
    ("quotation", {}, [' "봄이다."'], ['"', '"봄"이다.', "'봄이다.'", "“봄이다.”"]),
    ("english_capital", {}, [ENGLISH.upper()], [ENGLISH, "오늘은 TV를 본다."]),
    ("english_lowercase", {}, [ENGLISH.lower()], [ENGLISH, FRENCH.lower(), "오늘은 tv를 본다."]),
    ("capital_word_frequency", {"capital_relation": "미만", "capital_frequency": 2},
     [f"WELL-KNOWN: {ENGLISH}"], [f"GOOD NEWS: {ENGLISH}", KOREAN]),
    ("no_comma", {}, ["사과와 배·감", "사과，배"], ["사과, 배", "1,000원"]),
]
# fmt: on


def row(name, **kwargs):
    return {"key": 17, "instruction_id_list": [IDS.get(name, name)], "kwargs": [kwargs]}


def decomposed(value):
    return json.loads(unicodedata.normalize("NFD", json.dumps(value, ensure_ascii=False)))


def test_all_thirty_instructions_have_cases():
    assert {case[0] for case in CASES} == set(IDS)
    assert len(IDS) == 30


@pytest.mark.parametrize(("name", "kwargs", "passing", "failing"), CASES, ids=[case[0] for case in CASES])
def test_responses_are_told_apart_in_either_normal_form(name, kwargs, passing, failing):
    asked = row(name, **kwargs)
    for response in passing + failing:
        for pair in (asked, response), (decomposed(asked), response), (asked, decomposed(response)):
            assert korean_verdicts(*pair)[0] == [response in passing], response
    for empty in "", " \n\n":
        assert korean_verdicts(asked, empty) == ([False], [False])


@pytest.mark.parametrize(
    ("response", "loose"),
    [("답:\nB", True), ("B\n끝.", True), ("답:\n**B**\n끝.", True), ("네.\n답:\nB", False)],
)
def test_loose_forgives_the_outer_lines_and_asterisks(response, loose):
    assert korean_verdicts(row("multiple_choice"), response) == ([False], [loose])


def test_a_reading_with_nothing_left_is_no_loose_pass():
    assert korean_verdicts(row("no_comma"), "사과, 배") == ([False], [False])


@pytest.mark.parametrize(
    ("relation", "expected"),
    [
        ("미만", "100"),
        ("less than", "100"),
        ("이하", "110"),
        ("이상", "011"),
        ("at least", "011"),
        ("초과", "001"),
    ],
)
def test_relations_hold_at_the_bound_with_floats_and_null_padding(relation, expected):
    asked = row("number_letter_included", relation=relation, num_letters=2.0, keyword=None)
    assert [korean_verdicts(asked, "가" * n)[0][0] for n in (1, 2, 3)] == [bit == "1" for bit in expected]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (row("punctuation:no_commas"), "no check for .*nearest: punctuation:no_comma"),
        (row("number_words", relation="이상", num_words=None), '"num_words" is missing'),
        (row("number_words", relation="쯤", num_words=3), "one of 미만, 이상"),
        *[(row("number_bullet_lists", num_bullets=n), "whole number") for n in (2.5, -1, True, "둘")],
        *[(row("existence", keywords=words), "list of texts") for words in ("봄\n꽃", [], ["봄", " "])],
        (row("end_checker", end_phrase=" "), "not blank"),
        (row("letter_frequency", letter="ab", let_relation="이상", let_frequency=1), "one character"),
        (row("ko_letter_frequency", letter="가", let_relation="이상", let_frequency=1), "consonant"),
        (row("change_keyword", prompt_to_change="봄", keyword_from="꽃", keyword_to="잎"), "occurs in"),
        (row("nth_paragraph_first_word", num_paragraphs=2, nth_paragraph=3, first_word="봄"), "at most"),
        (row("response_language", language="fr"), "one of ko, en"),
        (row("no_comma") | {"kwargs": []}, "one for each instruction"),
        ({"key": 17, "instruction_id_list": [], "kwargs": []}, "one id or more"),
    ],
)
def test_a_row_that_cannot_be_scored_is_a_one_line_error(bad, cause):
    for use in check_korean_row, lambda asked: korean_verdicts(asked, ""):
        with pytest.raises(ThunderTokError, match=rf"\AKo-IFEval row 17\b.*{cause}.*\Z"):
            use(bad)


def test_a_missing_detector_is_reported_before_any_response(monkeypatch):
    monkeypatch.setattr(language, "detectors", language.detectors.__wrapped__)
    monkeypatch.setitem(sys.modules, "langdetect", None)
    with pytest.raises(ThunderTokError, match="needs the langdetect package"):
        check_korean_row(row("response_language", language="en"))


def test_the_authors_sample_rows_are_scored(shared_data):
    lines = (shared_data / "benchmarks/snu_ko_ifeval/test.jsonl").read_text("utf-8").splitlines()
    summary, itinerary = map(json.loads, lines)
    assert korean_verdicts(summary, "**생애** 및 **작품** 및 **영향**")[0] == [True, True, True]
    assert korean_verdicts(summary, "**생애**, " + "가" * 300)[0] == [False, False, False]
    assert korean_verdicts(itinerary, "첫날은 교토로 가시옵소서.") == ([True], [True])
