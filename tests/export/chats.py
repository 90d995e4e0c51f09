"""A tiny model that learns a few chats by heart, and what any server with OpenAI's API must do with it."""

import json

import jsonschema
import torch

from tests.export.helpers import CORPUS
from tests.lm.chats import ANSWER, ASKED, THOUGHT, TOOL, WITH_TOOLS
from tests.lm.helpers import tiny
from thundertok.lm.commands.finetuning import finetune
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import FinetuneConfig

CHATS = {
    "Name the capital of Korea.": "서울은 대한민국의 수도이다 🙂",
    "Count on from 998.": "999, 1000\n\n  and the value of the next.",
    "Describe a boat.": '{"name": "Tern", "seats": 120}',
}
BOAT = {
    "type": "object",
    "properties": {"name": {"type": "string", "maxLength": 8}, "seats": {"enum": [85, 120]}},
    "required": ["name", "seats"],
    "additionalProperties": False,
}
NO_THINKING = {"chat_template_kwargs": {"enable_thinking": False}}
_PATH = "/v1/chat/completions"


def asking(question):
    return [{"role": "user", "content": question}]


def learn_chats(tokenizer, folder):
    """The attention kernels of vLLM take no head under 32 wide."""
    torch.set_num_threads(1)
    tokenize(str(tokenizer), iter(CORPUS), str(folder / "tokens"))
    shape = {"hidden_size": 64, "intermediate_size": 96, "sequence_length": 512, "batch_size": 2, "steps": 2}
    pretrain(str(folder / "tokens"), tiny(**shape), str(folder / "base"))
    records = [{"instruction": question, "output": answer} for question, answer in CHATS.items()]
    records.append(records[-1] | NO_THINKING)
    records.append({"tools": [TOOL], "messages": WITH_TOOLS})
    (folder / "chats.json").write_text(json.dumps(records))
    loop = {
        "batch_size": len(records),
        "micro_batch_size": 1,
        "steps": 120,
        "warmup_share": 0.05,
        "beta2": 0.95,
    }
    config = FinetuneConfig(sequence_length=512, learning_rate=5e-3, **loop)
    finetune(str(folder / "base"), [str(folder / "chats.json")], config, str(folder / "tuned"), workers=1)
    return folder / "tuned"


def answers_and_stops(server):
    for question, answer in CHATS.items():
        [choice] = server.post(_PATH, messages=asking(question), temperature=0, max_tokens=150)["choices"]
        assert (choice["message"]["content"], choice["finish_reason"]) == (answer, "stop"), choice


def streams_whole_characters(server):
    question, answer = next(iter(CHATS.items()))
    with server.open(_PATH, messages=asking(question), temperature=0, max_tokens=150, stream=True) as lines:
        events = [json.loads(line[5:])["choices"][0] for line in lines if line.startswith(b"data: {")]
    parts = list(filter(None, (event["delta"].get("content") for event in events)))
    assert len(parts) > 1 and "".join(parts) == answer, parts
    assert events[-1]["finish_reason"] == "stop"


def fills_a_json_schema(server):
    form = {"type": "json_schema", "json_schema": {"name": "boat", "schema": BOAT}}
    asked = {"temperature": 0, "response_format": form, "max_tokens": 150, **NO_THINKING}
    for question, answer in CHATS.items():
        # Left alone, it would answer two of them in prose. Forced, it might write spaces for ever.
        penalty = 0 if answer.startswith("{") else 2
        reply = server.post(_PATH, messages=asking(question), frequency_penalty=penalty, **asked)
        boat = json.loads(reply["choices"][0]["message"]["content"])
        jsonschema.validate(boat, BOAT)
    assert boat == json.loads(CHATS[question])


CHECKS = (answers_and_stops, streams_whole_characters, fills_a_json_schema)


def reasons_and_calls_a_tool(server):
    """And answers from its reply, when the client sends its own message back."""
    asked = {"tools": [TOOL], "temperature": 0, "max_tokens": 150}
    [choice] = server.post(_PATH, messages=asking(ASKED), **asked)["choices"]
    message = choice["message"]
    [call] = message["tool_calls"]
    assert (call["function"]["name"], json.loads(call["function"]["arguments"])) == ("shelf", {"item": "box"})
    # vLLM has renamed the field.
    assert (message.get("reasoning_content") or message.get("reasoning") or "").strip() == THOUGHT, message
    assert choice["finish_reason"] == "tool_calls" and not (message["content"] or "").strip(), choice

    messages = [*asking(ASKED), message, {"role": "tool", "tool_call_id": call["id"], "content": "7"}]
    [choice] = server.post(_PATH, messages=messages, **asked)["choices"]
    assert (choice["message"]["content"].strip(), choice["finish_reason"]) == (ANSWER, "stop"), choice
    return messages


def streams_reasoning_and_a_call(server):
    asked = {"messages": asking(ASKED), "tools": [TOOL], "temperature": 0, "max_tokens": 150}
    with server.open(_PATH, **asked, stream=True) as lines:
        deltas = [
            json.loads(line[5:])["choices"][0]["delta"] for line in lines if line.startswith(b"data: {")
        ]
    thought = "".join(delta.get("reasoning_content") or delta.get("reasoning") or "" for delta in deltas)
    calls = [call["function"] for delta in deltas for call in delta.get("tool_calls") or ()]
    assert thought.strip() == THOUGHT, deltas
    assert json.loads("".join(call.get("arguments") or "" for call in calls)) == {"item": "box"}, deltas


TOOL_CHECKS = (reasons_and_calls_a_tool, streams_reasoning_and_a_call)
