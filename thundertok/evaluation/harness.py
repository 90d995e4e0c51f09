"""Running a task in lm-eval, whose requests go to a pool of workers."""

import json
from collections import Counter, defaultdict
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from lm_eval.api.instance import Instance
from lm_eval.api.model import LM
from lm_eval.evaluator import evaluate

from thundertok.evaluation.model import CALL_PROMPTS, CALL_REQUESTS, EvaluatedModel, Prompt, Reply
from thundertok.evaluation.pool import Pool, Work
from thundertok.evaluation.task import Task
from thundertok.utils.progress import Progress

_CHANGES = Reply._fields[1:]


class Prompting(NamedTuple):
    chat: bool
    max_tokens: int | None
    prompt_bytes: int | None

    def shortened(self, prompt: str) -> str:
        """Its last `prompt_bytes`, which are the same text for every tokenizer."""
        return prompt.encode()[-self.prompt_bytes :].decode(errors="ignore") if self.prompt_bytes else prompt


class _Adapter(LM):
    def __init__(self, pool: Pool, prompting: Prompting, progress: Progress) -> None:
        super().__init__()
        self._pool, self._prompting, self._progress = pool, prompting, progress
        self.changes: dict[int, Counter[str]] = defaultdict(Counter)  # By row.

    def loglikelihood(self, requests: list[Instance]) -> list[tuple[float, bool]]:
        pairs = [(self._prompting.shortened(request.args[0]), request.args[1]) for request in requests]
        return self._ask(requests, EvaluatedModel.likelihoods, pairs, CALL_REQUESTS)

    def generate_until(self, requests: list[Instance]) -> list[str]:
        (chat, max_tokens, _), shortened = self._prompting, self._prompting.shortened
        prompts = [
            Prompt(shortened(text), tuple(wanted["until"]), max_tokens or wanted["max_gen_toks"], chat)
            for text, wanted in (request.args for request in requests)
        ]
        return self._ask(requests, EvaluatedModel.respond, prompts, CALL_PROMPTS)

    def loglikelihood_rolling(self, requests: list[Instance]) -> list[float]:
        raise TypeError("no task file asks for this; bits per byte is measured without lm-eval")

    def _ask(self, requests: list[Instance], work: Work, questions: list[Any], size: int) -> list[Any]:
        calls = (questions[start : start + size] for start in range(0, len(questions), size))
        values, replies = [], chain.from_iterable(self._pool.map(work, calls))
        for request, reply in zip(requests, replies, strict=True):
            values.append(reply.value)
            self.changes[request.doc_id].update(["requests", *(c for c in _CHANGES if getattr(reply, c))])
            self._progress.advance(len(values) / len(requests))
        return values


def run_task(
    task: Task, pool: Pool, limit: int | None, prompting: Prompting, progress: Progress
) -> dict[str, Any]:
    """lm-eval's results as plain JSON, with its samples and our count of "changes" to the requests."""
    name, recipe = task.task_name, task.recipe
    chat, max_tokens = prompting.chat and recipe["metadata"].get("chat", False), prompting.max_tokens
    adapter = _Adapter(pool, prompting._replace(chat=chat), progress)
    results = evaluate(adapter, {"tasks": {name: task}}, limit=limit, log_samples=True)

    def counts(changes: Counter[str]) -> dict[str, int]:
        return {key: changes[key] for key in ("requests", *_CHANGES)}

    for sample in results["samples"][name]:
        sample["changes"] = counts(adapter.changes[sample["doc_id"]])
    results["changes"] = {name: counts(sum(adapter.changes.values(), Counter()))}
    # lm-eval's own copy holds the source and the addresses of functions.
    config = results["configs"][name] = recipe | {"metadata": recipe["metadata"] | {"chat": chat}}
    if max_tokens and "generation_kwargs" in recipe:
        config["generation_kwargs"] = recipe["generation_kwargs"] | {"max_gen_toks": max_tokens}
    return json.loads(json.dumps(results, default=_plain))


def _plain(value: Any) -> Any:
    if callable(value):
        return f"{value.__module__}.{value.__qualname__}"
    return value.item() if isinstance(value, np.generic) else str(value)
