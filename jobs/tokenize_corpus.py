#!/usr/bin/env python3
"""`thundertok tokenize` as a Ray job. It takes the same flags.

ray job submit --working-dir . -- python jobs/tokenize_corpus.py TOKENIZER CORPUS --output DIR
"""

from launcher import run_job

if __name__ == "__main__":
    run_job("tokenize")
