import importlib
import sys

import nltk
import pytest

from thundertok.evaluation import ifeval, prompts
from thundertok.evaluation.instructions import language


def follows(name, arguments, response):
    row = {"key": 1, "prompt": "Write.", "instruction_id_list": [name], "kwargs": [arguments]}
    ifeval.check_row(row)
    return ifeval.judge(row, [response])["prompt_level_strict_acc"]


def test_importing_the_checks_fetches_nothing(monkeypatch, capsys):
    import lm_eval.tasks.ifeval as stock

    fetched = []
    monkeypatch.setattr(nltk, "download", fetched.append)
    monkeypatch.setattr(nltk.data, "path", [])
    monkeypatch.delattr(stock, "instructions_util")
    monkeypatch.delitem(sys.modules, "lm_eval.tasks.ifeval.instructions_util")
    spec = importlib.util.find_spec(ifeval.__name__)
    spec.loader.exec_module(importlib.util.module_from_spec(spec))
    assert (fetched, capsys.readouterr().out) == ([], "")


@pytest.mark.parametrize(("least", "expected"), [(3, True), (4, False)])
def test_sentences_and_capital_words_are_counted_without_nltks_data(monkeypatch, least, expected):
    monkeypatch.setattr(language, "sentence_splitter", lambda: "untrained")
    response = "Dr. Lee paid 3.50 to NASA. WHY? It was LATE."
    arguments = {"num_sentences": least, "relation": "at least"}
    assert follows("length_constraints:number_sentences", arguments, response) == expected
    arguments = {"capital_frequency": least, "capital_relation": "at least"}
    assert follows("change_case:capital_word_frequency", arguments, response) == expected


def test_a_sign_is_counted_and_not_a_random_letter():
    arguments = {"letter": "#", "let_frequency": 2, "let_relation": "at least"}
    assert follows("keywords:letter_frequency", arguments, "# #")
    assert not follows("keywords:letter_frequency", arguments, "abcdefghijklmnopqrstuvwxyz" * 2)


def test_the_language_is_judged_the_same_each_time_and_none_is_no_pass():
    name = "language:response_language"
    assert follows(name, {"language": "de"}, "Das ist ein ganz gewöhnlicher deutscher Satz.")
    assert not follows(name, {"language": "de"}, "123 ...")
    assert len({follows(name, {"language": "fi"}, "Otec matka syn hello") for _ in range(12)}) == 1


def test_korean_verdicts_become_the_figures_of_ifeval():
    names, arguments = ["punctuation:no_comma", "keywords:existence"], [{}, {"keywords": ["수달"]}]
    row = {"prompt": "쓰세요.", "instruction_id_list": names, "kwargs": arguments}
    assert prompts.judge_korean(row, ["네, 씁니다.\n수달이 있다."]) == {
        "prompt_level_strict_acc": False,
        "inst_level_strict_acc": [False, True],
        "prompt_level_loose_acc": True,
        "inst_level_loose_acc": [True, True],
    }
    assert prompts.share_followed([[True], [False, False, True]]) == 0.5
