#!/usr/bin/env python3
"""`thundertok finetune` as a Ray job. It takes the same flags.

ray job submit --working-dir . -- python jobs/finetune.py MODEL DATA --output DIR
"""

from launcher import run_job

if __name__ == "__main__":
    run_job("finetune")
