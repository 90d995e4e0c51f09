"""The default, trained on the mix, beside the tokenizers of Llama 3, Qwen and Mistral at their own sizes.

It first checks that we read each of those with the ids that tiktoken gives.
"""

import base64
import json
import re
import sys
import unicodedata
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from common import PARTS, ROOT, THUNDERTOK, Bench, measure, print_table, texts_of
from mix import shuffled

from tests.export.peers import peer
from thundertok.analysis import compare
from thundertok.baselines import load_tokenizer

PACKAGES = ROOT / ".venv-peers/published"
# The file, and the source that has its pattern.
PUBLISHED = {
    "Llama 3": ("llama_models/llama3/tokenizer.model", "llama_models/llama3/tokenizer.py"),
    "Qwen": ("qwen_agent/utils/qwen.tiktoken", "qwen_agent/utils/tokenization_qwen.py"),
    "Tekken": ("mistral_common/data/tekken_240911.json", ""),
}
# The fields of a benchmark's rows that hold its text.
ENGLISH = {
    "arc_challenge/test": ("question", "choices"),
    "commonsense_qa/validation": ("question", "choices"),
    "gsm8k/test": ("question", "answer"),
    "hellaswag/validation": ("ctx", "endings"),
    "ifeval/train": ("prompt",),
    "piqa/validation": ("goal", "sol1", "sol2"),
    "winogrande/validation": ("sentence",),
}
KOREAN = {
    "kobest_copa/test": ("premise", "alternative_1", "alternative_2"),
    "kobest_hellaswag/test": ("context", "ending_1", "ending_2", "ending_3", "ending_4"),
}


def their_encoder(name: str) -> Callable[[str], list[int]]:
    file, source = (PACKAGES / part for part in PUBLISHED[name])
    if name == "Tekken":
        document, first = json.loads(file.read_bytes()), 1000
        pattern, tokens = (
            document["config"]["pattern"],
            [e["token_bytes"] for e in document["vocab"][:130_072]],
        )
    else:
        [pattern], first = re.findall(r'(?i)pat_str = r"+(.*?)"+', source.read_text()), 0
        tokens = file.read_bytes().split()[::2]
    ranks = {base64.b64decode(token): rank for rank, token in enumerate(tokens, first)}
    encode = peer("tiktoken").Encoding(name, pat_str=pattern, mergeable_ranks=ranks, special_tokens={}).encode
    return (lambda text: encode(unicodedata.normalize("NFC", text))) if name == "Qwen" else encode


def rows_of(folder: Path, fields: dict[str, tuple[str, ...]]) -> list[str]:
    def lines(value: object) -> list[str]:
        return (
            lines(value["text"]) if isinstance(value, dict) else value if isinstance(value, list) else [value]
        )

    return [
        "\n".join(line for name in names for line in lines(row[name]))
        for split, names in fields.items()
        for row in map(json.loads, (folder / f"{split}.jsonl").read_bytes().splitlines())
    ]


def corpora(bench: Bench) -> dict[str, Path]:
    multi = pq.read_table(bench.data / "multi/sample.parquet")
    is_udhr = pc.starts_with(multi["source"], "udhr")
    others = {
        "English benchmarks": rows_of(bench.data / "benchmarks", ENGLISH),
        "Korean benchmarks": rows_of(bench.data / "benchmarks", KOREAN),
        "`multi/`, 127 languages": multi.filter(is_udhr)["text"],
        "`multi/`, tables and emoji": multi.filter(pc.invert(is_udhr))["text"],
    }
    files = {f"Validation, {part}": bench.validation_file(part) for part in PARTS}
    for number, (name, texts) in enumerate(others.items()):
        files[name] = bench.work / f"other-{number}.parquet"
        pq.write_table(pa.table({"text": texts}), files[name])
    return files


def main(bench: Bench) -> None:
    files, columns = corpora(bench), {}
    for name, (file, _) in PUBLISHED.items():
        ours, theirs = load_tokenizer(PACKAGES / file), their_encoder(name)
        if wrong := sum(ours.encode(text) != theirs(text) for text in texts_of(*files.values())):
            sys.exit(f"{name}: {wrong} documents get other ids than tiktoken gives.")
        folder = bench.work / f"mix/default-{ours.vocab_size}"
        if not (folder / "tokenizer.json").exists():
            measure(
                [*THUNDERTOK, "train", shuffled(bench), "--output", folder, "--vocab-size", ours.vocab_size]
            )
        results = compare({name: PACKAGES / file, "ours": folder}, files, by="").corpora
        columns[f"{name}, {ours.vocab_size:,} ids"] = [each.total.measures["ours"] for each in results]
    cells = (
        [f"{100 * m.change:+.1f} ± {50 * (m.change_interval[1] - m.change_interval[0]):.1f}" for m in column]
        for column in columns.values()
    )
    print_table("The default's change in tokens, in percent", ["", *columns], zip(files, *cells, strict=True))


if __name__ == "__main__":
    main(Bench(__doc__))
