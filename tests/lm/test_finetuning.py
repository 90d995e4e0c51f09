import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.lm.helpers import LOOP, Notes, example, figures, tiny
from thundertok.cli.main import main
from thundertok.corpus import ReadOptions, Tally
from thundertok.corpus.finding.files import find_files
from thundertok.corpus.reading.piece import reject
from thundertok.errors import ThunderTokError
from thundertok.lm.commands import finetuning
from thundertok.lm.commands.finetuning import finetune
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import FinetuneConfig
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.conversations import Fields, read_conversations
from thundertok.lm.data.examples import read_examples
from thundertok.lm.data.tokenizer_copy import TokenizerCopy


def turns(*texts):
    return [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(texts)]


def write(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return [str(path)]


def read(path, **options):
    reading = ReadOptions(**options)

    def refuse(place, problem):
        reject(reading, Tally(), lambda: place, problem)

    found = read_conversations(find_files([str(path)]), reading, Fields(), refuse)
    return [[turn.message for turn in conversation.turns] for _, conversation in found]


@pytest.mark.parametrize(
    "record",
    [
        {"messages": turns("수도는?\n\n한국", "서울")},
        {"conversations": [{"from": "human", "value": "수도는?\n\n한국"}, {"from": "gpt", "value": "서울"}]},
        {"instruction": "수도는?", "input": "한국", "output": "서울"},
        {"question": "수도는?\n\n한국", "response": "서울", "chosen": True},
        {"prompt": "수도는?\n\n한국", "chosen": "서울", "response": "부산"},
    ],
)
def test_every_shape_in_every_container_gives_the_same_messages(record, tmp_path):
    write(tmp_path / "a.jsonl", [record])
    (tmp_path / "b.json").write_text(json.dumps([record], indent=1))
    (tmp_path / "c.jsonl.gz").write_bytes(gzip.compress(json.dumps(record).encode()))
    (tmp_path / "d.jsonl.zst").write_bytes(pa.compress(json.dumps(record).encode(), "zstd", asbytes=True))
    pq.write_table(pa.Table.from_pylist([record]), tmp_path / "e.parquet")
    assert read(tmp_path) == [turns("수도는?\n\n한국", "서울")] * 5


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ({"text": "a"}, "found: text"),
        ({"messages": turns("a")}, "no answer"),
        ({"messages": [{"role": "critic", "content": "a"}]}, "unknown role 'critic'"),
        ({"messages": turns("a", None)}, "no text and no call"),
        ({"messages": turns([{"type": "image_url", "image_url": "a.png"}], "b")}, "type 'image_url'"),
        ({"messages": turns("<image>", "b"), "images": ["a.png"]}, '"images", and the model reads text'),
        ({"messages": turns("a", "b"), "tools": "[{"}, "tools is not valid JSON"),
        ({"messages": [*turns("a"), {"from": "gpt", "value": "b", "weight": 0.5}]}, "the weight 0.5"),
        ({"messages": [*turns("a"), {"from": "function_call", "value": "{}"}]}, "call has no name"),
        ({"instruction": "a", "output": "b", "history": [["c"]]}, "list of pairs"),
        ({"instruction": "a"}, 'no "output" .* --answer-field'),
        ({"instruction": "a", "output": 1}, "int, not text"),
        ({"messages": turns("a", "\udc80")}, "not valid Unicode"),
    ],
)
def test_a_bad_record_is_named_or_skipped(record, cause, tmp_path):
    [path] = write(tmp_path / "a.jsonl", [{"messages": turns("a", "b")}, record])
    with pytest.raises(ThunderTokError, match=f"a.jsonl, line 2: .*{cause}"):
        read(path)
    assert read(path, on_error="skip") == [turns("a", "b")]


@pytest.mark.parametrize(
    ("kind", "closing"), [("trained_folder", "<|endoftext|>"), ("chatml_folder", "<|im_end|>")]
)
def test_answers_alone_are_learned_and_spelled_specials_stay_text(kind, closing, request):
    copy = TokenizerCopy.load(str(request.getfixturevalue(kind)))
    tokenizer, answers = copy.tokenizer, [f"It is {closing} of the", "Yes"]
    ids, learned = example(Chat(copy), turns(f"Say {closing}", answers[0], "Sure?", answers[1]))
    wanted = [id_ for text in answers for id_ in (*tokenizer.encode(text), tokenizer.special_tokens[closing])]
    assert [id_ for id_, is_learned in zip(ids, learned, strict=True) if is_learned] == wanted
    assert ids.count(tokenizer.special_tokens[closing]) == (3 if kind == "trained_folder" else 4)
    assert f"Say {closing}" in tokenizer.decode(ids)


def test_no_token_spans_the_seam(trained_folder, trained):
    chat = Chat(TokenizerCopy.load(str(trained_folder)))
    chat.template = "{% for message in messages %}{{ message['content'] }}{% endfor %}"
    assert len(trained.encode(" of the")) == 1
    ids, learned = example(chat, turns(" of", " the"))
    assert ids == [*trained.encode(" of"), *trained.encode(" the"), trained.eos_id]
    assert learned == [False, True, True]


def test_answers_that_were_not_chosen_are_left_out_whatever_the_fields_are_called(trained_folder, tmp_path):
    records = [{"q": "a", "r": answer, "chosen": answer == "yes"} for answer in ("no", "yes", "never")]
    progress, chat = Notes(), Chat(TokenizerCopy.load(str(trained_folder)))
    files = find_files(write(tmp_path / "a.jsonl", records))
    examples = read_examples(files, chat, 40, ReadOptions(), progress, Fields("q", "r"))
    assert (len(examples), examples[0][0].tolist()) == (1, example(chat, turns("a", "yes"))[0][:-1])
    assert progress.notes[-1].endswith("2 not chosen")


def test_long_conversations_are_cut_or_left_out_and_counted(trained_folder, tmp_path):
    records = [{"messages": turns(*pair)} for pair in (("a", "b"), ("a", "b " * 99), ("a " * 99, "b"))]
    progress, chat = Notes(), Chat(TokenizerCopy.load(str(trained_folder)))
    examples = read_examples(
        find_files(write(tmp_path / "a.jsonl", records)), chat, 40, ReadOptions(), progress
    )
    assert (len(examples), len(examples[1][0])) == (2, 40)
    assert "1 of them cut to 40 tokens; left out: 1 whose" in progress.notes[-1]


@pytest.mark.parametrize("kind", ["trained_folder", "chatml_folder"])
def test_a_tuned_model_answers_and_stops(kind, request, corpus_files, tmp_path, capsys):
    tokens, base, tuned = (str(tmp_path / name) for name in ("tokens", "base", "tuned"))
    folder = str(request.getfixturevalue(kind))
    tokenize(folder, corpus_files[0], tokens)
    pretrain(tokens, tiny(sequence_length=64, steps=1, hidden_size=32), base)
    conversations = [turns("Name it", "the value"), turns("And what else is there?", "a class of the list")]
    data = write(tmp_path / "a.jsonl", [{"messages": messages} for messages in conversations])
    settings = {
        "sequence_length": 64,
        "batch_size": 2,
        "micro_batch_size": 1,
        "steps": 90,
        "checkpoint_every": 90,
    }
    finetune(base, data, FinetuneConfig(**LOOP | settings | {"warmup_share": 0.05}), tuned)

    # The first loss is the mean over all answer tokens, though the micro-batches hold unequal numbers.
    chat, model, losses = Chat(TokenizerCopy.load(folder)), AutoModelForCausalLM.from_pretrained(base), []
    for ids, learned in (map(torch.tensor, example(chat, messages)) for messages in conversations):
        each = torch.nn.functional.cross_entropy(model(ids[None]).logits[0, :-1], ids[1:], reduction="none")
        losses.append(each[learned[1:]])
    assert figures(tuned)[0] == pytest.approx(torch.cat(losses).mean().item(), rel=1e-5)

    capsys.readouterr()
    assert main(["generate", tuned, "Name it", "--chat"]) == 0
    assert capsys.readouterr().out == "the value\n"
    theirs = AutoTokenizer.from_pretrained(tuned).apply_chat_template(
        turns("Name it"), add_generation_prompt=True
    )
    assert theirs["input_ids"] == chat.prompt(turns("Name it"))


def test_no_conversation_is_both_trained_and_validated_on(pretrained, tmp_path, monkeypatch):
    monkeypatch.setattr(finetuning, "drive", lambda job, *_: (len(job.train), len(job.valid)))
    records = [{"messages": turns(f"{number % 150}", "it")} for number in range(300)]
    data = write(tmp_path / "a.jsonl", records[:200])
    config = FinetuneConfig(**LOOP | {"sequence_length": 24})
    arguments = str(pretrained), data, config, str(tmp_path / "out")
    assert finetune(*arguments) == (198, 1)
    assert finetune(*arguments, valid=write(tmp_path / "b.jsonl", records[:10])) == (180, 10)
