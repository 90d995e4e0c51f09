"""The paper's fertility table and its ablations at 128,000, and our recipes on a source left out.

Tokenizers that the work folder lacks are trained first. It also redraws docs/fertility.svg.
"""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from common import LANGUAGES, ROOT, Bench, print_table

from thundertok.analysis import compare, fertility_figure

PAPER_CONFIG = {"en": "paper-english", "ko": "paper-korean"}
LEFT_OUT = {"en": "openstax", "ko": "petitions"}
# The paper's fertility, averaged over its training and validation sentences, in English and Korean.
PAPER = {
    "BPE": (1.21, 1.50),
    "BPE-Mecab": (None, 1.97),
    "Unigram": (1.39, 1.89),
    "SuperBPE": (0.96, 1.35),
    "The paper's exact settings": (0.91, 1.37),
    "No seed filter": (0.96, 1.45),
    "The score alone": (1.23, 1.64),
}
IN_FIGURE = ("BPE", "Thunder-Tok, paper", "Thunder-Tok", "Thunder-Tok, compact")


def tokenizers_of(bench: Bench, language: str) -> dict[str, Path]:
    names = {
        "BPE": "bpe",
        **({"BPE-Mecab": "bpe-mecab"} if language == "ko" else {}),
        "Unigram": "unigram",
        "SuperBPE": "superbpe",
        "The paper's exact settings": PAPER_CONFIG[language],
        "Thunder-Tok, paper": "paper",
        "No seed filter": "ablation-no-filter",
        "The score alone": "ablation-score-only",
        "No entropy term": "ablation-no-entropy",
        "Thunder-Tok": "default",
        "Thunder-Tok, compact": "compact",
    }
    flags = {
        ("ko", "ablation-no-filter"): ("--set", "max_token_bytes=48", "--set", "max_token_characters=48")
    }
    return {
        label: bench.tokenizer(language, name, *flags.get((language, name), ()))
        for label, name in names.items()
    }


def table(bench: Bench) -> None:
    for column, language in enumerate(LANGUAGES):
        folders = tokenizers_of(bench, language)
        seen = bench.work / "seen.parquet"
        unseen = bench.validation_file(language)
        pq.write_table(
            pq.read_table(bench.training_files(language)[0])[: pq.read_metadata(unseen).num_rows], seen
        )
        train, valid = (corpus.total.measures for corpus in compare(folders, [seen, unseen], by="").corpora)
        rows = []
        for label, measures in valid.items():
            paper, bpe = PAPER.get(label, (None, None))[column], PAPER["BPE"][column]
            low, high = measures.change_interval or (0, 0)
            change = f"{measures.change:+.1%} ({low:+.1%} to {high:+.1%})" if label != "BPE" else ""
            printed = f"{paper:.2f} ({paper / bpe - 1:+.0%})" if paper else ""
            rows.append(
                [label, f"{train[label].fertility:.3f}", f"{measures.fertility:.3f}", change, printed]
            )
        print_table(language, ["", "Train", "Valid", "Against BPE (95%)", "The paper's"], rows)
        if language == "en":
            shown = compare({label: folders[label] for label in IN_FIGURE}, {"English": unseen}, by="")
            (ROOT / "docs/fertility.svg").write_text(fertility_figure(shown), "utf-8")


def left_out(bench: Bench) -> None:
    rows = []
    for language, source in LEFT_OUT.items():
        corpus = pa.concat_tables(map(pq.read_table, bench.training_files(language)))
        rest, held = (bench.work / f"{language}-{part}-{source}.parquet" for part in ("without", "only"))
        pq.write_table(corpus.filter(pc.field("source") != source), rest, row_group_size=500)
        pq.write_table(corpus.filter(pc.field("source") == source), held)
        names = ("paper", "default", "compact")
        folders = {
            name: bench.tokenizer(language, name, corpus=[rest], saved_as=f"{name}-without") for name in names
        }
        measures = compare(folders, [held], by="").corpora[0].total.measures
        changes = (f"{measures[name].change:+.1%}" for name in names[1:])
        rows.append([source, f"{measures['paper'].fertility:.3f}", *changes])
    print_table("On a source left out of training", ["Source", "`paper`", "Default", "`compact`"], rows)


if __name__ == "__main__":
    bench = Bench(__doc__, ("table", "left-out"))
    for part in bench.parts:
        {"table": table, "left-out": left_out}[part](bench)
