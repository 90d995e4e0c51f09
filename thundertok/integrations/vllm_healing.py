"""Token healing for text prompts to vLLM's /v1/completions. vLLM imports this module only in our mode.

It has no hook between a request and its engine that works in both of its model runners. So the handler of
completions gets a stand-in for the engine. That asks the engine for one allowed token at a time until the
prompt is spelled, and then sends the request itself, which runs with no constraint and at full speed.
"""

import asyncio
import copy
import re
from collections import Counter
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

from vllm.entrypoints.openai.completion.serving import OpenAIServingCompletion
from vllm.renderers.hf import HfRenderer
from vllm.sampling_params import RequestOutputKind, StructuredOutputsParams
from vllm.utils.async_utils import merge_async_iterators

from thundertok.baselines.loader import AnyTokenizer
from thundertok.integrations.transformers_healing import ours_of
from thundertok.tokenizer.boundary import Choices, consume

_MOST_ALLOWED = 1024  # vLLM's limit on `allowed_token_ids`. Beyond it a pattern asks for the pending text.


class Renderer(HfRenderer):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.healing_tokenizer = ours_of(self.tokenizer) if self.tokenizer is not None else None
        if self.healing_tokenizer:
            self.healing_tokenizer.usual_continuations(self.healing_tokenizer.split_prompt("of t").pending)


def _is_healed(request: Any) -> bool:
    """Not one that scores its prompt or rules its own tokens. A prompt of ids is taken as it is."""
    prompts = request.prompt if isinstance(request.prompt, list) else [request.prompt]
    form = getattr(request.response_format, "type", "text")
    scores = request.prompt_logprobs is not None or (request.echo and request.logprobs is not None)
    rules = (
        form != "text" or request.structured_outputs or request.allowed_token_ids or request.use_beam_search
    )
    is_other = request.prompt_embeds or request.kv_transfer_params or request.max_tokens == 0
    return all(isinstance(prompt, str) for prompt in prompts) and not (scores or rules or is_other)


_create_completion = OpenAIServingCompletion.create_completion


@wraps(_create_completion)
async def _create_healed_completion(self: Any, request: Any, raw_request: Any = None) -> Any:
    if (tokenizer := getattr(self.renderer, "healing_tokenizer", None)) and _is_healed(request):
        self = copy.copy(self)
        self.engine_client = _Engine(self.engine_client, tokenizer)
    return await _create_completion(self, request, raw_request)


OpenAIServingCompletion.create_completion = _create_healed_completion


class _Engine:
    def __init__(self, engine: Any, tokenizer: AnyTokenizer) -> None:
        self._engine, self._tokenizer = engine, tokenizer

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    async def generate(
        self, prompt: Any, params: Any, name: str, **options: Any
    ) -> AsyncGenerator[Any, None]:
        ids, pending = await asyncio.to_thread(self._tokenizer.split_ids, prompt["prompt_token_ids"])
        if not pending and ids == prompt["prompt_token_ids"]:
            async with aclosing(self._engine.generate(prompt, params, name, **options)) as results:
                async for result in results:
                    yield result
            return
        choices = [
            _Choice(self._engine, self._tokenizer, prompt, params, f"{name}-{index}", index, options)
            for index in range(params.n)
        ]
        finals = []
        runs = (choice.run(list(ids) or [self._tokenizer.eos_id or 0], pending) for choice in choices)
        async with aclosing(merge_async_iterators(*runs)) as results:
            async for _, result in results:
                if params.output_kind == RequestOutputKind.DELTA:
                    yield result
                else:
                    finals.append(result)
        if finals:
            finals[0].outputs = sorted((each.outputs[0] for each in finals), key=lambda output: output.index)
            yield finals[0]


@dataclass
class _Choice:
    """One of a request's `n` continuations. Each may spell the end of the prompt in its own way."""

    engine: Any
    tokenizer: AnyTokenizer
    prompt: dict[str, Any]
    params: Any
    name: str
    index: int
    options: dict[str, Any]
    requests: int = field(default=0, init=False)

    async def run(self, ids: list[int], pending: bytes) -> AsyncGenerator[Any, None]:
        new, first = b"", None
        while pending:
            choices = await asyncio.to_thread(self.tokenizer.usual_continuations, pending)
            chosen = choices.ids[0]
            if len(choices.ids) > 1 or len(self.tokenizer.spellings[chosen]) > len(pending):
                first = await self._choose(ids, pending, choices)
                [chosen] = first.outputs[0].token_ids
            pending, new = consume(pending, self.tokenizer.spellings[chosen])
            ids.append(chosen)
        settled = ids[: len(ids) - bool(new)]
        results = self._after(first, new.decode(errors="ignore"), ids) if new else self._rest(ids, 0)
        async with aclosing(results):
            async for result in results:
                result.prompt, result.prompt_token_ids = self.prompt.get("prompt"), settled
                result.outputs[0].index = self.index
                yield result

    async def _choose(self, ids: list[int], pending: bytes, choices: Choices) -> Any:
        can_bias = not self.engine.vllm_config.speculative_config
        allowed, biases = choices.ids if can_bias else choices.likely, Counter(self.params.logit_bias)
        biases.update({choices.ids[at]: choices.biases[at].item() for at in choices.biases.nonzero()[0]})
        changes: dict[str, Any] = {"allowed_token_ids": allowed}
        if len(allowed) > _MOST_ALLOWED:
            biases.update(dict.fromkeys(set(self.tokenizer.continuations(pending)).difference(allowed), -100))
            changes = {
                "structured_outputs": StructuredOutputsParams(regex=re.escape(pending.decode()) + r"[\s\S]*")
            }
        if can_bias and biases:
            changes["logit_bias"] = {id_: float(bias) for id_, bias in biases.items()}
        # No stop and no ban may hit the text of the prompt.
        changes |= {"stop": [], "output_text_buffer_length": 0, "bad_words": [], "min_tokens": 0}
        final = self._generate(ids, max_tokens=1, output_kind=RequestOutputKind.FINAL_ONLY, **changes)
        return [result async for result in final][-1]

    def _rest(self, ids: list[int], written: int) -> AsyncGenerator[Any, None]:
        least = max(0, self.params.min_tokens - written)
        return self._generate(ids, max_tokens=self.params.max_tokens - written, min_tokens=least)

    async def _after(self, first: Any, text: str, ids: list[int]) -> AsyncGenerator[Any, None]:
        """The token that reaches past the prompt, and the rest. The engine sees no stop that starts in it."""
        held, output = first, first.outputs[0]
        output.text, output.token_ids, output.finish_reason = text, list(output.token_ids), None
        if output.logprobs:
            output.logprobs[0][ids[-1]].decoded_token = text
        stops = self.params.stop if self.params.min_tokens <= 1 else []
        if self._is_stopped(output, stops) or self.params.max_tokens == 1:
            output.finish_reason = output.finish_reason or "length"
            yield held
            return
        async with aclosing(self._rest(ids, 1)) as results:
            async for result in results:
                if held is None:
                    yield result
                    continue
                later = result.outputs[0]
                output.text += later.text
                output.token_ids += later.token_ids
                output.logprobs = output.logprobs and [*output.logprobs, *(later.logprobs or ())]
                output.finish_reason, output.stop_reason = later.finish_reason, later.stop_reason
                if self._is_stopped(output, stops, len(text)) or output.finish_reason:
                    yield held
                    return
                if len(output.text) >= len(text) + max(map(len, stops), default=0):
                    yield held
                    held = None

    def _is_stopped(self, output: Any, stops: list[str], before: int | None = None) -> bool:
        """Cuts the output at the first stop that starts within its first `before` characters."""
        found = [(at, stop) for stop in stops if 0 <= (at := output.text.find(stop)) < (before or at + 1)]
        if found:
            at, stop = min(found)
            output.text = output.text[: at + len(stop) * self.params.include_stop_str_in_output]
            output.finish_reason, output.stop_reason = "stop", stop
        return bool(found)

    def _generate(self, ids: list[int], **changes: Any) -> AsyncGenerator[Any, None]:
        params, self.requests = copy.deepcopy(self.params), self.requests + 1
        if params.seed is not None:  # Or each step would draw the same noise.
            changes["seed"] = hash((params.seed, self.index, self.requests))
        for key, value in (changes | {"n": 1}).items():
            setattr(params, key, value)
        prompt = {key: value for key, value in self.prompt.items() if key != "prompt"}
        name = f"{self.name}-{self.requests}"
        return self.engine.generate(prompt | {"prompt_token_ids": list(ids)}, params, name, **self.options)
