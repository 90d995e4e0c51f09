"""Our model type in lm-eval's own command, with tasks that know nothing of us."""

import json
import os
import subprocess
import sys

import pytest
import yaml
from lm_eval.api.instance import Instance
from transformers import AutoTokenizer

from tests.evaluation.helpers import altered, log_p
from tests.evaluation.rows import write_rows
from thundertok.evaluation.driver import evaluate
from thundertok.integrations.lm_eval import ThunderTokLM
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.tokenizer.chat_templates import plain


def asking(*arguments):
    return [Instance("any", {}, each, 0) for each in arguments]


def test_lm_evals_command_gives_the_scores_of_ours(model, data_dir, held_out, tmp_path):
    tasks, text = ["hellaswag", "gsm8k", "bits_per_byte"], held_out[0]
    report = evaluate(model, tasks, data_dir=data_dir, text=[text], max_tokens=4, samples=True)
    assert report["changes"]["hellaswag"]["seam"]
    choices = [sample["arguments"][:4] for sample in report["samples"]["hellaswag"]]
    written = [sample for sample in report["samples"]["gsm8k"] if sample["filter"] == "strict-match"]
    rows = {
        "choice": [
            {"query": asked[0][0], "choices": [answer[1:] for _, answer in asked]} for asked in choices
        ],
        "writing": [{"query": sample["arguments"][0][0]} for sample in written],
        "text": [{"query": document} for document in held_out[1]],
    }
    kinds = {
        "choice": {"output_type": "multiple_choice", "doc_to_choice": "choices", "doc_to_target": 0},
        "writing": {
            "output_type": "generate_until",
            "doc_to_target": "a",
            "generation_kwargs": written[0]["arguments"][0][1] | {"max_gen_toks": 4},
        },
        "text": {"output_type": "loglikelihood_rolling", "doc_to_text": "", "doc_to_target": "query"},
    }
    write_rows(tmp_path, rows)
    for name, kind in kinds.items():
        source = {"data_files": {"test": f"{tmp_path}/{name}.jsonl"}, "cache_dir": f"{tmp_path}/cache"}
        task = {"task": name, "dataset_path": "json", "dataset_kwargs": source, "test_split": "test"}
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(task | {"doc_to_text": "query"} | kind))
    command = [sys.executable, "-m", "thundertok.integrations.lm_eval", "--model", "thundertok"]
    command += ["--model_args", f"pretrained={model}", "--tasks", ",".join(kinds), "--include_path", tmp_path]
    environment = os.environ | {"HF_HUB_OFFLINE": "1"}
    subprocess.run(
        [*command, "--output_path", tmp_path / "out", "--log_samples"], check=True, env=environment
    )

    def responses(name):
        [file] = tmp_path.glob(f"out/**/samples_{name}_*.jsonl")
        return [json.loads(line)["resps"] for line in file.read_text().splitlines()]

    for theirs, ours in zip(responses("choice"), report["samples"]["hellaswag"], strict=True):
        expected = [each[0][0] for each in ours["resps"][:4]]
        assert [float(each[0][0]) for each in theirs] == pytest.approx(expected, abs=1e-4)
    assert responses("writing") == [sample["resps"] for sample in written]
    [results] = tmp_path.glob("out/**/results_*.json")
    bits = json.loads(results.read_text())["results"]["text"]["bits_per_byte,none"]
    assert bits == pytest.approx(report["results"]["bits_per_byte"]["bits_per_byte,none"], rel=1e-6)


def test_a_chat_has_the_ids_of_its_template(model, tmp_path):
    folder = altered(model, tmp_path / "chat", "tokenizer_config.json", chat_template=plain(has_bos=False))
    lm, messages = ThunderTokLM(folder), [{"role": "user", "content": "Name one."}]
    prompt, writer = lm.apply_chat_template(messages), TextGenerator(folder)
    given = AutoTokenizer.from_pretrained(folder).apply_chat_template(messages, add_generation_prompt=True)[
        "input_ids"
    ]
    [(first, _), (second, _)] = lm.loglikelihood(asking((prompt, "a"), (prompt, "the name")))
    expected = [log_p(writer.model, given + writer.copy.tokenizer.encode(text)) for text in ("a", "the name")]
    assert first - second == pytest.approx(expected[0] - expected[1], abs=1e-4)
    [answer] = lm.generate_until(asking((prompt, {"until": [], "max_gen_toks": 3})))
    assert answer == "".join(writer.answer("Name one.", Sampling(3)))


def test_a_request_that_samples_gives_another_text_each_time(model):
    settings = {"until": "\0", "max_gen_toks": 4, "do_sample": True, "temperature": 1.0}
    assert len(set(ThunderTokLM(model).generate_until(asking(*[("It is", settings)] * 3)))) == 3
