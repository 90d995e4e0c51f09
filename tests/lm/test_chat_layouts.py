"""Chats as they are published, and the ids and masks that fine-tuning makes of them."""

import csv
import json
import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from transformers import AutoTokenizer

from tests.lm import chats
from tests.lm.chats import ANSWER, ASKED, THOUGHT, TOOL, WITH_TOOLS, assistant, call, user
from tests.lm.helpers import Notes, example
from tests.test_stored import STORED
from thundertok import ThunderTokError
from thundertok.corpus import ReadOptions
from thundertok.corpus.finding.files import find_files
from thundertok.lm.data.batches import IGNORED
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.conversations import conversation_of
from thundertok.lm.data.examples import read_examples
from thundertok.lm.data.tokenizer_copy import TokenizerCopy

PLAIN, SYSTEM = [user(ASKED), assistant(ANSWER)], {"role": "system", "content": "Be brief."}
RETRIED = [user(ASKED), assistant("WRONG"), user("Again."), assistant(ANSWER)]
CALL = {"name": "shelf", "arguments": {"item": "box"}}


def said(speaker, value):
    return {"from": speaker, "value": value}


def parts(turn, key="text"):
    return turn | {"content": [{"type": "text", key: turn["content"]}]}


# A record, the messages that it means, and the numbers of the answers among them that are not learned.
LAYOUTS = {
    "parts": ({"messages": list(map(parts, PLAIN))}, PLAIN, ()),
    "turns as prompt": ({"prompt": RETRIED[:3], "completion": RETRIED[3:]}, RETRIED, (1,)),
    "weight": ({"messages": [RETRIED[0], RETRIED[1] | {"weight": 0}, *RETRIED[2:]]}, RETRIED, (1,)),
    "loss weight": (
        {"messages": [RETRIED[0], RETRIED[1] | {"loss_weight": 0.0}, *RETRIED[2:]]},
        RETRIED,
        (1,),
    ),
    "a class": ({"instruction": ASKED, "output": ANSWER, "label": 0}, PLAIN, ()),
    "turns as JSON": (
        {"prompt": json.dumps(RETRIED[:3]), "completion": json.dumps(RETRIED[3:])},
        RETRIED,
        (1,),
    ),
    "turns and a response": ({"messages": PLAIN[:1], "response": ANSWER}, PLAIN, ()),
    "options of a prompt": (
        {"messages": PLAIN, "chat_template_kwargs": {"add_generation_prompt": True}},
        PLAIN,
        (),
    ),
    "label": ({"prompt": ASKED, "completion": ANSWER, "label": True}, PLAIN, ()),
    "chosen turn": (
        {
            "conversations": [said("human", ASKED)],
            "chosen": said("gpt", ANSWER),
            "rejected": said("gpt", "WRONG"),
        },
        PLAIN,
        (),
    ),
    "chosen with its prompt": ({"prompt": ASKED, "chosen": PLAIN, "rejected": RETRIED[:2]}, PLAIN, ()),
    "chosen alone": ({"chosen": RETRIED, "rejected": [*RETRIED[:3], assistant("WRONG")]}, RETRIED, (1,)),
    "context": ({"instruction": "a", "context": "b", "response": ANSWER}, [user("a\n\nb"), PLAIN[1]], ()),
    "history": ({"instruction": "Again.", "output": ANSWER, "history": [[ASKED, "WRONG"]]}, RETRIED, ()),
    "system": (
        {"system": "Be brief.", "conversations": [said("human", ASKED), said("gpt", ANSWER)]},
        [SYSTEM, *PLAIN],
        (),
    ),
    "system prompt": (
        {"System_Prompt": "Be brief.", "Question": ASKED, "Response": ANSWER},
        [SYSTEM, *PLAIN],
        (),
    ),
    "reasoning": (
        {"question": ASKED, "reasoning": THOUGHT, "answer": ANSWER},
        [PLAIN[0], assistant(ANSWER, reasoning_content=THOUGHT)],
        (),
    ),
    "OpenAI's tools": (
        {
            "tools": [TOOL],
            "messages": [
                user(ASKED),
                assistant(
                    None,
                    thinking=THOUGHT,
                    tool_calls=[{"id": "c1", "function": CALL | {"arguments": '{"item":"box"}'}}],
                ),
                {"role": "tool", "tool_call_id": "c1", "content": "7"},
                assistant(ANSWER),
            ],
        },
        WITH_TOOLS,
        (),
    ),
    "OpenAI's functions": (
        {
            "functions": [dict(reversed(TOOL["function"].items()))],
            "messages": [
                user(ASKED),
                assistant(None, reasoning=THOUGHT, function_call=CALL),
                {"role": "function", "content": 7},
                assistant(ANSWER),
            ],
        },
        WITH_TOOLS,
        (),
    ),
    "ShareGPT's tools": (
        {
            "tools": json.dumps([TOOL["function"]]),
            "conversations": [
                said("human", ASKED),
                said("function_call", f"<think>\n{THOUGHT}\n</think>\n\n{json.dumps(CALL)}"),
                said("observation", "<tool_response>\n7\n</tool_response>"),
                said("gpt", ANSWER),
            ],
        },
        WITH_TOOLS,
        (),
    ),
    "calls as parts": (
        {
            "tools": json.dumps([TOOL]),
            "messages": [
                parts(user(ASKED), "value"),
                assistant(
                    [
                        {"type": "reasoning", "value": THOUGHT},
                        {"type": "tool_call", "value": json.dumps(CALL)},
                    ]
                ),
                *(parts(turn, "value") for turn in WITH_TOOLS[2:]),
            ],
        },
        WITH_TOOLS,
        (),
    ),
}


@pytest.fixture(scope="module")
def chat(chatml_folder):
    return Chat(TokenizerCopy.load(chatml_folder))


def rows_of(path, chat, notes=None):
    examples = read_examples(find_files([str(path)]), chat, 999, ReadOptions(), notes or Notes())
    return [tuple(part.tolist() for part in examples[row]) for row in range(len(examples))]


def saved(path, *records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_ids_and_the_mask_of_transformers(layout, chat, chatml_folder, tmp_path):
    record, messages, given = LAYOUTS[layout]
    theirs, tools, notes = (
        AutoTokenizer.from_pretrained(chatml_folder),
        [TOOL] * (messages is WITH_TOOLS),
        Notes(),
    )
    expected = theirs.apply_chat_template(messages, tools, return_assistant_tokens_mask=True)
    ids, mask = expected["input_ids"][:-1], expected["assistant_masks"][:-1]  # A newline follows the last.
    if given:
        start = len(theirs.apply_chat_template(messages[: max(given) + 1])["input_ids"])
        mask[:start] = [0] * start
    targets = [id_ if is_learned else IGNORED for id_, is_learned in zip(ids, mask, strict=True)]
    assert rows_of(saved(tmp_path / "a.jsonl", record), chat, notes) == [(ids[:-1], targets[1:])]
    assert (len(notes.notes) > 1) == ("rejected" in record), notes.notes


@pytest.mark.parametrize("label", [False, "FALSE", "false", 0])
def test_an_answer_that_is_labelled_bad_is_not_learned(label, chat, tmp_path):
    records = [
        {"prompt": ASKED, "completion": "WRONG", "label": label},
        {"messages": RETRIED[:2], "label": label or False},
    ]
    path = saved(tmp_path / "a.jsonl", *records, {"messages": PLAIN})
    assert rows_of(path, chat) == rows_of(saved(tmp_path / "b.jsonl", {"messages": PLAIN}), chat)


def test_text_that_is_not_used_is_named(chat, tmp_path):
    record = {
        "messages": [PLAIN[0], assistant(ANSWER, critique="Short.")],
        "source": "a",
        "score": 3,
        "note": "",
    }
    rows_of(saved(tmp_path / "a.jsonl", record, record), chat, notes := Notes())
    assert notes.notes[0].endswith(": 'critique of a turn' in 2, 'source' in 2")


def test_every_kind_of_file_gives_the_same_rows(chat, tmp_path):
    import datasets

    other = {"type": "function", "function": {"name": "time", "parameters": {"type": "object"}}}
    records = [
        {"tools": [TOOL], "messages": WITH_TOOLS},
        {"tools": [other], "messages": [user("When?"), assistant("", tool_calls=[call(zone="UTC")])]},
    ]
    expected = rows_of(saved(tmp_path / "a.jsonl", *records), chat)
    (tmp_path / "wide.jsonl").write_text((tmp_path / "a.jsonl").read_text(), "utf-16")
    pq.write_table(table := pa.Table.from_pylist(records), tmp_path / "a.parquet")
    datasets.Dataset(table).save_to_disk(tmp_path / "saved")
    with (tmp_path / "a.csv").open("w", encoding="utf-8-sig", newline="") as file:
        cells = ([json.dumps(record["tools"]), json.dumps(record["messages"])] for record in records)
        csv.writer(file, delimiter=";").writerows(
            [["Our chats"], [], ["Tools", "Messages"], *cells, ["", " "]]
        )
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "a.jsonl", "a.jsonl")
    for name in ("wide.jsonl", "a.parquet", "saved", "a.csv", "a.tar.gz"):
        assert rows_of(tmp_path / name, chat) == expected, name
    (tmp_path / "b.parquet").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n")
    with pytest.raises(ThunderTokError, match="Git LFS pointer"):
        rows_of(tmp_path / "b.parquet", chat)


def test_a_template_that_would_lose_a_call_is_refused(tmp_path):
    chat = Chat(TokenizerCopy.load(str(STORED / "tokenizer-1")))
    with pytest.raises(ThunderTokError, match=r"line 1: the model's chat template leaves out tool calls"):
        rows_of(saved(tmp_path / "a.jsonl", {"messages": WITH_TOOLS}), chat)
    rows_of(saved(tmp_path / "a.jsonl", LAYOUTS["reasoning"][0]), chat, notes := Notes())
    assert "reasoning, which the chat template leaves out" in notes.notes[0]


@pytest.fixture(params=["chatml", "plain", "qwen 3", "llama 3", "first", "always"])
def served(request, bpe_folder, chatml_folder, trained_folder, tmp_path):
    return {
        "chatml": lambda: chatml_folder,
        "plain": lambda: trained_folder,
        "qwen 3": lambda: chats.like_qwen_3(bpe_folder, tmp_path),
        "llama 3": lambda: chats.like_llama_3(bpe_folder, tmp_path),
    }.get(request.param, lambda: chats.with_word_marks(tmp_path, request.param))()


def test_each_answer_is_learned_after_the_ids_that_a_server_gives(served):
    chat, theirs = Chat(TokenizerCopy.load(str(served))), AutoTokenizer.from_pretrained(served)
    messages = [
        SYSTEM,
        *WITH_TOOLS,
        user("And the 상자?"),
        assistant("<think> is a tag", reasoning_content="Hm."),
    ]

    def rendered(count, **options):
        return theirs.apply_chat_template(messages[:count], [TOOL], chat_template=chat.template, **options)[
            "input_ids"
        ]

    runs = []
    for ids, learned in chat.rows(conversation_of({"messages": messages, "tools": [TOOL]})):
        starts = [at for at in range(1, len(ids)) if learned[at] and not learned[at - 1]]
        runs += [(ids[:start], ids[: [*learned, False].index(False, start)]) for start in starts]
    for (prompt, whole), at in zip(runs, (2, 4, 6), strict=True):
        assert prompt == rendered(at, add_generation_prompt=True)
        assert whole == rendered(at + 1)[: len(whole)]
        assert whole[-1] in chat.stop_ids() and not theirs.decode(rendered(at + 1)[len(whole) :]).strip()


def test_a_special_token_that_a_message_spells_is_text_in_any_field(served):
    copy = TokenizerCopy.load(str(served))
    chat, eos = Chat(copy), copy.role("eos")

    def controls(text):
        messages = [user(text), assistant("", tool_calls=[call(item=text)])]
        ids, _ = example(chat, messages, tools=[{"name": "shelf", "description": text}])
        assert copy.tokenizer.decode(ids).count(text) >= 3
        return ids.count(copy.eos_id)

    assert controls(f"a{eos}b") == controls("a-b")
