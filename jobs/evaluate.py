#!/usr/bin/env python3
"""`thundertok evaluate` as a Ray job. It takes the same flags.

ray job submit --working-dir . -- python jobs/evaluate.py MODEL --tasks english --json FILE
"""

import sys
from pathlib import Path

from launcher import parse_job

from thundertok.cli.main import execute
from thundertok.remote import local_path

if __name__ == "__main__":
    # This file would stand in for the `evaluate` package, which lm-eval and transformers look for.
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]
    arguments = parse_job("evaluate", sys.argv[1:])
    for flag, file in (("--json", arguments.json), ("--samples", arguments.samples)):
        if file and "/runtime_resources/working_dir_files/" in (local_path(file) or ""):
            sys.exit(
                f"error: {flag} {file} lies in Ray's copy of --working-dir, which Ray deletes after the "
                "job. Pass an absolute path or a URL."
            )
    sys.exit(execute(arguments))
