"""Training time, peak memory and fertility beside HF BPE and SentencePiece Unigram, on two cores."""

import sys
from pathlib import Path

import sentencepiece
from common import LANGUAGES, THUNDERTOK, VOCAB_SIZE, Bench, measure, print_table, texts_of

from thundertok.baselines import load_tokenizer

# Its own defaults, but lossless like the others and with no line dropped for its length.
SENTENCEPIECE = """
import sys, sentencepiece
sentencepiece.SentencePieceTrainer.train(
    input=sys.argv[1], model_prefix=sys.argv[2], vocab_size=int(sys.argv[3]), num_threads=2,
    byte_fallback=True, normalization_rule_name="identity", remove_extra_whitespaces=False,
    max_sentence_length=1 << 20,
)
"""


def compare(bench: Bench, language: str) -> None:
    files, texts = bench.training_files(language), texts_of(bench.validation_file(language))
    words = sum(len(text.split()) for text in texts)
    results = {}

    def run(name: str, folder: Path, *command: object) -> None:
        cost = measure([*THUNDERTOK, *command, *files, "--output", folder, "--vocab-size", VOCAB_SIZE])
        results[name] = cost, len(load_tokenizer(folder).encode_flat(texts)[0]) / words

    run("Thunder-Tok", bench.work / language / "default", "train", "--workers", 2)
    run("HF BPE", bench.work / language / "bpe", "baseline", "bpe")
    if language == "en":
        lines, model = bench.work / "lines.txt", bench.work / "sentencepiece"
        lines.write_text("\n".join(texts_of(*files)), "utf-8")
        cost = measure([sys.executable, "-c", SENTENCEPIECE, lines, model, VOCAB_SIZE])
        lines.unlink()
        ids = sentencepiece.SentencePieceProcessor(model_file=f"{model}.model").encode(texts)
        results["SentencePiece Unigram"] = cost, sum(map(len, ids)) / words

    ours, bpe = results["Thunder-Tok"][0], results["HF BPE"][1]
    rows = [
        [
            name,
            f"{fertility:.3f}",
            f"{fertility / bpe - 1:+.1%}",
            f"{cost.seconds:.1f}",
            f"{ours.seconds / cost.seconds:.2f}",
            f"{cost.peak_bytes / 1e9:.2f}",
        ]
        for name, (cost, fertility) in results.items()
    ]
    print_table(language, ["", "Fertility", "Against BPE", "Time, s", "Our time ÷ theirs", "Peak, GB"], rows)
    print("", *ours.output.splitlines()[-5:], sep="\n")


if __name__ == "__main__":
    bench = Bench(__doc__, LANGUAGES)
    bench.compile_kernels()
    for language in bench.parts:
        compare(bench, language)
