"""The fields that each task uses of a row. Its task file names the schema."""

import json
from typing import Any

from pydantic import BaseModel, ValidationError, create_model

from thundertok.corpus.reading.fields import BadRecord

_KINDS = {"string": "text", "int": "number", "list": "list", "dict": "object", "model": "object"}


def _schema(name: str, /, **fields: Any) -> type[BaseModel]:
    return create_model(name, __module__=__name__, **fields)


_Choices = _schema("_Choices", text=list[str], label=list[str])
Arc = _schema("Arc", question=str, choices=_Choices, answerKey=str)
Click = _schema("Click", id=str, paragraph=str | None, question=str, choices=list[str], answer=str)
Copa = _schema("Copa", premise=str, question=str, alternative_1=str, alternative_2=str, label=int)
Gsm8k = _schema("Gsm8k", question=str, answer=str)
HellaSwag = _schema("HellaSwag", activity_label=str, ctx_a=str, ctx_b=str, endings=list[str], label=str | int)
IfEval = _schema("IfEval", key=str | int, prompt=str, instruction_id_list=list[str], kwargs=list[dict])
KoHellaSwag = _schema("KoHellaSwag", context=str, **{f"ending_{n}": str for n in range(1, 5)}, label=int)
KoIfEval = _schema("KoIfEval", prompt=str, instruction_id_list=list[str], kwargs=list[dict])
Lambada = _schema("Lambada", text=str, answer=str, candidate=str | list)
Piqa = _schema("Piqa", goal=str, sol1=str, sol2=str, label=int)
Race = _schema("Race", article=str, problems=str | list)
_Problem = _schema("_Problem", question=str, options=list[str], answer=str)
RaceProblems = _schema("RaceProblems", problems=list[_Problem])  # type: ignore[valid-type]
WinoGrande = _schema("WinoGrande", sentence=str, option1=str, option2=str, answer=str | int)


def check_fields(row: Any, schema: type[BaseModel]) -> None:
    used = list(map(row.get, schema.model_fields)) if isinstance(row, dict) else []
    try:
        json.dumps(used, ensure_ascii=False, default=str).encode()
        schema.model_validate(row, strict=True)
    except UnicodeEncodeError:
        raise BadRecord("the text is not valid Unicode. Mend it") from None
    except ValidationError as error:
        raise BadRecord(_describe(error.errors())) from None


def _describe(errors: list[Any]) -> str:
    place, value = errors[0]["loc"], errors[0]["input"]
    count = 2 if place[-1:] == ("str",) else 1  # Both types of a union fail, each under its own name.
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in place[: len(place) - count + 1])
    path = "".join(parts)[1:] or "the row"
    if errors[0]["type"] == "missing":
        return f'no field "{path}" (found: {", ".join(value)[:200]}). Add it'
    kinds = " or ".join(_KINDS[error["type"].removesuffix("_type")] for error in errors[:count])
    return f"expected {kinds} in {path}, found {json.dumps(value, default=str)[:40]}. Mend it"
