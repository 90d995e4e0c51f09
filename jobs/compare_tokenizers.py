#!/usr/bin/env python3
"""`thundertok experiment` as a Ray job. It takes the same flags.

ray job submit --working-dir . -- python jobs/compare_tokenizers.py CONFIG --output DIR
"""

from launcher import run_job

if __name__ == "__main__":
    run_job("experiment")
