#!/usr/bin/env python3
"""`thundertok evaluate` as a Ray job. It takes the same flags.

ray job submit --working-dir . -- python jobs/evaluate.py MODEL --tasks english --json FILE
"""

from launcher import run_job

if __name__ == "__main__":
    run_job("evaluate")
