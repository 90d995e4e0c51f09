"""One rule: the token that tokenizer.json puts before a text stands before every text, once."""

import json
import shutil

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.export.servers import llama_cpp
from tests.lm import chats
from tests.lm.helpers import example, tiny
from thundertok import TrainConfig, train
from thundertok.evaluation.bits import Window, measure_documents
from thundertok.evaluation.model import EvaluatedModel
from thundertok.export import export
from thundertok.integrations.llama_cpp import completion_request
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.data.byte_windows import ByteWindows
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.streams import SplitIds, TokenStream
from thundertok.lm.data.tokenizer_copy import TokenizerCopy

NOTES = [f"Note {number} begins here. The rice is on shelf {number % 9}." for number in range(300)]


def stream_ids(stream):
    return SplitIds(stream, "train").read(0, stream.total("train")).tolist()


@pytest.fixture(scope="module")
def ours(corpus_files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bos")
    config = TrainConfig(vocab_size=700, bos_token="<s>", pad_token="<pad>", chat_template="chatml")
    return folder, train(corpus_files[0], config, output=folder, workers=1)


@pytest.fixture(scope="module", params=["ours", "llama 3"])
def made(request, ours, bpe_folder, tmp_path_factory):
    """A tokenizer's folder, its stream and a model."""
    folder = tmp_path_factory.mktemp("made")
    tokenizer = ours[0] if request.param == "ours" else chats.like_llama_3(bpe_folder, folder)
    stream = tokenize(str(tokenizer), iter(NOTES), str(folder / "tokens"), valid=iter(["Note."]))
    config = tiny(
        steps=60,
        hidden_size=32,
        sequence_length=48,
        micro_batch_size=8,
        checkpoint_every=60,
        validate_every=60,
    )
    pretrain(str(folder / "tokens"), config, str(folder / "model"))
    return tokenizer, stream, folder / "model"


def test_a_document_of_the_stream_is_what_transformers_gives_and_an_end(made, tmp_path):
    tokenizer, stream, _ = made
    theirs = AutoTokenizer.from_pretrained(tokenizer)
    documents = [[*ids, theirs.eos_token_id] for ids in theirs(NOTES)["input_ids"]]
    assert documents[0][0] == theirs.bos_token_id != theirs.eos_token_id
    assert stream_ids(stream) == [id_ for ids in documents for id_ in ids]
    export(stream.folder.url, "nanotron", tmp_path)
    [index] = tmp_path.glob("train/*.ds.index")
    assert np.fromfile(index, "<i8").tolist() == np.cumsum(list(map(len, documents))).tolist()


def test_windows_of_bytes_hold_the_same_text_with_and_without_it(ours, trained_folder, tmp_path):
    texts = []
    for name, tokenizer in (("a", ours[0]), ("b", trained_folder)):
        stream = tokenize(str(tokenizer), iter(["1234567"] * 99), str(tmp_path / name), valid=iter(["1"]))
        copy = stream.tokenizer()
        rows = ByteWindows(stream, "train", lengths := copy.byte_lengths(), 20, 99)
        texts.append(
            [copy.tokenizer.decode(rows[at][1][lengths[rows[at][1]] > 0]) for at in range(len(rows))]
        )
    assert texts[0] == texts[1]


def test_the_model_starts_a_text_after_it_wherever_it_is_asked(made):
    theirs, model = AutoTokenizer.from_pretrained(made[2]), AutoModelForCausalLM.from_pretrained(made[2])
    for config in (model.config, model.generation_config):
        assert (config.bos_token_id, config.pad_token_id) == (theirs.bos_token_id, theirs.pad_token_id)
    ids = theirs(NOTES[1], return_tensors="pt")["input_ids"]
    with torch.no_grad():
        output = model(ids, labels=ids)
    assert output.logits[0, 0].softmax(0)[ids[0, 1]] > 0.5

    evaluated, nats = EvaluatedModel(str(made[2]), False), output.loss.item() * (ids.shape[1] - 1)
    assert measure_documents(evaluated, NOTES[1:2], Window(999, 48))[0, 0] * np.log(2) == pytest.approx(
        nats, 1e-4
    )
    assert evaluated.likelihoods([("", NOTES[1])])[0].value[0] == pytest.approx(-nats, 1e-4)
    written = model.generate(ids[:, :1], max_new_tokens=4, do_sample=False)
    assert "".join(TextGenerator(str(made[2])).complete("", Sampling(4))) == theirs.decode(written[0, 1:])


@pytest.mark.parametrize("has_template", [True, False])
def test_a_chat_has_it_once(made, has_template):
    chat = Chat(copy := TokenizerCopy.load(str(made[0])))
    if not has_template:
        config = json.loads(copy.files["tokenizer_config.json"]) | {"chat_template": None}
        chat = Chat(
            type(copy)(
                copy.tokenizer, {"tokenizer_config.json": json.dumps(config)}, copy.eos_id, copy.bos_id, ""
            )
        )
    ids, _ = example(chat, chats.WITH_TOOLS[::3])
    assert (ids[0], ids.count(copy.bos_id)) == (copy.bos_id, 1)


@pytest.mark.parametrize("made", ["ours"], indirect=True)
def test_llama_cpp_gets_it_once(made, ours, tmp_path):
    export(made[2], "gguf", tmp_path / "a.gguf")
    messages, theirs = [chats.user("Note")], AutoTokenizer.from_pretrained(made[2])
    with llama_cpp(tmp_path / "a.gguf") as server:
        prompt = server.post("/apply-template", messages=messages)["prompt"]
        expected = theirs.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
        assert server.encode(prompt, parse_special=True) == expected
        request = completion_request(ours[1], "", n_predict=4, temperature=0)
        assert server.post("/completion", **request.body)["content"].startswith("No")
    for prompt in ("Note 1", "<s>Note 1"):
        assert (
            completion_request(ours[1], prompt, allowed_special="all").body["prompt"].count(ours[1].bos_id)
            == 1
        )


def test_a_stream_that_was_begun_without_it_goes_on_so_and_its_model_is_never_given_it(ours, tmp_path):
    """Before there was the rule, a stream named no BOS token, whatever its tokenizer added."""
    folder = tmp_path / "tokens"
    tokenize(str(ours[0]), iter(NOTES), str(folder))
    run = json.loads((folder / "run.json").read_text())
    del run["bos_id"]
    shutil.rmtree(folder)
    folder.mkdir()
    (folder / "run.json").write_text(json.dumps(run))
    tokenize(str(ours[0]), iter(NOTES), str(folder))
    assert ours[1].bos_id not in stream_ids(TokenStream(str(folder)))

    pretrain(str(folder), tiny(steps=1), str(model := tmp_path / "model"))
    assert AutoTokenizer.from_pretrained(model)("a")["input_ids"] == ours[1].encode("a")
    shutil.copy(ours[0] / "tokenizer.json", model)  # As such a model was saved.
    assert TextGenerator(str(model)).copy.opening == []
