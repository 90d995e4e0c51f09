#!/usr/bin/env python3
"""`thundertok pretrain` as a Ray job. It takes the same flags.

ray job submit --working-dir . -- python jobs/pretrain.py TOKENS --config NAME --output DIR
"""

from launcher import run_job

if __name__ == "__main__":
    run_job("pretrain")
