"""A tiny model that learns a few chats by heart, and what any server with OpenAI's API must do with it."""

import json

import jsonschema
import torch

from tests.export.helpers import save_model
from thundertok.lm.commands.finetuning import finetune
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
_PATH = "/v1/chat/completions"


def asking(question):
    return [{"role": "user", "content": question}]


def learn_chats(tokenizer, folder, **shape):
    base = save_model(tokenizer, folder / "base", spread=0, **shape)
    records = [{"instruction": question, "output": answer} for question, answer in CHATS.items()]
    (folder / "chats.json").write_text(json.dumps(records))
    config = FinetuneConfig(sequence_length=96, batch_size=3, steps=80, learning_rate=5e-3, warmup_share=0.05)
    torch.set_num_threads(1)
    finetune(str(base), [str(folder / "chats.json")], config, str(folder / "tuned"), workers=1)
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
    for question in CHATS:  # Left alone, it would answer two of them in prose.
        reply = server.post(
            _PATH, messages=asking(question), temperature=0, response_format=form, max_tokens=150
        )
        boat = json.loads(reply["choices"][0]["message"]["content"])
        jsonschema.validate(boat, BOAT)
    assert boat == json.loads(CHATS[question])


CHECKS = (answers_and_stops, streams_whole_characters, fills_a_json_schema)
