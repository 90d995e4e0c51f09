"""What the task files need beyond lm-eval's own functions."""

import re
from collections.abc import Sequence
from typing import Any

from lm_eval.tasks.hellaswag.utils import preprocess

from thundertok.corpus.reading.fields import BadRecord
from thundertok.evaluation.rows import Row
from thundertok.evaluation.schemas import RaceProblems, check_fields


def hellaswag_row(row: Row) -> Row:
    query = preprocess(f"{row['activity_label']}: {row['ctx_a']} {row['ctx_b'].capitalize()}")
    return {"query": query, "choices": list(map(preprocess, row["endings"])), "gold": int(row["label"])}


def korean_hellaswag_row(row: Row) -> Row:
    choices = [row[f"ending_{number}"] for number in range(1, 5)]
    return {"query": f"문장: {row['context']}", "choices": choices, "gold": row["label"]}


def race_row(row: Row) -> Row:
    """The Hub holds the problems as the text of a Python list, which lm-eval expects. A list will do too."""
    if not isinstance(row["problems"], str):
        check_fields(row, RaceProblems)
    return {"problems": str(row["problems"])}


def winogrande_row(row: Row) -> Row:
    return {"answer": str(row["answer"])}


def korean_winogrande_row(row: Row) -> Row:
    before, blank, after = row["sentence"].partition("_")
    if not blank:
        raise BadRecord('the sentence has no blank. Mark it with "_"')
    choices = [row[option] + after for option in ("option1", "option2")]
    return {"context": before.rstrip(), "choices": choices, "gold": int(row["answer"]) - 1}


def click_row(row: Row) -> Row:
    """Some rows have five choices. All are shown, as many questions make no sense without them."""
    passage = f"맥락: {row['paragraph']}\n" if row["paragraph"] else ""
    shown = "".join(f"- {choice}\n" for choice in row["choices"])
    query = f"{passage}질문: {row['question']}\n보기:\n{shown}정답:"
    return {"query": query, "gold": row["choices"].index(row["answer"])}


def lambada_row(row: Row) -> Row:
    """The context is the text before the blank, and each choice is a candidate with the rest."""
    if not (blank := re.search("_+", row["text"])):
        raise BadRecord('the text has no blank. Mark it with "_"')
    others = [row["candidate"]] if isinstance(row["candidate"], str) else row["candidate"]
    before, after = row["text"][: blank.start()], row["text"][blank.end() :]
    return {"context": before, "choices": [word + after for word in (row["answer"], *others)]}


def judge_korean(row: Row, responses: Sequence[str]) -> dict[str, Any]:
    """The figures of lm-eval's IFEval, from the checks for Korean."""
    from thundertok.evaluation.instructions import korean_verdicts

    strict, loose = korean_verdicts(row, responses[0])
    return {
        "prompt_level_strict_acc": all(strict),
        "inst_level_strict_acc": strict,
        "prompt_level_loose_acc": all(loose),
        "inst_level_loose_acc": loose,
    }


def share_followed(verdicts: Sequence[Sequence[bool]]) -> float:
    return sum(map(sum, verdicts)) / sum(map(len, verdicts))
