"""The figures of docs/results.md. It takes over eight hours on two idle cores.

A work folder from an earlier run saves training the tokenizers and models again. Delete it to be sure that
they are today's.
"""

import subprocess
import sys
from pathlib import Path

from common import Bench

SCRIPTS = (
    "against_bpe",
    "mix",
    "published",
    "fertility",
    "sizes",
    "prompt_ends",
    "healing",
    "quality",
    "gap",
    "training",
    "start_up",
    "scaling",
    "corpora",
    "many_workers",
    "faults",
    "throughput",
    "encoding",
    "in_transformers",
    "exports",
    "language_models",
    "extending",
    "agreement",
)

if __name__ == "__main__":
    bench, failed = Bench(__doc__, SCRIPTS), []
    for name in bench.parts:
        print(f"\n## {name}\n", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        if subprocess.call([sys.executable, script, "--data", bench.data, "--work", bench.work]):
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
