"""Prompts that are cut anywhere, in Transformers and in llama.cpp, against `thundertok generate`."""

import random
from pathlib import Path
from threading import Thread

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, TextIteratorStreamer

from tests.export.helpers import CORPUS, save_model
from tests.export.servers import llama_cpp
from tests.lm.helpers import tiny
from thundertok import ThunderTokError, Tokenizer, TrainConfig, train
from thundertok.baselines import train_baseline
from thundertok.export import export
from thundertok.integrations.llama_cpp import completion_request
from thundertok.integrations.transformers import ThunderTokenizer, generate
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize

CODE = Path(random.__file__).read_text("utf-8")
TEXTS = [*CORPUS[:200], *CORPUS[-9:], CODE]
GREEDY = {"max_new_tokens": 5, "do_sample": False}


def cut_prompts(count):
    rng, prompts = random.Random(0), ["", " ", "of", "서울 뷁", "a <", 'a "\\']
    while len(prompts) < count:
        text = CODE if len(prompts) % 2 else rng.choice(TEXTS[:-1])
        end = rng.randrange(len(text))
        prompts.append(text[max(0, end - 40) : end])
    return prompts


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A model with phrases of prose and of code, and a BOS token."""
    torch.set_num_threads(1)
    root = tmp_path_factory.mktemp("healing")
    config = TrainConfig(vocab_size=2500, bos_token="<s>", chat_template="chatml", min_places=1)
    train(iter(TEXTS), config, output=root / "tokenizer", workers=1)
    # As one text, or the model would learn little but to end its text.
    tokenize(str(root / "tokenizer"), iter(["".join(TEXTS)]), str(root / "tokens"))
    steps = dict.fromkeys(("steps", "validate_every", "checkpoint_every"), 40)
    pretrain(
        str(root / "tokens"),
        tiny(hidden_size=32, sequence_length=96, micro_batch_size=8, **steps),
        str(root / "model"),
    )
    return root / "model"


@pytest.fixture(scope="module")
def loaded(folder):
    return AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)


def ours_for(folder, prompts, back_up=True):
    writer = TextGenerator(str(folder))
    return ["".join(writer.complete(prompt, Sampling(5), back_up)) for prompt in prompts]


def test_the_greedy_text_of_a_batch_is_that_of_our_command(folder, loaded):
    prompts = cut_prompts(200)
    expected = ours_for(folder, prompts)
    assert generate(*loaded, prompts, **GREEDY) == expected != ours_for(folder, prompts, back_up=False)
    assert generate(loaded[0], ThunderTokenizer.from_pretrained(folder), prompts[7], **GREEDY) == expected[7]


def test_so_it_is_with_a_bpe_and_rows_to_spare(folder, tmp_path):
    train_baseline("bpe", iter(TEXTS), tmp_path / "bpe", 600)
    model = AutoModelForCausalLM.from_pretrained(
        save_model(folder.parent / "tokenizer", tmp_path / "model", eos_token_id=599)
    )
    model.save_pretrained(tmp_path / "bpe")
    found = generate(model, AutoTokenizer.from_pretrained(tmp_path / "bpe"), cut_prompts(30), **GREEDY)
    assert found == ours_for(tmp_path / "bpe", cut_prompts(30))


@pytest.mark.parametrize(
    "options",
    [
        {"do_sample": True, "top_k": 3, "temperature": 1.5, "no_repeat_ngram_size": 1},
        {"num_beams": 3, "do_sample": False},
    ],
)
def test_every_sampled_or_searched_sequence_spells_its_prompt(loaded, options, monkeypatch):
    (model, tokenizer), prompts, sequences = loaded, cut_prompts(16), []
    stock = model.generate
    monkeypatch.setattr(model, "generate", lambda **given: sequences.append(stock(**given)) or sequences[0])
    torch.manual_seed(0)
    texts = generate(model, tokenizer, prompts, max_new_tokens=4, num_return_sequences=3, **options)
    ours = Tokenizer.load(model.name_or_path)
    assert len(texts) == 48 and len(set(texts[-3:])) > 1
    for row, (text, ids) in enumerate(zip(texts, sequences[0], strict=True)):
        assert f"<s>{prompts[row // 3]}{text}".rstrip("\ufffd") in ours.decode(ids)


@pytest.mark.parametrize("skip_prompt", [True, False])
def test_a_stream_has_the_prompt_at_most_once(loaded, skip_prompt):
    prompt, streamer = "It is the value of", TextIteratorStreamer(loaded[1], skip_prompt, timeout=60)
    Thread(target=generate, args=(*loaded, prompt), kwargs=GREEDY | {"streamer": streamer}).start()
    parts = list(streamer)
    assert len(parts) > 4 and "".join(parts) == prompt * (not skip_prompt) + generate(
        *loaded, prompt, **GREEDY
    )
    with pytest.raises(ThunderTokError, match="one prompt"):
        generate(*loaded, [prompt] * 2, streamer=streamer)


def test_a_stop_string_is_sought_after_the_prompt_alone(loaded):
    prompt = "It is the value of"
    whole = generate(*loaded, prompt, **GREEDY)
    assert generate(*loaded, prompt, **GREEDY, stop_strings="of") == whole
    stopped = generate(*loaded, prompt, **GREEDY, stop_strings=[whole[0]])
    assert stopped and whole.startswith(stopped) and whole != stopped


def test_a_rendered_chat_keeps_its_special_tokens_and_one_bos(loaded):
    model, tokenizer = loaded
    chat = {"conversation": [{"role": "user", "content": "Name one"}], "add_generation_prompt": True}
    ids = tokenizer.apply_chat_template(**chat, return_tensors="pt")["input_ids"]
    expected = tokenizer.decode(model.generate(ids, **GREEDY)[0, ids.shape[1] :])
    assert generate(*loaded, tokenizer.apply_chat_template(**chat, tokenize=False), **GREEDY) == expected


def test_llama_cpp_continues_every_prompt_and_mostly_as_we_do(folder, tmp_path):
    export(folder, "gguf", tmp_path / "a.gguf", precision="f32")
    tokenizer, prompts, equal = Tokenizer.load(folder), cut_prompts(200), 0
    with llama_cpp(tmp_path / "a.gguf") as server:
        for prompt, expected in zip(prompts, ours_for(folder, prompts), strict=True):
            request = completion_request(tokenizer, prompt, n_predict=5, temperature=0)
            content = server.post("/completion", **request.body)["content"]
            given = server.post("/detokenize", tokens=request.body["prompt"])["content"]
            text = request.continuation(content)
            assert given + content == "<s>" + prompt + text
            equal += text.startswith(expected.replace("<s>", ""))  # It does not print special tokens.

        def written(**options):
            request = completion_request(tokenizer, "It is the value of", n_predict=9, seed=1, **options)
            return request.continuation(server.post("/completion", **request.body)["content"])

        whole = written()
        for stop in (" ", "of", "f" + whole[:1], whole[3:5]):  # The first three are in the prompt's end too.
            assert written(stop=[stop]) == whole.partition(stop)[0], stop
    assert len(whole) > 5 and equal > 150
