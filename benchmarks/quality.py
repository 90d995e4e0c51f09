"""The two small experiments: what each tokenizer does to bits per byte and inference time."""

import subprocess

from common import THUNDERTOK, Bench

CONFIGS = {"en": "small-english", "ko": "small-korean"}

if __name__ == "__main__":
    bench = Bench(__doc__, tuple(CONFIGS))
    for language in bench.parts:
        flags = ["--corpus", *bench.training_files(language), "--valid", bench.validation_file(language)]
        flags += ["--data-dir", bench.data / "benchmarks", "--output", bench.work / "quality" / language]
        subprocess.run([*THUNDERTOK, "experiment", CONFIGS[language], *flags, "--ray", "local"], check=True)
