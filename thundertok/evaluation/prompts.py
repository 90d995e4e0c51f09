"""What the task files need beyond lm-eval's own functions."""

import re
from collections.abc import Sequence
from typing import Any

from thundertok.corpus.fields import BadRecord
from thundertok.evaluation.rows import Row, check_shape


def race_rows(rows: Any) -> Any:
    """The Hub holds the problems as the text of a Python list, which lm-eval expects. A list will do too."""

    def spell(row: Row) -> Row:
        if isinstance(row["problems"], str):
            return {}
        check_shape(row, {"problems": [{"question": "text", "options": ["text"], "answer": "text"}]})
        return {"problems": repr(row["problems"])}

    return rows.map(spell)


def winogrande_rows(rows: Any) -> Any:
    return rows.map(lambda row: {"answer": str(row["answer"])})


def lambada_rows(rows: Any) -> Any:
    """The context is the text before the blank, and each choice is a candidate with the rest."""

    def split(row: Row) -> Row:
        if not (blank := re.search("_+", row["text"])):
            raise BadRecord('the text has no blank. Mark it with "_"')
        others = [row["candidate"]] if isinstance(row["candidate"], str) else row["candidate"]
        before, after = row["text"][: blank.start()], row["text"][blank.end() :]
        return {"context": before, "choices": [word + after for word in (row["answer"], *others)]}

    return rows.map(split)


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
