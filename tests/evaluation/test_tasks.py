import json
import math
import subprocess
import sys

import datasets
import pytest

from tests.evaluation.rows import ARC, ROWS, choice_row, write_rows
from thundertok.errors import ThunderTokError
from thundertok.evaluation.npsq import npsq
from thundertok.evaluation.suites import BENCHMARKS, expand
from thundertok.evaluation.task import Task, load_tasks


def requests_of(task, row=0):
    task.build_all_requests()
    return [request.args for request in task.instances if request.doc_id == row]


def test_suites_expand_in_order_and_each_task_once():
    assert expand(["english", "korean"]) == list(BENCHMARKS)
    assert len(BENCHMARKS) == 16
    assert expand(["gsm8k", "english-generation", "bits_per_byte"]) == ["gsm8k", "ifeval", "bits_per_byte"]
    assert len(expand(["korean-choice"])) == 6


@pytest.mark.parametrize(("typed", "meant"), [("hellaswog", "hellaswag"), ("ARC", "arc_challenge")])
def test_an_unknown_task_is_answered_with_the_nearest(typed, meant):
    with pytest.raises(ThunderTokError, match=f"nearest is {meant}"):
        expand([typed])


def test_the_flags_and_the_suites_load_no_heavy_library():
    code = "import sys, thundertok.cli.evaluate; print({'torch', 'lm_eval', 'ray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_npsq_equals_values_worked_out_by_hand(data_dir):
    assert npsq(-2, -8) == 0.75
    assert npsq(-6, -4) == -0.5
    assert npsq(-1, 0) == npsq(-1, 0.5) == -math.inf
    # Shifts of 6/8, 0.5/1.5 and 10/30: likelihood picks the second, and the plain difference the third.
    results = [(value, False) for value in (-2, -1, -20, -8, -1.5, -30)]
    metrics = Task("arc_challenge", data_dir).process_results(ARC[0], results)
    assert (metrics["acc"], metrics["acc_npsq"]) == (0, 1)


def test_the_question_free_context_keeps_the_examples_and_the_cue(tmp_path):
    folder = write_rows(tmp_path, {"arc_challenge/test": ARC[1:2], "arc_challenge/train": ARC[2:]})
    example = "Question: Which one swims?\nAnswer: a cod\n\n"
    assert requests_of(Task("arc_challenge", folder)) == [
        (f"{example}{question}Answer:", choice)
        for question in ("Question: What do bees make?\n", "")
        for choice in (" silk", " honey")
    ]


def test_the_prompts_that_lm_eval_lacks(data_dir):
    cloze = requests_of(Task("commonsense_qa", data_dir))
    assert cloze[:2] == [("Question: Where is bread sold?\nAnswer:", word) for word in (" bakery", " pond")]
    lambada = requests_of(Task("snu_ko_lambada", data_dir))
    assert lambada == [("책과 공을 샀다. 밤에 ", f"{word}을 읽었다.") for word in "책공"]
    arc = requests_of(Task("snu_ko_arc_challenge", data_dir))
    assert arc[0][0] == arc[2][0].removesuffix("답변:") + "질문: 얼음을 녹이는 것은?\n답변:"
    [(prompt, settings)] = requests_of(Task("snu_ko_gsm8k", data_dir))
    assert prompt.endswith("\n\n문제: 0의 두 배는?\n답:")
    assert "문제:" in settings["until"]
    assert settings["max_gen_toks"] == 2048


def test_a_korean_option_joins_its_particle(data_dir):
    task = Task("snu_ko_winogrande", data_dir)
    assert requests_of(task) == [("수아가 지호를 이겨서", f" {name}는 슬펐다.") for name in ("수아", "지호")]
    assert [task.process_results(row, [(-2, False), (-1, False)])["acc"] for row in task.eval_docs] == [1, 0]


def test_click_shows_all_five_choices_and_scores_their_text(data_dir):
    task, seasons = Task("click", data_dir), ROWS["click/train"][1]["choices"]
    asked = requests_of(task, 1)
    assert [answer for _, answer in asked] == [f" {season}" for season in seasons] * 2
    assert all(f"- {season}\n" in asked[0][0] for season in seasons)
    assert asked[5][0] == "정답:"
    results = [(value, False) for value in (-9, -9, -9, -9, -1, *[-9] * 5)]
    assert task.process_results(task.eval_docs[1], results)["acc_npsq"] == 1


@pytest.mark.parametrize(("response", "right"), [(" So $1,000.", 1), (" 1000 or 12", 0), ("", 0)])
def test_gsm8k_takes_the_last_number(data_dir, response, right):
    task = Task("gsm8k", data_dir)
    task.build_all_requests()
    for request in task.instances:
        request.resps = [response]
    task.apply_filters()
    asked = task.instances[1]
    assert task.process_results(asked.doc, [asked.filtered_resps["flexible-extract"]])["exact_match"] == right


def test_the_row_asked_is_never_among_its_examples(data_dir, tmp_path):
    task = Task("snu_ko_gsm8k", data_dir)
    for row in range(6):
        [(prompt, _)] = requests_of(task, row)
        assert [prompt.count(f"문제: {n}의") for n in range(6)] == [1] * 6

    others = [choice_row(f"Why {n}?", ["a", "b"], "A") for n in range(25)]
    copies = [ARC[0] | {"id": f"copy {n}"} for n in range(9)]
    folder = write_rows(tmp_path, {"arc_challenge/test": ARC[:1], "arc_challenge/train": copies + others})
    prompt = requests_of(Task("arc_challenge", folder))[0][0]
    assert (prompt.count("Why"), prompt.count("What melts ice?")) == (25, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_and_crlf_change_nothing(tmp_path, encoding):
    rows = [ROWS["piqa/validation"][0] | {"goal": "one\u2028line, é"}, ROWS["piqa/validation"][1]]
    (tmp_path / "piqa").mkdir()
    text = "".join(json.dumps(row, ensure_ascii=False) + "\r\n\r\n" for row in rows)
    (tmp_path / "piqa/validation.jsonl").write_bytes(text.encode(encoding))
    assert Task("piqa", str(tmp_path)).eval_docs == rows


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("piqa/validation", b"{", "not valid JSON"),
        ("piqa/validation", b"\xff", "not valid utf-8. Save the file as UTF-8"),
        ("piqa/validation", b"[]", "expected object in the row"),
        ("piqa/validation", b'{"gaol": "a"}', r'no field "goal" \(found: gaol\)'),
        ("piqa/validation", b'{"goal": "\\ud800"}', "the text is not valid Unicode"),
        ("piqa/validation", {"goal": None}, "expected text in goal, found null"),
        ("piqa/validation", {"label": -1}, "the answer is number -1 of 2"),
        ("arc_challenge/train", {"answerKey": "Z"}, "its question or answer cannot be made out"),
        ("winogrande/validation", {"sentence": "No blank."}, "its question or answer cannot be made out"),
        ("race_high/test", {"problems": "[{"}, "its question or answer cannot be made out"),
        ("snu_ko_lambada/test", {"text": "빈칸 없음"}, "the text has no blank"),
        ("ifeval/train", {"instruction_id_list": ["rhyme:all"]}, ".*'rhyme:all' has no check"),
        ("ifeval/train", {"instruction_id_list": ["keywords:existence"]}, "the kwargs of .* do not fit"),
        ("ifeval/train", {"kwargs": []}, r"it has 1 instruction\(s\) and 0 kwargs"),
        ("snu_ko_ifeval/test", {"instruction_id_list": ["rhyme:all"]}, ".*rhyme:all"),
    ],
)
def test_a_bad_row_is_named_by_file_and_line(tmp_path, file, change, cause):
    write_rows(tmp_path, ROWS | {file: ROWS[file][:1]})
    line = change if isinstance(change, bytes) else json.dumps(ROWS[file][0] | change).encode()
    with (tmp_path / f"{file}.jsonl").open("ab") as stream:
        stream.write(b"\n" + line)
    with pytest.raises(ThunderTokError, match=f"{file}.jsonl, line 3: {cause}"):
        load_tasks([file.partition("/")[0]], str(tmp_path))


def test_race_takes_its_problems_as_a_list_too(data_dir, tmp_path):
    problem = {"question": "When does it shut?", "options": ["one", "two", "ten", "six"], "answer": "D"}
    folder = write_rows(tmp_path, {"race_high/test": [ROWS["race_high/test"][1] | {"problems": [problem]}]})
    assert requests_of(Task("race_high", folder)) == requests_of(Task("race_high", data_dir), 1)


def test_rows_come_from_the_hub_by_default_and_a_failure_costs_one_task(monkeypatch):
    def load_dataset(path, name, split):
        if (path, name) != ("allenai/ai2_arc", "ARC-Challenge"):
            raise ConnectionError("no route")
        return datasets.Dataset.from_list(ROWS[f"arc_challenge/{split}"])

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    tasks, missing = load_tasks(["piqa", "arc_challenge"], None)
    assert tasks["arc_challenge"].eval_docs == ARC[:2]
    assert missing["piqa"].startswith("baber/piqa could not be fetched from the Hub (no route).")
