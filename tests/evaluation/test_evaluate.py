import json
import math
import sys
from bisect import bisect_left
from itertools import accumulate
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace

import pytest

from tests.evaluation.helpers import altered, log_p
from tests.evaluation.rows import ROWS, write_rows
from thundertok.cli import model_flags
from thundertok.cli.main import main
from thundertok.corpus import open_corpus
from thundertok.errors import ThunderTokError
from thundertok.evaluation import timing
from thundertok.evaluation.driver import evaluate
from thundertok.evaluation.model import EvaluatedModel
from thundertok.evaluation.suites import BENCHMARKS, SUITES
from thundertok.tokenizer.chat_templates import plain


def test_all_sixteen_run_on_a_model_that_pretrain_made(model, data_dir):
    report = evaluate(model, ["english", "korean"], data_dir=data_dir, limit=2, max_tokens=4, samples=True)
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert (report["format"], report["missing"]) == (1, {})
    results = report["results"]
    for name, benchmark in BENCHMARKS.items():
        assert report["n-samples"][name]["effective"] == 2
        assert (report["configs"][name]["output_type"] == "generate_until") == benchmark.generates
        for key in benchmark.metrics:
            metric, filter_ = key.split(",")
            rows = [row[metric] for row in report["samples"][name] if row["filter"] == filter_]
            assert results[name][key] == fmean(rows)
    scores = [fmean(results[name][key] for key in BENCHMARKS[name].metrics) for name in SUITES["korean"]]
    assert results["korean"]["average,none"] == pytest.approx(sum(scores) / 8)
    assert (report["n-shot"]["winogrande"], report["n-shot"]["arc_challenge"]) == (5, 2)
    assert report["changes"]["winogrande"]["prompt_cut"] == 4
    assert report["changes"]["commonsense_qa"] == {
        "requests": 10,
        "seam": 0,
        "prompt_cut": 0,
        "response_cut": 0,
    }
    assert report["samples"]["hellaswag"][1]["changes"]["seam"] == 2  # " of a" and " of the"


def test_a_missing_benchmark_is_named_and_no_average_hides_it(model, tmp_path, capsys):
    kept = {name: rows for name, rows in ROWS.items() if name != "gsm8k/train" and "click" not in name}
    files = ["--json", f"{tmp_path}/out.json", "--samples", f"{tmp_path}/rows.jsonl"]
    flags = ["--data-dir", write_rows(tmp_path, kept), "--limit", "1", "--max-tokens", "2", *files]
    assert main(["evaluate", model, "--tasks", "english-generation,click,korean-generation", *flags]) == 1
    shown = capsys.readouterr()
    assert shown.err.splitlines()[-1].startswith("error: no data for gsm8k, click. ")
    assert "korean-generation" in shown.out
    assert "english-generation" not in shown.out
    report = json.loads((tmp_path / "out.json").read_bytes())
    assert list(report["results"]) == ["ifeval", "snu_ko_ifeval", "snu_ko_gsm8k", "korean-generation"]
    assert "gsm8k/train.jsonl: no such file" in report["missing"]["gsm8k"]
    first = json.loads((tmp_path / "rows.jsonl").read_bytes().splitlines()[0])
    assert (first["task"], first["doc"]) == ("ifeval", ROWS["ifeval/train"][0])


@pytest.mark.parametrize(("chat", "expected"), [(None, [True, False]), (False, [False, False])])
def test_only_instructions_go_through_the_chat_template(
    model, data_dir, tmp_path, monkeypatch, chat, expected
):
    from thundertok.lm.commands.generation import TextGenerator

    prompts, steps = [], TextGenerator.steps

    def watched(writer, continuations):
        prompts.extend(writer.copy.tokenizer.decode(each.ids) for each in continuations)
        return steps(writer, continuations)

    monkeypatch.setattr(TextGenerator, "steps", watched)
    tuned = altered(model, tmp_path / "tuned", "tokenizer_config.json", chat_template=plain(has_bos=False))
    evaluate(tuned, ["ifeval", "gsm8k"], data_dir=data_dir, limit=1, max_tokens=1, chat=chat)
    assert [prompt.endswith("\n\n### Assistant\n") for prompt in prompts] == expected


def strided_nats(evaluated, text, size):
    """A token at a time, each after the tokens that start in its own half window or in the one before."""
    ids = [evaluated.start_id, *evaluated.tokenizer.encode(text)]
    starts = [0, *accumulate(len(evaluated.tokenizer.id_to_bytes(id_)) for id_ in ids[1:])]
    nats = 0
    for place in range(1, len(ids)):
        first = bisect_left(starts, (starts[place - 1] // (size // 2) - 1) * (size // 2))
        nats -= log_p(evaluated.model, ids[first : place + 1], place - first)
    return nats


def test_bits_per_byte_predicts_every_token_once_after_the_same_bytes(model, evaluated, held_out):
    file, texts = held_out
    streams = [[evaluated.start_id, *evaluated.tokenizer.encode(text)] for text in texts]
    assert len(streams[0]) > 2 * 64
    bits = [strided_nats(evaluated, text, 50) / math.log(2) for text in texts]
    sizes = [len(text.encode()) for text in texts]
    ratio = sum(bits) / sum(sizes)
    variance = sum((b - ratio * size) ** 2 for b, size in zip(bits, sizes, strict=True)) / (3 * 2)
    assert evaluate(model, ["bits_per_byte"], text=file, limit=1, window_bytes=50)["results"][
        "bits_per_byte"
    ] == {
        "alias": "bits_per_byte",
        "bits_per_byte,none": pytest.approx(ratio),
        "bits_per_byte_stderr,none": pytest.approx(math.sqrt(variance) / fmean(sizes), rel=1e-4),
        "bytes,none": sum(sizes),
        "tokens,none": sum(map(len, streams)) - 3,
        "words,none": 250 + 12 + 1,
        "window_bytes,none": 50,
        "windows_cut,none": 0,
        "normalized_documents,none": 0,
    }


def test_bits_per_byte_keep_to_the_length_that_a_model_was_trained_on(model, tmp_path):
    """As after `adapt`, the model has more positions than that."""
    longer = altered(model, tmp_path / "longer", "config.json", max_position_embeddings=4096)
    found = [
        evaluate(each, ["bits_per_byte"], text=iter(["\x01\x02" * 200]))["results"]["bits_per_byte"]
        for each in (model, longer)
    ]
    assert found[0] == found[1]
    assert (found[0]["window_bytes,none"], found[0]["windows_cut,none"]) == (3 * 64, 4)


def test_a_tokenizer_with_nfc_is_measured_on_text_that_is_not(model, tmp_path):
    composing = altered(model, tmp_path / "nfc", "tokenizer.json", normalizer={"type": "NFC"})
    plain, decomposed = (
        evaluate(composing, ["bits_per_byte"], text=iter([text]))["results"]["bits_per_byte"]
        for text in ("caf\xe9", "cafe\u0301")
    )
    assert decomposed["bits_per_byte,none"] * 6 == pytest.approx(plain["bits_per_byte,none"] * 5)
    assert (plain["normalized_documents,none"], decomposed["normalized_documents,none"]) == (0, 1)


def test_each_group_has_the_bits_per_byte_that_it_has_alone(model, tmp_path):
    rows = [
        {"text": "The value.", "kind": "en"},
        {"text": "서울에", "kind": "ko"},
        {"text": "x", "kind": "en"},
    ]
    write_rows(tmp_path, {"all": rows, "en": rows[::2], "ko": rows[1:2]})

    def measure(name, **keywords):
        report = evaluate(model, ["bits_per_byte"], text=f"{tmp_path}/{name}.jsonl", **keywords)
        return report["results"]["bits_per_byte"]

    alone = {name: measure(name)["bits_per_byte,none"] for name in ("en", "ko")}
    assert measure("all", by="kind")["groups"] == pytest.approx(alone, rel=1e-5)


def test_prompts_that_are_kept_to_the_same_bytes_need_no_cutting(model, data_dir):
    whole, kept = (
        evaluate(model, ["winogrande", "gsm8k"], data_dir=data_dir, limit=1, max_tokens=2, prompt_bytes=size)
        for size in (None, 40)
    )
    assert [each["prompt_cut"] for each in whole["changes"].values()] == [2, 1]
    assert [each["prompt_cut"] for each in kept["changes"].values()] == [0, 0]
    assert kept["versions"] == {"winogrande": 2.0, "gsm8k": 1.0}


def test_a_tokenizer_that_alters_the_text_has_no_bits_per_byte(model, held_out, tmp_path):
    lossy = altered(model, tmp_path / "lossy", "tokenizer.json", normalizer={"type": "Lowercase"})
    with pytest.raises(ThunderTokError, match=r"turns 'The value.*' into 'the value"):
        evaluate(lossy, ["bits_per_byte"], text=held_out[0])


def test_the_sentences_do_not_depend_on_the_order_of_the_documents():
    texts = [f"Title {n}\n\nThis is sentence number {n}. And here comes another, {n}!" for n in range(30)]

    def picked(order, count):
        with open_corpus(iter(order)) as corpus:
            return timing.pick_sentences(corpus, count)

    assert picked(texts, 10) == picked(texts[::-1], 10) == picked(texts, 1000)[:10]
    assert not any("Title" in sentence for sentence in picked(texts, 60))
    assert len(picked(texts, 1000)) == 90


def test_timing_takes_one_cached_step_a_token(model, monkeypatch):
    evaluated, steps = EvaluatedModel(model, False), []

    def watch(_, __, given):
        steps.append((given["input_ids"].tolist(), given["cache"].get_seq_length() if given["cache"] else 0))

    evaluated.model.register_forward_pre_hook(watch, with_kwargs=True)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: len(steps)))  # A second a step.
    sentence = "\x01\x02" * 35
    [figures] = timing.time_in_turns([evaluated], [sentence])
    seconds, tokens = figures["seconds,none"], figures["tokens,none"]
    forced = [evaluated.start_id, *evaluated.tokenizer.encode(sentence)[:-1]]
    assert steps == 2 * [([[id_]], step % 64) for step, id_ in enumerate(forced)]  # The first is the warm-up.
    assert tokens == 70
    assert (seconds, figures["ms_per_token,none"]) == (70, 1000)  # The warm-up is not counted.


def test_the_command_measures_text_with_the_flags_of_a_corpus(model, evaluated, tmp_path, capsys):
    sentence = "One sentence stands in this file, café."
    (tmp_path / "text.jsonl").write_bytes(f'{{"body": "{sentence}"}}\nbroken\n'.encode("cp1252"))
    reading = ["--text-field", "body", "--encoding", "cp1252", "--on-error", "skip"]
    tasks = ["--tasks", "inference_time", "--tasks", "bits_per_byte", "--text", f"{tmp_path}/text.jsonl"]
    assert main(["evaluate", model, *tasks, *reading, "--json", f"{tmp_path}/out.json"]) == 0
    shown, tokens = capsys.readouterr(), len(evaluated.tokenizer.encode(sentence))
    assert f"over 40 bytes, {tokens} tokens" in shown.out
    assert "skipped 1 bad record" in shown.err
    time = json.loads((tmp_path / "out.json").read_bytes())["results"]["inference_time"]
    assert (time["sentences,none"], time["tokens,none"]) == (1, tokens)
    assert time["ms_per_token,none"] == pytest.approx(1000 * time["seconds,none"] / tokens)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tasks ,", "nothing to evaluate"),
        ("--tasks bits_per_byte", "Pass --text"),
        ("--tasks piqa --text a.txt", "no task reads --text"),
        ("--tasks piqa --limit 0", "--limit is 0"),
        ("--tasks piqa --workers 0", "--workers is 0"),
        ("--tasks ifeval --chat", "has no chat template"),
        ("--tasks piqa --json .", "that is a folder"),
        ("--tasks piqa --json a --samples a", "the same file"),
    ],
)
def test_bad_flags_end_in_one_line(model, data_dir, capsys, flags, message):
    assert main(["evaluate", model, "--data-dir", data_dir, *flags.split()]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_missing_extra_is_answered_with_the_install_line(model, monkeypatch, capsys):
    monkeypatch.setattr(model_flags, "find_spec", lambda name: None if name == "langdetect" else name)
    monkeypatch.setitem(sys.modules, "langdetect", None)
    assert main(["evaluate", model, "--tasks", "piqa"]) == 1
    assert "[eval]'" in capsys.readouterr().err


def test_a_model_and_its_rows_may_be_at_urls(model, data_dir):
    from thundertok.storage import Folder

    remote = Folder("memory://evaluation")
    for file in filter(Path.is_file, Path(model).iterdir()):
        remote.write(f"model/{file.name}", file.read_bytes())
    remote.write("rows/piqa/validation.jsonl", Path(data_dir, "piqa/validation.jsonl").read_bytes())
    there = evaluate(f"{remote}/model", ["piqa"], data_dir=f"{remote}/rows", samples=True)
    remote.remove("")
    assert there["samples"] == evaluate(model, ["piqa"], data_dir=data_dir, samples=True)["samples"]


def test_models_that_are_timed_together_take_turns(model):
    evaluated_models, turns = [EvaluatedModel(model, False) for _ in range(2)], []
    for number, evaluated in enumerate(evaluated_models):
        evaluated.model.register_forward_pre_hook(lambda *_, number=number: turns.append(number))
    timing.time_in_turns(evaluated_models, ["\x01"] * 12)
    assert turns == ([0] * 5 + [1] * 5) * 3 + [0, 0, 1, 1]  # The first turn warms up.
