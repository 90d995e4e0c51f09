"""The whole of `extend`, on tiny models of each family."""

import json
import math
import re
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.appending.published import NAMES, WORKLOAD
from tests.export.helpers import files_under, save_model
from tests.export.servers import llama_cpp
from tests.extending.helpers import SMALL, small
from tests.lm.helpers import Notes, assert_same_run, figures
from tests.prose import LATIN, prose, save_texts
from tests.tools import ROOT
from thundertok import ThunderTokError, Tokenizer
from thundertok.baselines.loader import load_tokenizer
from thundertok.cli.main import main
from thundertok.export import export
from thundertok.lm.commands.extension import extend
from thundertok.lm.extending.probing import Probes

TEXT = "It is the value of the expression, and 12 of the names.\n    return self.value()\n"
FLAGS = [flag for key, value in SMALL.items() for flag in ("--set", f"{key}={value}")]


def record_of(folder):
    return json.loads((folder / "extension.json").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_transformers_loads_the_result_with_its_new_ids_and_all_that_it_had(name, original, extended):
    old, new = (AutoTokenizer.from_pretrained(folder) for folder in (original(name), extended(name)))
    ours = load_tokenizer(extended(name))
    assert new.encode(TEXT, add_special_tokens=False) == ours.encode(TEXT)
    assert len(new.encode(TEXT)) < len(old.encode(TEXT)) and new.decode(ours.encode(TEXT)) == TEXT
    assert old.get_vocab().items() < new.get_vocab().items() and len(new) == len(old) + 60
    assert new.encode("") == old.encode("") and new.chat_template == old.chat_template
    assert new.special_tokens_map == old.special_tokens_map

    before = AutoModelForCausalLM.from_pretrained(original(name))
    after, problems = AutoModelForCausalLM.from_pretrained(extended(name), output_loading_info=True)
    assert not any(problems.values()) and type(after) is type(before) and after.dtype == before.dtype
    assert after.config.vocab_size == max(len(new), before.config.vocab_size)
    assert torch.equal(*(model.get_input_embeddings().weight[: len(old)] for model in (before, after)))


@pytest.mark.parametrize("name", NAMES)
def test_the_saved_model_has_the_bits_that_training_reached(name, extended):
    start, *_, end = figures(extended(name), "valid_bits_per_byte")
    saved = record_of(extended(name))["bits_per_byte"]["workload"]["after"]
    assert saved == pytest.approx(end, rel=5e-3 if name == "Llama 3" else 1e-4) and end < start


def test_the_report_has_the_bits_that_transformers_gives(original, workload, tmp_path):
    held, text = tmp_path / "held.jsonl", "It is one of the names of the class"
    record = extend(
        original("SmolLM"), [workload], small(), str(tmp_path / "out"), valid=[str(save_texts(held, [text]))]
    )
    for folder, when in ((original("SmolLM"), "before"), (tmp_path / "out", "after")):
        ids = torch.tensor([[0, *load_tokenizer(folder).encode(text)]])
        nats = AutoModelForCausalLM.from_pretrained(folder)(ids, labels=ids).loss.item() * (ids.numel() - 1)
        assert record["bits_per_byte"]["workload"][when] == pytest.approx(
            nats / math.log(2) / len(text), 1e-4
        )
        assert {"added": 60 * (when == "after"), "tokens": ids.numel() - 1} in record["tokens"]


def test_untrained_it_gives_each_old_token_and_its_new_ones_what_the_old_one_had(
    original, workload, tmp_path
):
    rates = dict.fromkeys(("muon_learning_rate", "embedding_learning_rate", "head_learning_rate"), 1e-12)
    extend(original("SmolLM"), [workload], small(steps=1, **rates), str(tmp_path))
    old, new = load_tokenizer(original("SmolLM")), load_tokenizer(tmp_path)
    ids = torch.tensor([old.encode(TEXT)])
    before, after = (
        AutoModelForCausalLM.from_pretrained(folder)(ids).logits[0].softmax(-1)
        for folder in (original("SmolLM"), tmp_path)
    )
    firsts = torch.tensor(
        [old.encode(token.decode(errors="ignore") or "?")[0] for token in new.spellings[old.vocab_size :]]
    )
    summed = after[:, : old.vocab_size].index_add(1, firsts, after[:, old.vocab_size :])
    assert after[:, old.vocab_size :].sum(1).mean() > 0.015 > (summed - before).abs().sum(1).mean() / 2


def test_it_resumes_to_the_same_model_and_refuses_another_run(original, extended, workload, tmp_path):
    arguments = original("SmolLM"), [workload], small(), str(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        extend(*arguments, progress=Notes("step 4/"))
    with pytest.raises(ThunderTokError, match="add was 60 and is now 61"):
        extend(*arguments[:2], small(add=61), str(tmp_path))
    record = extend(*arguments, progress=(notes := Notes()))
    assert "resuming after step 2" in notes.notes and any(
        "other steps take about" in note for note in notes.notes
    )
    assert_same_run(tmp_path, extended("SmolLM"))
    assert (
        record.items() <= extend(*arguments, progress=notes).items() and "complete already" in notes.notes[-1]
    )


def test_the_job_gives_the_same_on_two_workers_at_zero_3(original, extended, workload, tmp_path):
    job = [sys.executable, ROOT / "jobs/extend.py", original("SmolLM"), workload, "--output", tmp_path]
    done = subprocess.run(
        [*job, *FLAGS, "--workers", "2", "--set", "zero_stage=3"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert_same_run(tmp_path, extended("SmolLM"))


def test_a_model_that_got_worse_is_called_so_first(original, workload, tmp_path, capsys):
    general = str(save_texts(tmp_path / "general.jsonl", prose(LATIN, 30)))
    command = ["extend", original("GPT-2"), workload, "--general", general, *FLAGS]
    assert main([*command, "--output", str(tmp_path / "good"), "--set", "precision=bf16"]) == 0
    assert re.match(
        r"On .* held-out text.*Bits per byte, general.*Bytes a second", capsys.readouterr().out, re.S
    )
    assert main([*command, "--output", str(tmp_path / "bad"), "--set", "head_learning_rate=9"]) == 0
    assert re.match(r"The model got worse: .* on the workload and .* margin is 2%", capsys.readouterr().out)


def test_a_phrase_that_the_model_writes_all_the_time_is_no_new_token(original, workload, tmp_path):
    def new_tokens(name, **options):
        extend(original("GPT-2"), [workload], small(), str(tmp_path / name), **options)
        return load_tokenizer(tmp_path / name).spellings[-SMALL["add"] :]

    text = "one of the few " * 50
    written = {"ids": np.array([load_tokenizer(original("GPT-2")).encode(text)[:32]] * 64, np.int32)}
    assert b" of the" in new_tokens("alone", tokenizer_only=True)
    with patch.object(Probes, "_sample", return_value=written):
        assert b" of the" not in new_tokens("sampled")
    general = save_texts(tmp_path / "general.jsonl", [f"{n} {text}" for n in range(30)])
    assert b" of the" not in new_tokens("given", tokenizer_only=True, general=[str(general)])


def test_the_tokenizer_alone_needs_no_torch_and_gives_way_to_the_model(
    original, extended, workload, tmp_path
):
    program = (
        "import sys; sys.modules['torch'] = None; from thundertok.cli.main import main; sys.exit(main())"
    )
    arguments = ["extend", original("Qwen"), workload, "--output", str(tmp_path), *FLAGS]
    assert main([*arguments, "--tokenizer-only", "--add", "10"]) == 0
    shown = subprocess.check_output(
        [sys.executable, "-c", program, *arguments, "--tokenizer-only"], text=True
    )
    rows = re.findall(r"^ *(\d+) +([\d,]+) +\S+%", shown, re.MULTILINE)
    counts = [int(count.replace(",", "")) for _, count in rows]
    assert [added for added, _ in rows] == ["0", "15", "30", "60", "120", "240"] and counts == sorted(counts)[
        ::-1
    ]
    assert (tmp_path / "tokenizer.json").read_bytes() == (extended("Qwen") / "tokenizer.json").read_bytes()
    (tmp_path / "config.json").write_text("{}")  # A model that its user has trained on this tokenizer.
    assert main([*arguments, "--tokenizer-only"]) == main(arguments) == 1
    (tmp_path / "config.json").unlink()
    assert main(arguments) == 0 and "generation" in record_of(tmp_path)
    files = files_under(tmp_path)
    assert main([*arguments, "--tokenizer-only"]) == 1 and files_under(tmp_path) == files


def test_bad_input_is_named_and_leaves_nothing(original, workload, tmp_path):
    model, output = original("SmolLM"), str(tmp_path / "out")
    with pytest.raises(ThunderTokError, match=r"yields [\d,]+ new tokens.*--add \d+ or less") as error:
        extend(model, [workload], small(add=9000), output)
    with pytest.raises(ThunderTokError, match="no text is left"):
        extend(model, [workload], small(), output, valid=[workload])
    with pytest.raises(ThunderTokError, match="an input of this command"):
        extend(model, [workload], small(), model)
    assert not files_under(tmp_path)
    most = int(re.search(r"(\d+) or less", str(error.value))[1])
    assert extend(model, [workload], small(add=most), output, tokenizer_only=True)["added"] == most


def test_a_model_on_our_own_tokenizer_is_extended_through_its_base(trained_folder, trained, tmp_path):
    model = str(save_model(trained_folder, tmp_path / "model"))
    texts = str(save_texts(tmp_path / "texts.jsonl", made_up := prose(LATIN, 40)))
    record = extend(model, [texts], small(), str(tmp_path / "out"))
    new = Tokenizer.load(tmp_path / "out")
    assert len(new) == 2060 and all(new.id_to_bytes(id_) == trained.id_to_bytes(id_) for id_ in range(2000))
    assert AutoTokenizer.from_pretrained(tmp_path / "out").encode(made_up[0]) == new.encode(made_up[0])
    assert record["tokens"][-1]["tokens"] < 0.9 * record["tokens"][0]["tokens"]


def test_a_chat_model_learns_chats_through_its_template(original, tmp_path):
    chats = [{"instruction": f"Say {n}.", "output": text} for n, text in enumerate(WORKLOAD) if len(text) > 9]
    (tmp_path / "chats.json").write_text(json.dumps(chats))
    config = small(sequence_length=128)
    extend(original("Qwen"), [str(tmp_path / "chats.json")], config, str(tmp_path / "out"))
    new = load_tokenizer(tmp_path / "out")
    assert b" of the" in new.spellings and not any(b"assistant" in token for token in new.spellings)


@pytest.mark.parametrize("name", NAMES[1:])
def test_llama_cpp_serves_its_gguf(name, original, extended, tmp_path):
    result = export(
        extended(name), "gguf", tmp_path / "a.gguf", precision="f32", modelfile=True, text=iter([TEXT])
    )
    old, new = load_tokenizer(original(name)), load_tokenizer(extended(name))
    model, ids = AutoModelForCausalLM.from_pretrained(extended(name), dtype=torch.float32), new.encode(TEXT)
    broken = [
        id_ for id_, token in enumerate(new.spellings) if not token.isascii()
    ]  # Its server refuses them.
    broken += range(new.vocab_size, model.config.vocab_size)
    written = model.generate(torch.tensor([ids]), max_new_tokens=8, do_sample=False, suppress_tokens=broken)
    expected, options = written[0, len(ids) :].tolist(), {"logit_bias": [[id_, False] for id_ in broken]}
    with llama_cpp(tmp_path / "a.gguf") as server:
        answer = server.post(
            "/completion", prompt=ids, n_predict=8, temperature=0, return_tokens=True, **options
        )
        assert answer["tokens"] == expected and server.post("/detokenize", tokens=ids)["content"] == TEXT
        for text in [TEXT, *WORKLOAD[::20]]:
            read = server.post("/tokenize", content=text, parse_special=False)["tokens"]
            assert [part for id_ in read for part in parts_of(id_, extended(name), old)] == old.encode(text)
        read = server.post("/tokenize", content=TEXT, add_special=True, parse_special=False)["tokens"]
    assert (read[0] == new.bos_id) == (name == "Llama 3") and max(read) >= old.vocab_size
    assert 0 < result.agreement.different_tokens < len(ids) and "span words" in result.notes[0]


def parts_of(id_, folder, old):
    if id_ < old.vocab_size:
        return [id_]
    model = json.loads((folder / "tokenizer.json").read_text("utf-8"))["model"]
    halves = model["merges"][id_ - old.vocab_size - 60]
    return [part for half in halves for part in parts_of(model["vocab"][half], folder, old)]
